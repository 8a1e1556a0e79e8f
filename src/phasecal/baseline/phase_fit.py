"""One adjustment of the phases, for given weights and a given set of fixed ambiguities.

Yu differences each satellite against a reference. Here single differences get a clock for each
epoch instead, which gives the same estimates and has no reference satellite that could change.
"""

from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.baseline.arcs import Phases
from phasecal.baseline.code_position import CodePosition
from phasecal.baseline.uncertainty import widened
from phasecal.estimation.banded import Sparse
from phasecal.estimation.grouping import changes, group_means, group_sums
from phasecal.estimation.semiparametric import SemiparametricFit, SemiparametricModel, scale_rows
from phasecal.estimation.smoothing import second_differences
from phasecal.gnss.signals import POSITIONING_SYSTEMS

LEAST_VARIANCE_FACTOR = 1e-3  # keeps noiseless data solvable


@dataclass(frozen=True, slots=True, eq=False)
class Problem:
    phases: Phases
    code: CodePosition
    fixed_cycles: Vector  # each arc's ambiguity, or NaN where it is estimated

    @property
    def float_arcs(self) -> Integers:
        return np.flatnonzero(np.isnan(self.fixed_cycles))


@dataclass(frozen=True, slots=True, eq=False)
class Weighting:
    """The stochastic model of the phases."""

    system_factors: Vector  # on each system's variances
    magnitude_m2: Vector  # Yu's σs² for each row; 0 where it has no systematic error
    alpha: Vector  # the smoothing parameter of each row's track
    # The factor by which slow errors exceed this model. It scales the covariance, and keeps the
    # phases from outweighing the code and the calibration.
    correlation: float = 1.0
    added_m2: Vector | float = 0.0  # to the variances

    @classmethod
    def equal(cls, phases: Phases) -> "Weighting":
        return cls(np.ones(POSITIONING_SYSTEMS), *np.zeros((2, len(phases.rows))))

    def scaled(self, factors: Vector | float) -> "Weighting":
        scaled = np.maximum(self.system_factors * factors, LEAST_VARIANCE_FACTOR)
        return replace(self, system_factors=scaled)

    def variance_m2(self, phases: Phases) -> Vector:
        return (
            phases.rows.phase_variance_m2 * self.system_factors[phases.rows.system] + self.added_m2
        )


class PhaseFit:
    """Yu's eq. 21, with the atmosphere and with what is left of the calibrated biases:

        phase = -direction · position + bias + atmosphere + wavelength · N + clock + curve + noise

    The clocks and the samples of the curves are the local unknowns of `SemiparametricFit`.
    """

    def __init__(self, problem: Problem, weighting: Weighting) -> None:
        self.problem, self.weighting = problem, weighting
        phases = problem.phases
        self.variance_m2 = weighting.variance_m2(phases)
        has_curve = weighting.magnitude_m2 > 0
        clock_column, curve_column = _number_local_unknowns(phases.clock, has_curve)
        self._design = _design(problem)
        local = _local_design(clock_column, curve_column, has_curve)
        observed_m = phases.observed_m - phases.rows.wavelength_m * np.nan_to_num(
            problem.fixed_cycles[phases.arc]
        )
        prior_normal, prior_mean = _prior(problem, self._design.shape[1])
        self._fit = SemiparametricFit(
            SemiparametricModel(
                design=self._design,
                local=local,
                observed=observed_m - group_means(phases.clock, observed_m, 1 / self.variance_m2),
                weight=1 / self.variance_m2,
                penalty=_penalty(phases, weighting, curve_column, local.shape[1]),
                prior_normal=prior_normal * weighting.correlation,
                prior_mean=prior_mean,
            )
        )
        self.offset_m = self._fit.parameters[:3]
        self.residual_m = self._fit.residual
        # The residual with the estimated systematic error still in it.
        self.error_m = self.residual_m + has_curve * self._fit.local[curve_column]

    def ambiguities(self) -> tuple[Vector, Matrix]:
        """Return the ambiguities of the problem's float arcs and their covariance, in cycles."""
        first = len(self._fit.parameters) - len(self.problem.float_arcs)
        covariance = self._fit.covariance[first:, first:] * self.weighting.correlation
        return self._fit.parameters[first:], covariance

    def position_covariance_m2(self) -> Matrix:
        covariance_m2 = self._fit.covariance[:3, :3] * self.weighting.correlation
        pull_m = self._fit.influence(3) * self.error_m[:, None]
        return widened(covariance_m2, self.problem.phases.rows, pull_m)

    def system_sums(self) -> tuple[Vector, Vector]:
        """Return each system's weighted squared residuals and redundancy, for Helmert's step."""
        phases = self.problem.phases
        system, weight = phases.rows.system, 1 / self.variance_m2
        if self.weighting.magnitude_m2.any():
            local = self._fit.local_leverage()
        else:
            local = weight / np.bincount(phases.clock, weight)[phases.clock]
        # The coordinates are shared out evenly, and an ambiguity among the rows of its arc.
        is_float = np.isnan(self.problem.fixed_cycles)
        taken = 3 / len(system) + (is_float / np.bincount(phases.arc))[phases.arc]
        follows_factor = np.equal(self.weighting.added_m2, 0)
        squares, redundancy = (
            group_sums(system, follows_factor * each, POSITIONING_SYSTEMS)
            for each in (weight * self.residual_m**2, 1 - local - taken)
        )
        return squares, redundancy


def _number_local_unknowns(clock: Integers, has_curve: Mask) -> tuple[Integers, Integers]:
    """Put each clock just before the systematic errors of its rows."""
    curve_column = clock + np.cumsum(has_curve)
    return (curve_column - has_curve)[changes(clock)][clock], curve_column


def _local_design(clock_column: Integers, curve_column: Integers, has_curve: Mask) -> Sparse:
    from scipy.sparse import csr_array

    present = np.column_stack([np.ones_like(has_curve), has_curve])
    columns = np.column_stack([clock_column, curve_column])[present]
    starts = np.concatenate([[0], np.cumsum(1 + has_curve)])
    return csr_array((np.ones(len(columns)), columns, starts))


def _design(problem: Problem) -> Sparse:
    from scipy.sparse import csr_array, hstack

    phases, rows = problem.phases, problem.phases.rows
    by_arc = csr_array((rows.wavelength_m, phases.arc, np.arange(len(rows) + 1)))
    dense = csr_array(np.column_stack([-rows.direction, phases.biases.design]))
    return hstack([dense, phases.atmosphere.design, by_arc[:, problem.float_arcs]], format="csr")


def _prior(problem: Problem, count: int) -> tuple[Matrix, Vector]:
    normal, mean = np.zeros((count, count)), np.zeros(count)
    normal[:3, :3], mean[:3] = np.linalg.inv(problem.code.covariance_m2), problem.code.offset_m
    sigmas = problem.phases.biases.sigmas
    biases = 3 + np.arange(len(sigmas))
    normal[biases, biases] = sigmas**-2
    knots = problem.phases.atmosphere.prior_normal
    places = slice(3 + len(sigmas), 3 + len(sigmas) + len(knots))
    normal[places, places] = knots
    return normal, mean


def _penalty(phases: Phases, weighting: Weighting, curve_column: Integers, count: int) -> Sparse:
    """Return the pseudo-observations of Yu's eq. 9: each curve is smooth, and small."""
    from scipy.sparse import csr_array, vstack

    rows = np.concatenate(phases.tracks)
    rows = rows[weighting.magnitude_m2[rows] > 0]
    if not len(rows):
        return csr_array((0, count))
    curves = csr_array(
        (np.ones(len(rows)), curve_column[rows], np.arange(len(rows) + 1)), (len(rows), count)
    )
    same_track = np.diff(phases.rows.track[rows]) == 0
    differences, middle = second_differences(phases.tick[rows], same_track)
    weight = (weighting.alpha / weighting.variance_m2(phases))[rows[middle]]
    smooth = scale_rows(differences, np.sqrt(weight)) @ curves
    return vstack([smooth, scale_rows(curves, weighting.magnitude_m2[rows] ** -0.5)], format="csr")
