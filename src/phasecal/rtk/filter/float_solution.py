"""One epoch's solution: first as a function of the biases, then given what is known of them."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.filter.ambiguities import FloatAmbiguities
from phasecal.compiled import fast_kernel
from phasecal.estimation.information import explained_variances
from phasecal.rtk.filter.float_model import Equations

_TESTABLE_REDUNDANCY = 0.01


@dataclass(frozen=True, slots=True, eq=False)
class FilterEstimate:
    equations: Equations
    state: Vector  # the unknowns, the biases, and minus one
    covariance: Matrix
    residuals_m: Vector  # of the phases, then the codes
    phase_squares: Vector  # squared residuals over their variances
    phase_redundancy: Vector  # what each of those is expected to be

    @property
    def offset_m(self) -> Vector:
        """Return the position, from where the geometry was computed."""
        return self.state[self.equations.unknowns.position]

    @property
    def covariance_m2(self) -> Matrix:
        position = self.equations.unknowns.position
        return self.covariance[position, position].copy()

    def variance_given_m2(self, rows: Integers) -> float:
        """Return the position's variance over all axes, were these rows' integers known."""
        unknowns = self.equations.unknowns
        integers = np.zeros((len(rows), len(self.covariance)))
        integers[np.arange(len(rows)), unknowns.float_columns(rows)] = 1
        integers[:, unknowns.bias_columns] = -unknowns.biases.matrix[rows]
        spread = integers @ self.covariance
        linked = spread[:, unknowns.position]
        explained = linked * np.linalg.solve(spread @ integers.T, linked)
        return float(self.covariance_m2.trace() - explained.sum())

    def process_squares(self, part: slice, prior_variance: float) -> tuple[Vector, Vector]:
        """Return the like of the phases' squares and redundancy, for unknowns of zero mean."""
        left = self.covariance.diagonal()[part] / prior_variance
        return self.state[part] ** 2 / prior_variance, np.maximum(1 - left, 0.0)

    def phase_statistics(self) -> Vector:
        """Return each row's squared w-test, or that of its satellite's shared error if larger."""
        unknowns = self.equations.unknowns
        squares, redundancy = self.process_squares(unknowns.shared, 1.0)
        shared = squares / np.maximum(redundancy, _TESTABLE_REDUNDANCY)
        own = self.phase_squares / np.maximum(self.phase_redundancy, _TESTABLE_REDUNDANCY)
        is_tested = self.phase_redundancy > _TESTABLE_REDUNDANCY / 10
        return np.maximum(own, shared[unknowns.rows.satellite_index]) * is_tested

    def shift_statistic(self, pull: Matrix, first: int) -> float:
        """Test whether some information would have the position elsewhere; chi-square of three.

        `pull` is its rows of the position, in the unknowns from `first` on.
        """
        position = self.equations.unknowns.position
        own = pull[:, position.start - first : position.stop - first]
        taken = pull[:, :-1] @ self.covariance[first:, first:] @ pull[:, :-1].T
        return _norm_in_space(pull @ self.state[first:], own - taken, own.trace())

    def code_conflict(self) -> float:
        """Test whether the codes agree with the position that phases and history give."""
        unknowns = self.equations.unknowns
        codes, weights = (each[unknowns.rows.size :] for each in self.equations[1:3])
        return self.shift_statistic((codes[:, unknowns.position].T * weights) @ codes, 0)


@dataclass(frozen=True, slots=True, eq=False)
class ConditionalSolution:
    equations: Equations
    swept: Matrix  # all information, swept up to the biases

    @property
    def evidence(self) -> Matrix:
        """Return what the held rows say of the biases, as a bordered normal matrix."""
        solved = self.equations.unknowns.solved
        return self.swept[solved:, solved:].copy()

    def ambiguities(self, rows: Integers, arcs: Integers, freedom: int) -> FloatAmbiguities:
        """Return the float ambiguities of these rows, in this order."""
        unknowns = self.equations.unknowns
        places = unknowns.float_columns(rows)
        lines = self.swept[places]
        return FloatAmbiguities(
            rows=rows,
            arcs=arcs[rows],
            cycles=lines[:, -1],
            covariance=-lines[:, places],
            bias_design=unknowns.biases.matrix[rows] + lines[:, unknowns.bias_columns],
            design=unknowns.biases,
            held=unknowns.held,
            freedom=freedom,
        )

    def given(self, biases: Vector, bias_covariance: Matrix) -> FilterEstimate:
        unknowns, matrix, weights, _ = self.equations
        solved, rows = unknowns.solved, unknowns.rows.size
        state, covariance = _given(self.swept, solved, biases, bias_covariance)
        residuals_m = matrix @ -state
        explained = explained_variances(matrix[:rows], covariance) * weights[:rows]
        return FilterEstimate(
            self.equations,
            state,
            covariance,
            residuals_m,
            residuals_m[:rows] ** 2 * weights[:rows],
            (1 - explained) * (weights[:rows] > 0),
        )


@fast_kernel
def _given(
    swept: Matrix, solved: int, biases: Vector, bias_covariance: Matrix
) -> tuple[Vector, Matrix]:
    """Put the biases' law into a solution that is conditional on them."""
    count, size = len(biases), solved + len(biases)
    state, covariance = np.zeros(size + 1), np.zeros((size, size))
    regression = np.zeros((count, size))
    for i in range(solved):
        state[i] = swept[i, size]
        for j in range(solved):
            covariance[i, j] = -swept[i, j]
        for k in range(count):
            regression[k, i] = -swept[i, solved + k]
    for k in range(count):
        regression[k, solved + k] = 1.0
    for i in range(size):
        for k in range(count):
            state[i] += regression[k, i] * biases[k]
            linked = 0.0
            for m in range(count):
                linked += regression[m, i] * bias_covariance[m, k]
            for j in range(size):
                covariance[i, j] += linked * regression[k, j]
    state[size] = -1.0
    return state, covariance


@fast_kernel
def _norm_in_space(vector: Vector, spread: Matrix, scale: float) -> float:
    """Return vector · spread⁻¹ · vector. A millionth of `scale` keeps the spread regular."""
    norm = 0.0
    for k in range(3):
        pivot = spread[k, k] + 1e-6 * scale + 1e-9
        norm += vector[k] ** 2 / pivot
        for i in range(k + 1, 3):
            vector[i] -= spread[i, k] / pivot * vector[k]
            for j in range(k + 1, 3):
                spread[i, j] -= spread[i, k] / pivot * spread[k, j]
    return norm
