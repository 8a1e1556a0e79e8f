"""Biases and calibrations as text for people."""

import math
from collections.abc import Iterable, Sequence

from phasecal.biascal.records.calibration import Bias, BiasEvent, BiasKind, Calibration
from phasecal.gnss.records import Station
from phasecal.gnss.time import to_iso
from phasecal.tools.text.tables import printable, text_table

BIAS_HEADER = ("Bias", "Value", "Sigma", "Unit", "State", "Epochs")

# What people read, and how many of it make one stored unit.
SHOWN_UNIT: dict[BiasKind, str] = {"ifb_rate": "mm/channel", "fractional_isb": "cycle"}
SHOWN_SCALE: dict[BiasKind, float] = {"ifb_rate": 1000.0, "fractional_isb": 1.0}

_EVENT_WORDS = {
    "converged": "converged at",
    "stepped": "stepped away from",
    "overruled": "overruled its prior,",
    "reset": "was started afresh, giving up",
}


def station_name(station: Station) -> str:
    """Return such as `WTZZ (JAVAD TRE_3 DELTA)`."""
    receiver = station.receiver or "unnamed receiver"
    marker = station.marker or ("" if station.station_id is None else f"#{station.station_id}")
    return printable(f"{marker} ({receiver})" if marker else receiver)


def pair_name(calibration: Calibration) -> str:
    return f"{station_name(calibration.rover)} minus {station_name(calibration.base)}"


def bias_name(kind: BiasKind, label: str) -> str:
    return f"{'IFB rate' if kind == 'ifb_rate' else 'F-ISB'} {label}"


def shown_value(kind: BiasKind, value: float, sign: str = "+") -> str:
    """Return a value or, with an empty `sign`, a sigma in the unit of SHOWN_UNIT."""
    decimals = 2 if kind == "ifb_rate" else 3
    return f"{value * SHOWN_SCALE[kind]:{sign}z.{decimals}f}" if math.isfinite(value) else "-"


def bias_row(bias: Bias) -> tuple[str, ...]:
    """Return the cells under BIAS_HEADER. A value that must not be used is not shown."""
    usable = bias.state == "converged"
    return (
        bias_name(bias.kind, bias.label),
        shown_value(bias.kind, bias.value) if usable else "-",
        shown_value(bias.kind, bias.sigma, sign="") if usable else "-",
        SHOWN_UNIT[bias.kind],
        bias.state,
        "-" if bias.epochs_to_converge is None else str(bias.epochs_to_converge),
    )


def bias_notes(biases: Iterable[Bias]) -> list[str]:
    """Return what the table cannot hold: why biases are undecided, and their approximate ISBs."""
    labels: dict[str, list[str]] = {}
    for bias in biases:
        if bias.state != "converged" and bias.reason:
            labels.setdefault(bias.reason, []).append(bias.label)
        elif bias.state == "converged" and bias.approximate_isb_m is not None:
            note = f"holds only together with an approximate ISB of {bias.approximate_isb_m:.4f} m"
            labels.setdefault(note, []).append(bias.label)
    return [printable(f"{', '.join(names)}: {note}") for note, names in labels.items()]


def bias_table(biases: Sequence[Bias]) -> str:
    """Return a table of the biases, then the reasons of those that have not converged."""
    if not biases:
        return "No phase bias applies to the signals that both receivers share."
    return "\n".join([text_table(BIAS_HEADER, map(bias_row, biases)), *bias_notes(biases)])


def event_text(event: BiasEvent) -> str:
    value = "an unknown value"
    if event.value is not None:
        value = f"{shown_value(event.kind, event.value)} {SHOWN_UNIT[event.kind]}"
    name = printable(bias_name(event.kind, event.label))
    return f"{to_iso(event.time_ns)}  {name} {_EVENT_WORDS[event.what]} {value}"


def calibration_summary(calibration: Calibration) -> str:
    """Return the pair, its bias table and every event but plain convergence."""
    events = [event_text(event) for event in calibration.events if event.what != "converged"]
    heading = f"{pair_name(calibration)}, {calibration.epochs} epochs"
    return "\n".join([heading, bias_table(calibration.biases), *events])
