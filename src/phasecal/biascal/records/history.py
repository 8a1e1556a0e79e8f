"""A pair's biases over many calibrations, with their jumps marked (Tian 2016, section 5.6)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from phasecal.biascal.records.calibration import Bias, Calibration, wrapped_cycles
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS, band_id

_JUMP_SIGMAS = 4.0
# Multipath moves an estimate from day to day by more than a long run's sigma says.
_SMALLEST_JUMP = {"ifb_rate": 0.002, "fractional_isb": 0.05}


@dataclass(frozen=True, slots=True)
class HistoryPoint:
    """One converged value of a bias."""

    calibration: Calibration
    bias: Bias
    jump: float | None  # from the previous value, where that is more than noise
    notes: tuple[str, ...]  # what else changed since the previous value


def bias_history(oldest_first: Iterable[Calibration]) -> dict[str, list[HistoryPoint]]:
    """Return the converged values of each bias, by label."""
    history: dict[str, list[HistoryPoint]] = {}
    for calibration in oldest_first:
        for bias in calibration.biases:
            if bias.state != "converged":
                continue
            points = history.setdefault(bias.label, [])
            notes = _changes(points[-1], calibration, bias) if points else []
            if any(e.what == "stepped" and e.label == bias.label for e in calibration.events):
                notes.append("stepped during this run")
            jump = _jump(points[-1].bias, bias) if points else None
            points.append(HistoryPoint(calibration, bias, jump, tuple(notes)))
    return history


def comparable_value(bias: Bias) -> float:
    """Return the value as it would be with an approximate ISB of zero (Tian 5.3.2)."""
    if not bias.approximate_isb_m:
        return bias.value
    cycles = bias.approximate_isb_m * float(CARRIER_HZ[band_id(bias.band)]) / LIGHT_SPEED_MPS
    return wrapped_cycles(bias.value + cycles)


def _jump(before: Bias, after: Bias) -> float | None:
    change = comparable_value(after) - comparable_value(before)
    if after.kind == "fractional_isb":
        change = wrapped_cycles(change)
    noise = max(_SMALLEST_JUMP[after.kind], _JUMP_SIGMAS * math.hypot(before.sigma, after.sigma))
    return change if abs(change) > noise else None


def _changes(previous: HistoryPoint, calibration: Calibration, bias: Bias) -> list[str]:
    changes = []
    for role in ("rover", "base"):
        before, after = getattr(previous.calibration, role), getattr(calibration, role)
        for name in ("receiver", "serial", "firmware", "antenna"):
            if getattr(before, name) != getattr(after, name):
                changes.append(f"{role} {name} now {getattr(after, name) or 'unknown'}")
        if before.settings != after.settings:
            changes.append(f"{role} settings changed")
        signals = getattr(bias, f"{role}_signals")
        if signals != getattr(previous.bias, f"{role}_signals"):
            changes.append(f"{role} signals now {' '.join(signals) or 'unknown'}")
    return changes
