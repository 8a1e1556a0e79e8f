"""One epoch's position against the base, and whether it may be called fixed."""

import math
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.estimation.lattice_sum import LEAST_FREEDOM
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M, Solution
from phasecal.rtk.filter.float_solution import FilterEstimate
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.weighting.signal_strength import Conditions
from phasecal.rtk.weighting.weights import Variances

_MAX_STEP_M = 100.0  # from where the geometry was computed; its curvature is then 0.25 mm
_LEAST_FREEDOM = 0.5  # with less, nothing checks the phases


@dataclass(frozen=True, slots=True, eq=False)
class EpochDetail:
    """What lies behind one solution, with an entry for each row of the differences."""

    differences: SingleDifferences
    conditions: Conditions
    variances: Variances
    code_residual_m: Vector
    phase_residual_m: Vector
    used: Mask
    fixed: Mask


@dataclass(frozen=True, slots=True, eq=False)
class RelativeFix:
    xyz_m: Vector  # of the rover antenna
    covariance_m2: Matrix
    is_fixed: bool
    detail: EpochDetail
    velocity_mps: Vector | None
    ratio: float
    fixed_ambiguities: int

    def written_into(self, solution: Solution, to_marker_m: Vector) -> Solution:
        """Return the solution with this estimate, and with its own account of the epoch."""
        return Solution(
            solution.time_ns,
            "fixed" if self.is_fixed else "float",
            self.xyz_m + to_marker_m,
            self.covariance_m2,
            solution.satellites,
            self.ratio,
            solution.age_s,
            self.fixed_ambiguities,
            solution.hdop,
            self.velocity_mps,
            solution.clock_offset_s,
        )


def judge(estimate: FilterEstimate, xyz_m: Vector) -> tuple[Matrix, bool]:
    """Return the covariance, widened by this epoch's misfit, and whether it is fixed."""
    unknowns, covariance_m2 = estimate.equations.unknowns, estimate.covariance_m2
    squares, redundancy = estimate.process_squares(unknowns.shared, 1.0)
    freedom = float(estimate.phase_redundancy.sum() + redundancy.sum())
    if freedom < _LEAST_FREEDOM or not np.count_nonzero(unknowns.held):
        return covariance_m2, False
    misfit = float(estimate.phase_squares.sum() + squares.sum())
    covariance_m2 *= max((LEAST_FREEDOM + misfit) / (LEAST_FREEDOM + freedom), 1.0)
    satellites = len(set(unknowns.rows.satellite[unknowns.held].tolist()))
    is_near = math.hypot(*estimate.offset_m.tolist()) < _MAX_STEP_M
    return covariance_m2, is_near and keeps_promise(xyz_m, covariance_m2, satellites)


def keeps_promise(xyz_m: Vector, covariance_m2: Matrix, satellites: int) -> bool:
    """Tell whether the limits of a fix are three sigmas away, and more where little checks them."""
    if satellites <= 4:
        return False
    axes, sigmas = enu_axes(xyz_m), 3 + 1.2 / (satellites - 4)
    (east, across, _), (_, north, _), (_, _, up) = (axes @ covariance_m2 @ axes.T).tolist()
    major = (east + north) / 2 + math.hypot((east - north) / 2, across)
    return bool(
        major <= (FIXED_HORIZONTAL_M / sigmas) ** 2 and up <= (FIXED_VERTICAL_M / sigmas) ** 2
    )


def describe(
    estimate: FilterEstimate,
    differences: SingleDifferences,
    conditions: Conditions,
    noise: Variances,
) -> EpochDetail:
    unknowns, matrix, weights, _ = estimate.equations
    phase_m, code_m = estimate.residuals_m.reshape(2, -1)
    has_phase, has_code = weights.reshape(2, -1) > 0
    shared_m = matrix[: len(phase_m), unknowns.shared] @ estimate.state[unknowns.shared]
    phase_m = np.where(has_phase, phase_m + shared_m, np.nan)
    return EpochDetail(
        differences, conditions, noise, code_m, phase_m, has_phase | has_code, unknowns.held
    )
