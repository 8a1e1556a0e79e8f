"""The position from code alone, which carries the float solution of a short session."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.baseline.session import Rows, Session, TooFewObservationsError
from phasecal.baseline.uncertainty import correlation_factor, usual_multipath_m2, widened
from phasecal.estimation.grouping import (
    group_sums,
    long_group_medians,
    members,
    number_groups,
)
from phasecal.estimation.normal_equations import without_clocks
from phasecal.estimation.variance_components import helmert_components

_OUTLIER_MEDIANS = 9.0  # six sigmas of a normal distribution
_MULTIPATH_M = 0.25
_WEAKEST_SIGMA_M = 1000.0
_REWEIGHTINGS = 3
_LEAST_ROWS_TO_REWEIGHT = 100


@dataclass(frozen=True, slots=True, eq=False)
class CodePosition:
    offset_m: Vector  # from the session's position
    covariance_m2: Matrix


def screened_code(session: Session) -> Rows:
    """Return the rows whose code is present and no gross outlier at the session's position."""
    rows = session.rows.take(np.isfinite(session.rows.code_m))
    clock = number_groups(rows.group, rows.epoch)
    error_m = rows.code_m - long_group_medians(clock, rows.code_m, len(rows))[clock]
    size = np.abs(error_m) / np.sqrt(rows.code_variance_m2)
    # The row that is its epoch's median has an error of exactly 0, and says nothing of the spread.
    typical = long_group_medians(rows.group[size > 0], size[size > 0], len(rows))
    return rows.take(size <= _OUTLIER_MEDIANS * typical[rows.group])


def code_position(session: Session, weigh_systems: bool) -> CodePosition:
    rows = screened_code(session)
    clock, system = number_groups(rows.group, rows.epoch), number_groups(rows.system)
    variance_m2 = rows.code_variance_m2
    design, observed_m = without_clocks(-rows.direction, rows.code_m, 1 / variance_m2, clock)
    counts = group_sums(system, 1 - 1 / np.bincount(clock)[clock])
    offset_m, normals = _adjust(design, observed_m, variance_m2, system)
    for _ in range(_REWEIGHTINGS if weigh_systems else 0):
        squares = group_sums(system, (observed_m - design @ offset_m) ** 2 / variance_m2)
        factors = helmert_components(normals, counts, squares).factors
        variance_m2 = variance_m2 * np.where(counts < _LEAST_ROWS_TO_REWEIGHT, 1, factors)[system]
        offset_m, normals = _adjust(design, observed_m, variance_m2, system)
    residual_m, cofactor = observed_m - design @ offset_m, np.linalg.inv(sum(normals))
    factor = max(
        correlation_factor(members(rows.track), residual_m, variance_m2),
        float(np.mean(usual_multipath_m2(rows, _MULTIPATH_M, session.interval_s) / variance_m2)),
    )
    pull_m = design @ cofactor * (residual_m / variance_m2)[:, None]
    return CodePosition(offset_m, widened(np.asarray(factor * cofactor), rows, pull_m))


def _adjust(
    design: Matrix, observed_m: Vector, variance_m2: Vector, system: Integers
) -> tuple[Vector, list[Matrix]]:
    weighted = design / variance_m2[:, None]
    normals = [weighted[rows].T @ design[rows] for rows in members(system)]
    normal = np.sum(normals, axis=0)
    if np.linalg.eigvalsh(normal)[0] < _WEAKEST_SIGMA_M**-2:
        raise TooFewObservationsError("the receivers share too few satellites to give a position")
    return np.linalg.solve(normal, weighted.T @ observed_m), normals
