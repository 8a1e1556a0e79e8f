"""One epoch's solution: first as a function of the biases, then given what is known of them."""

from typing import Any, NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.ambiguities import FloatAmbiguities
from phasecal.compiled import fast_kernel
from phasecal.estimation.information import explained_variances, solved, squared_norm
from phasecal.rtk.filter.float_model import Equations

_TESTABLE_REDUNDANCY = 0.01


class FilterEstimate(NamedTuple):
    equations: Equations
    state: Vector  # the unknowns, the biases, and minus one
    covariance: Matrix
    residuals_m: Vector  # of the phases, then the codes
    phase_squares: Vector  # squared residuals over their variances
    phase_redundancy: Vector  # what each of those is expected to be
    statistics: Vector  # each phase's squared w-test, or that of its satellite's error if larger
    worst_statistic: float
    misfit: tuple[float, float]  # the sums of squares and redundancy, with the satellites' errors
    held_redundancy: float
    variance_m2: float  # of the position, over all axes

    @property
    def offset_m(self) -> Vector:
        """Return the position, from where the geometry was computed."""
        return self.state[self.equations.unknowns.position]

    def variance_given_m2(self, rows: Integers) -> float:
        """Return the position's variance over all axes, were these rows' integers known."""
        unknowns = self.equations.unknowns
        integers = np.zeros((len(rows), len(self.covariance)))
        integers[np.arange(len(rows)), unknowns.float_columns(rows)] = 1
        integers[:, unknowns.bias_columns] = -unknowns.biases.matrix[rows]
        spread = integers @ self.covariance
        linked = spread[:, unknowns.position]
        return self.variance_m2 - float(np.vdot(linked, solved(spread @ integers.T, linked)))

    def process_squares(self, part: slice, prior_variance: float) -> tuple[Vector, Vector]:
        """Return the like of the phases' squares and redundancy, for unknowns of zero mean."""
        left = self.covariance.diagonal()[part] / prior_variance
        return self.state[part] ** 2 / prior_variance, np.maximum(1 - left, 0.0)

    def shift_statistic(self, pull: Matrix, first: int) -> float:
        """Test whether some information would have the position elsewhere; chi-square of three.

        `pull` is its rows of the position, in the unknowns from `first` on.
        """
        start = self.equations.unknowns.position.start
        return _shift_statistic(pull, self.state, self.covariance, first, start)

    def code_conflict(self) -> float:
        """Test whether the codes agree with the position that phases and history give."""
        unknowns, matrix, weights, _ = self.equations
        return self.shift_statistic(_pull_of_codes(matrix, weights, unknowns.position.start), 0)


class ConditionalSolution(NamedTuple):
    equations: Equations
    swept: Matrix  # all information, swept up to the biases

    @property
    def evidence(self) -> Matrix:
        """Return what the held rows say of the biases, as a bordered normal matrix."""
        first = self.equations.unknowns.solved
        return self.swept[first:, first:].copy()

    def ambiguities(self, rows: Integers, arcs: Integers, freedom: int) -> FloatAmbiguities:
        """Return the float ambiguities of these rows, in this order."""
        unknowns = self.equations.unknowns
        places = unknowns.float_columns(rows)
        lines = self.swept[places]
        return FloatAmbiguities(
            rows=rows,
            arcs=arcs[rows],
            cycles=lines[:, -1].copy(),
            covariance=-lines.take(places, axis=1),
            bias_design=unknowns.biases.matrix[rows] + lines[:, unknowns.bias_columns],
            design=unknowns.biases,
            held=unknowns.held,
            freedom=freedom,
        )

    def given(self, biases: Vector, bias_covariance: Matrix) -> FilterEstimate:
        unknowns, matrix, weights, _ = self.equations
        labels = unknowns.rows.satellite_index, unknowns.held, unknowns.starts
        fields = _estimate(matrix, weights, self.swept, biases, bias_covariance, *labels)
        return FilterEstimate(self.equations, *fields)


@fast_kernel
def _given(swept: Matrix, biases: Vector, bias_covariance: Matrix) -> tuple[Vector, Matrix]:
    """Put the biases' law into a solution that is conditional on them."""
    count, size = len(biases), len(swept) - 1
    first = size - count
    state, covariance = np.zeros(size + 1), np.zeros((size, size))
    regression = np.zeros((count, size))
    for i in range(first):
        state[i] = swept[i, size]
        for j in range(first):
            covariance[i, j] = -swept[i, j]
        for k in range(count):
            regression[k, i] = -swept[i, first + k]
    for k in range(count):
        regression[k, first + k] = 1.0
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
def _estimate(
    matrix: Matrix,
    weights: Vector,
    swept: Matrix,
    biases: Vector,
    bias_covariance: Matrix,
    satellite: Integers,
    held: Mask,
    starts: tuple[int, ...],
) -> tuple[Any, ...]:
    """Return the fields of FilterEstimate from the state on."""
    rows, satellites, position = len(held), starts[1], starts[7]
    state, covariance = _given(swept, biases, bias_covariance)
    explained_m2 = explained_variances(matrix[:rows], covariance)
    residuals_m, shared = np.zeros(2 * rows), np.empty(satellites)
    for row in range(2 * rows):
        modelled_m = 0.0
        for k in range(len(state)):
            modelled_m += matrix[row, k] * state[k]
        residuals_m[row] = -modelled_m
    all_squares = all_redundancy = held_redundancy = worst = variance_m2 = 0.0
    for k in range(satellites):
        left = max(1 - covariance[k, k], 0.0)
        shared[k] = state[k] ** 2 / max(left, _TESTABLE_REDUNDANCY)
        all_squares, all_redundancy = all_squares + state[k] ** 2, all_redundancy + left
    squares, redundancy, statistics = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for row in range(rows):
        if weights[row] > 0:
            squares[row] = residuals_m[row] ** 2 * weights[row]
            redundancy[row] = 1 - explained_m2[row] * weights[row]
        if redundancy[row] > _TESTABLE_REDUNDANCY / 10:
            own = squares[row] / max(redundancy[row], _TESTABLE_REDUNDANCY)
            statistics[row] = max(own, shared[satellite[row]])
        all_squares, all_redundancy = all_squares + squares[row], all_redundancy + redundancy[row]
        held_redundancy += redundancy[row] * held[row]
        worst = max(worst, statistics[row])
    for k in range(position, position + 3):
        variance_m2 += covariance[k, k]
    misfit = all_squares, all_redundancy
    return (
        state, covariance, residuals_m, squares, redundancy, statistics,
        worst, misfit, held_redundancy, variance_m2,
    )  # fmt: skip


@fast_kernel
def _pull_of_codes(matrix: Matrix, weights: Vector, position: int) -> Matrix:
    pull = np.zeros((3, matrix.shape[1]))
    for row in range(len(matrix) // 2, len(matrix)):
        for axis in range(3):
            weighted = weights[row] * matrix[row, position + axis]
            for k in range(matrix.shape[1]):
                pull[axis, k] += weighted * matrix[row, k]
    return pull


@fast_kernel
def _shift_statistic(
    pull: Matrix, state: Vector, covariance: Matrix, first: int, position: int
) -> float:
    size, own = pull.shape[1], position - first
    force, spread = np.zeros(3), np.empty((3, 3))
    for a in range(3):
        for b in range(3):
            spread[a, b] = pull[a, own + b]
        # A millionth of the pull keeps the spread regular.
        spread[a, a] += 1e-6 * (pull[0, own] + pull[1, own + 1] + pull[2, own + 2]) + 1e-9
        for i in range(size):
            force[a] += pull[a, i] * state[first + i]
    for i in range(size - 1):
        line = covariance[first + i]
        for b in range(3 if pull[0, i] != 0.0 or pull[1, i] != 0.0 or pull[2, i] != 0.0 else 0):
            linked = 0.0
            for j in range(size - 1):
                linked += line[first + j] * pull[b, j]
            for a in range(3):
                spread[a, b] -= pull[a, i] * linked
    return squared_norm(force, spread)
