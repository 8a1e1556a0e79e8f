"""Calibrations that follow from others, since each bias is a difference between two receivers."""

import math
from dataclasses import replace

from phasecal.biascal.records.calibration import Bias, Calibration, wrapped_cycles


def swapped(calibration: Calibration) -> Calibration:
    """Return the calibration of the base as rover against the rover as base."""
    biases = (
        replace(
            _with_value(bias, -bias.value, bias.approximate_isb_m and -bias.approximate_isb_m),
            rover_signals=bias.base_signals,
            base_signals=bias.rover_signals,
        )
        for bias in calibration.biases
    )
    return replace(
        calibration,
        rover=calibration.base,
        base=calibration.rover,
        biases=tuple(biases),
        code_biases=tuple(replace(each, value_m=-each.value_m) for each in calibration.code_biases),
        events=(),
    )


def chained(first: Calibration, second: Calibration) -> Calibration:
    """Return A against C from A against B and B against C, where B tracked the same signals."""
    biases = (
        replace(
            _with_value(one, one.value + other.value, _sum(one, other)),
            sigma=math.hypot(one.sigma, other.sigma),
            base_signals=other.base_signals,
        )
        for one in first.biases
        for other in second.biases
        if one.state == other.state == "converged"
        and (one.label, one.base_signals) == (other.label, other.rover_signals)
    )
    return replace(first, base=second.base, biases=tuple(biases), code_biases=(), events=())


def _sum(one: Bias, other: Bias) -> float | None:
    if one.approximate_isb_m is None or other.approximate_isb_m is None:
        return None
    return one.approximate_isb_m + other.approximate_isb_m


def _with_value(bias: Bias, value: float, approximate_isb_m: float | None) -> Bias:
    value = value if bias.kind == "ifb_rate" else wrapped_cycles(value)
    return replace(bias, value=value, approximate_isb_m=approximate_isb_m)
