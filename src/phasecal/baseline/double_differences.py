"""Residuals as double differences, the form in which Yu tests and shows them."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.baseline.arcs import Phases
from phasecal.baseline.phase_fit import PhaseFit
from phasecal.estimation.grouping import members, number_groups
from phasecal.estimation.serial_correlation import Z_MIN_SAMPLES, z_statistic
from phasecal.gnss.signals import band_name, satellite_name


@dataclass(frozen=True, slots=True, eq=False)
class DoubleDifference:
    """One satellite minus a reference, for as long as both stay the same."""

    name: str  # such as G12-G18
    band: str
    modelled: bool  # whether either satellite has a systematic error
    time_ns: Integers
    before_m: Vector  # the residuals of least squares
    systematic_m: Vector
    after_m: Vector
    z_before: float
    z_after: float


def double_differences(
    plain: PhaseFit, final: PhaseFit, time_ns: Integers
) -> list[DoubleDifference]:
    """Return the pairs that are long enough for the Z-test."""
    phases = final.problem.phases
    rows, reference = phases.rows, _reference_rows(phases)
    has_curve = final.weighting.magnitude_m2 > 0
    pairs = []
    for own in members(number_groups(rows.track, rows.track[reference])):
        other = reference[own]
        if len(own) < Z_MIN_SAMPLES or own[0] == other[0]:
            continue
        before_m, error_m, after_m = (
            values[own] - values[other]
            for values in (plain.residual_m, final.error_m, final.residual_m)
        )
        sigma_m = np.sqrt(rows.phase_variance_m2[own] + rows.phase_variance_m2[other])
        pairs.append(
            DoubleDifference(
                name="-".join(satellite_name(rows.satellite[row[0]]) for row in (own, other)),
                band=band_name(rows.band[own[0]]),
                modelled=bool(has_curve[own[0]] or has_curve[other[0]]),
                time_ns=time_ns[rows.epoch[own]],
                before_m=before_m,
                systematic_m=error_m - after_m,
                after_m=after_m,
                z_before=z_statistic(before_m / sigma_m),
                z_after=z_statistic(after_m / sigma_m),
            )
        )
    return pairs


def _reference_rows(phases: Phases) -> Integers:
    """Return for each row that of its reference: the best track of its group that is in view."""
    rows = phases.rows
    merit = np.bincount(rows.track, np.sin(rows.elevation_rad) ** 2)[rows.track]
    clock = number_groups(rows.group, rows.epoch)
    order = np.lexsort((merit, clock))
    return order[np.cumsum(np.bincount(clock)) - 1][clock]
