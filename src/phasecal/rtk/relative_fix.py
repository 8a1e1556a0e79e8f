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


def widening_of(estimate: FilterEstimate) -> float:
    """Return the factor by which this epoch's misfit widens its covariance."""
    squares, freedom = estimate.misfit
    return max((LEAST_FREEDOM + squares) / (LEAST_FREEDOM + freedom), 1.0)


def is_fixed(estimate: FilterEstimate, xyz_m: Vector, covariance_m2: Matrix) -> bool:
    """Tell whether the limits of a fix are three sigmas away, and more where little checks them."""
    satellites = estimate.equations.unknowns.held_satellites
    if satellites <= 4 or estimate.misfit[1] < _LEAST_FREEDOM:
        return False
    is_near = math.hypot(*estimate.offset_m.tolist()) < _MAX_STEP_M
    return is_near and _sigmas_to_limits(xyz_m, covariance_m2) >= 3 + 1.2 / (satellites - 4)


@kernel
def _sigmas_to_limits(xyz_m: Vector, covariance_m2: Matrix) -> float:
    local_m2 = propagated(enu_axes(xyz_m), covariance_m2)
    east_m2, north_m2, up_m2 = local_m2[0, 0], local_m2[1, 1], local_m2[2, 2]
    major_m2 = (east_m2 + north_m2) / 2 + math.hypot((east_m2 - north_m2) / 2, local_m2[0, 1])
    return min(FIXED_HORIZONTAL_M / math.sqrt(major_m2), FIXED_VERTICAL_M / math.sqrt(up_m2))
