"""The requirements that need a base: fixes and biases."""

import math
from collections.abc import Iterator

import numpy as np

from phasecal.biascal.records.calibration import Bias, Calibration, wrapped_cycles
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import band_id, centre_wavelength_m
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M, Solution
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.relative_fix import EpochDetail
from phasecal.workflows.acceptance.histogram import Histogram
from phasecal.workflows.acceptance.requirements import Requirements
from phasecal.workflows.acceptance.signal_quality import SIGMA_PERCENTILE
from phasecal.workflows.acceptance.verdict import Outcome, RequirementResult, against_limit


class FixTests:
    def __init__(self, requirements: Requirements) -> None:
        self._wanted = requirements
        self._epochs = self._fixed = self._misplaced = 0
        self._first_ns = 0
        self._first_fix_s = math.inf
        self._ages_s, self._residuals_m = Histogram(unit=10), Histogram()

    def add(self, solution: Solution, detail: EpochDetail | None) -> None:
        self._epochs, self._first_ns = self._epochs + 1, self._first_ns or solution.time_ns
        self._ages_s.add(math.inf if solution.age_s is None else max(round(solution.age_s, 1), 0))
        if solution.status != "fixed" or solution.xyz_m is None:
            return
        self._fixed += 1
        since_s = round((solution.time_ns - self._first_ns) / SECOND_NS, 2)
        self._first_fix_s = min(self._first_fix_s, since_s)
        if detail is not None:
            self._residuals_m.add(detail.phase_residual_m[detail.fixed])
        if (marker_m := self._wanted.fixes_at_xyz_m) is not None:
            east_m, north_m, up_m = enu_axes(np.array(marker_m)) @ (solution.xyz_m - marker_m)
            is_near = math.hypot(east_m, north_m) <= FIXED_HORIZONTAL_M
            self._misplaced += not (is_near and abs(up_m) <= FIXED_VERTICAL_M)

    def verdicts(self, why_not: str) -> Iterator[RequirementResult]:
        """`why_not` is empty if there was an RTK solution."""
        wanted = self._wanted
        for key, value in (
            ("max_time_to_first_fix_s", self._first_fix_s),
            ("min_fix_rate", (self._fixed - self._misplaced) / max(self._epochs, 1)),
            ("max_correction_age_s", self._ages_s.percentile(95)),
            ("max_phase_residual_m", self._residuals_m.percentile(SIGMA_PERCENTILE)),
        ):
            measured = None if why_not else value
            yield from against_limit(key, getattr(wanted, key), measured, why_not or "no fix")
        if wanted.fixes_at_xyz_m is not None:
            name, required = "fixes_at_xyz_m", "no fix elsewhere"
            if self._fixed:
                outcome: Outcome = "failed" if self._misplaced else "passed"
                text = f"{self._misplaced} of {self._fixed}"
                yield RequirementResult(name, required, text, outcome, self._misplaced)
            else:
                yield RequirementResult(name, required, why_not or "no fix", "not measured")


def bias_verdicts(
    wanted: Requirements, earlier: Calibration, now: Calibration | None, why_not: str
) -> Iterator[RequirementResult]:
    """Hold every converged bias of an earlier calibration against this run's own."""
    measured = {bias.label: bias for bias in now.biases} if now else {}
    stepped = {event.label for event in now.events if event.what == "stepped"} if now else set()
    for then in (bias for bias in earlier.biases if bias.state == "converged"):
        is_rate = then.kind == "ifb_rate"
        limit = wanted.max_ifb_change_m if is_rate else wanted.max_isb_change_cycles
        name = f"biases_as {then.label}"
        required = f"{then.value:+z.4f} ± {limit:g} {then.unit}"
        bias = measured.get(then.label)
        if then.label in stepped:
            yield RequirementResult(name, required, "it stepped during the run", "failed")
        elif bias is None:
            absent = why_not or "the receivers do not share these signals, or they have no orbits"
            yield RequirementResult(name, required, absent, "not measured")
        elif bias.state != "converged":
            yield RequirementResult(
                name, required, why_not or f"it is {bias.state}", "not measured"
            )
        else:
            change = _whole_value(bias) - _whole_value(then)
            change = change if is_rate else wrapped_cycles(change)
            text = f"{bias.value:+z.4f}, a change of {change:+z.4f}"
            if _codes(then) and _codes(bias) != _codes(then):
                text += f", on {' '.join(_codes(bias))} in place of {' '.join(_codes(then))}"
            outcome: Outcome = "passed" if abs(change) <= limit else "failed"
            yield RequirementResult(name, required, text, outcome, change)


def _whole_value(bias: Bias) -> float:
    """Between frequencies, only the sum with the approximate ISB is defined."""
    return bias.value + (bias.approximate_isb_m or 0.0) / centre_wavelength_m(band_id(bias.band))


def _codes(bias: Bias) -> tuple[str, ...]:
    return bias.rover_signals + bias.base_signals
