"""One epoch's position against the base, and whether it may be called fixed."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.information import propagated
from phasecal.estimation.lattice_sum import LEAST_FREEDOM
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M, Solution
from phasecal.rtk.filter.float_solution import FilterEstimate
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.weighting.signal_strength import Conditions
from phasecal.rtk.weighting.weights import Variances

_MAX_STEP_M = 100.0  # from where the geometry was computed; its curvature is then 0.25 mm
_LEAST_FREEDOM = 0.5  # with less, nothing checks the phases


class EpochDetail(NamedTuple):
    """What lies behind one solution, with an entry for each row of the differences."""

    estimate: FilterEstimate
    differences: SingleDifferences
    conditions: Conditions
    variances: Variances

    @property
    def code_residual_m(self) -> Vector:
        return self.estimate.residuals_m[len(self.fixed) :]

    @property
    def phase_residual_m(self) -> Vector:
        (unknowns, matrix, weights, _), rows = self.estimate.equations, len(self.fixed)
        shared_m = matrix[:rows, unknowns.shared] @ self.estimate.state[unknowns.shared]
        return np.where(weights[:rows] > 0, self.estimate.residuals_m[:rows] + shared_m, np.nan)

    @property
    def used(self) -> Mask:
        weights, rows = self.estimate.equations.weights, len(self.fixed)
        return weights[:rows] + weights[rows:] > 0

    @property
    def fixed(self) -> Mask:
        return self.estimate.equations.unknowns.held


class RelativeFix(NamedTuple):
    xyz_m: Vector  # of the rover antenna
    covariance_m2: Matrix
    variance_m2: float
    is_fixed: bool
    detail: EpochDetail
    velocity_mps: Vector | None
    ratio: float
    fixed_ambiguities: int

    def solution(
        self, to_marker_m: Vector, hdop: float | None, clock_offset_s: float | None
    ) -> Solution:
        differences = self.detail.differences
        return Solution(
            differences.time_ns,
            "fixed" if self.is_fixed else "float",
            self.xyz_m + to_marker_m,
            self.covariance_m2,
            len(self.detail.estimate.equations.unknowns.rows.satellites),
            self.ratio,
            differences.age_s,
            self.fixed_ambiguities,
            hdop,
            self.velocity_mps,
            clock_offset_s,
        )


class Position(NamedTuple):
    xyz_m: Vector
    covariance_m2: Matrix  # widened by the epoch's misfit
    variance_m2: float  # over all axes
    is_fixed: bool


def position_of(estimate: FilterEstimate, origin_xyz_m: Vector) -> Position:
    """It is fixed if the limits of a fix are three sigmas away; more where little checks them."""
    unknowns, (squares, freedom) = estimate.equations.unknowns, estimate.misfit
    widening = max((LEAST_FREEDOM + squares) / (LEAST_FREEDOM + freedom), 1.0)
    xyz_m, covariance_m2, step_m, sigmas = _position(
        estimate.state, estimate.covariance, unknowns.position.start, origin_xyz_m, widening
    )
    spare = unknowns.held_satellites - 4
    is_checked = spare > 0 and freedom >= _LEAST_FREEDOM
    is_fixed = is_checked and step_m < _MAX_STEP_M and sigmas >= 3 + 1.2 / spare
    return Position(xyz_m, covariance_m2, widening * estimate.variance_m2, is_fixed)


@kernel
def _position(
    state: Vector, covariance: Matrix, first: int, origin_xyz_m: Vector, widening: float
) -> tuple[Vector, Matrix, float, float]:
    """Also return how far it is from the origin, and how many sigmas from the limits of a fix."""
    xyz_m, covariance_m2, step_m2 = np.empty(3), np.empty((3, 3)), 0.0
    for i in range(3):
        xyz_m[i], step_m2 = origin_xyz_m[i] + state[first + i], step_m2 + state[first + i] ** 2
        for j in range(3):
            covariance_m2[i, j] = widening * covariance[first + i, first + j]
    local_m2 = propagated(enu_axes(xyz_m), covariance_m2)
    east_m2, north_m2, up_m2 = local_m2[0, 0], local_m2[1, 1], local_m2[2, 2]
    major_m2 = (east_m2 + north_m2) / 2 + math.hypot((east_m2 - north_m2) / 2, local_m2[0, 1])
    sigmas = min(FIXED_HORIZONTAL_M / math.sqrt(major_m2), FIXED_VERTICAL_M / math.sqrt(up_m2))
    return xyz_m, covariance_m2, math.sqrt(step_m2), sigmas
