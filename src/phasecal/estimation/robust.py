"""A Kalman update that resists outliers and wrong predictions, after Xu (2016) chapter 6."""

import math
from collections.abc import Iterable

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import also_in_kernels, fast_kernel
from phasecal.estimation.normal_equations import Estimate, NormalEquations

NO_WEIGHT_SIGMAS = 5.0  # k1 of eq. 6.11, the middle of the range that Xu gives

_LEAST_WEIGHT, _NO_WEIGHT = 1e-6, 1e-30


@also_in_kernels
def three_segment(size: float, low: float, high: float) -> float:
    """Return the IGG III weight (eq. 6.11), which is also the adaptive factor (eq. 6.12)."""
    if size <= low:
        return 1.0
    return low / size * ((high - size) / (high - low)) ** 2 if size < high else 0.0


class Update:
    """Independent observations against a prediction, ready to be reweighted and applied.

        innovation = design · (x - prediction) + noise

    `covariance` is the prediction's, and the noise has `variance` over the robust `weight`.
    """

    def __init__(
        self, covariance: Matrix, design: Matrix, innovation: Vector, variance: Vector
    ) -> None:
        self._covariance, self._design = covariance, design
        self._innovation, self._variance = innovation, variance
        self._spread = design @ covariance
        self._predicted = self._spread @ design.T
        self._inverse = np.eye(len(variance))
        _solve(self._predicted, variance, self._inverse)
        self.weight = np.ones(len(variance))
        self.redundancy = variance * self._inverse.diagonal()
        # Each residual over its own standard deviation, free of the outliers found before it.
        self.standardised = np.empty(len(variance))
        _standardise(self._inverse, innovation, self.weight, self.standardised)

    def reweight(self, full_weight_sigmas: float = 1.5) -> None:
        """Apply IGG III weights, worst first, so that an outlier does not condemn the rest."""
        observations = self._inverse, self._innovation, self._variance
        _reweight(*observations, self.weight, self.standardised, full_weight_sigmas)

    def departure(self, parameters: slice) -> Estimate:
        """Return how far the observations put some parameters from their prediction."""
        design = self._design[:, parameters].copy()
        return Estimate(*_departure(design, design.T @ self._inverse, self._innovation))

    def discrepancy(self, parameters: slice) -> float:
        """Return the size of that departure (eq. 6.13).

        The unit is its own standard deviation, where Xu takes the prediction's alone. After hours
        of static data that is far below what one epoch can resolve.
        """
        shift, covariance = self.departure(parameters)
        return math.hypot(*shift.tolist()) / math.sqrt(abs(sum(covariance.diagonal().tolist())))

    def apply(self, values: Vector) -> Estimate:
        # Variances of 1e4 and 1e-6 meet here: hence a fresh solution, and Joseph's form.
        noise = self._variance / np.maximum(self.weight, _NO_WEIGHT)
        gain = self._spread.copy()  # transposed
        _solve(self._predicted, noise, gain)
        keep = -gain.T @ self._design
        keep.ravel()[:: len(keep) + 1] += 1.0
        covariance = keep @ self._covariance @ keep.T
        covariance += (gain.T * noise) @ gain
        return Estimate(values + self._innovation @ gain, (covariance + covariance.T) / 2)

    def apply_by_groups(self, values: Vector, groups: Iterable[Integers]) -> Estimate:
        """Return the same from normal equations, which each group of rows forms on its own."""
        free = np.flatnonzero(self._covariance.diagonal())
        size, design, weight = len(free), self._design[:, free], self.weight / self._variance
        predicted = NormalEquations.of_estimate(np.zeros(size), self._covariance[free][:, free])
        parts = [(np.arange(size), predicted)]
        for rows in groups:
            own = np.flatnonzero(design[rows].any(axis=0))
            observations = design[rows][:, own], self._innovation[rows], weight[rows]
            parts.append((own, NormalEquations.of_observations(*observations)))
        shift, covariance = np.zeros(len(values)), np.zeros_like(self._covariance)
        shift[free], covariance[np.ix_(free, free)] = NormalEquations.sum_of(parts, size).solve()
        return Estimate(values + shift, covariance)


@fast_kernel
def _solve(predicted: Matrix, noise: Vector, right: Matrix) -> None:
    """Divide `right` in place by `predicted` plus the diagonal `noise`, as L D Lᵀ.

    The sum is positive definite and needs no pivoting. LAPACK takes three times as long on it.
    """
    size = len(noise)
    lower, scaled, pivots = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            rest = predicted[i, j] + (noise[i] if i == j else 0.0)
            for k in range(j):
                rest -= scaled[k] * lower[j, k]
            if j < i:
                scaled[j], lower[i, j] = rest, rest / pivots[j]
                lower[j, i] = lower[i, j]
            else:
                pivots[i] = rest
        _subtract_rows(right, i, lower, 0, i)
    for i in range(size - 1, -1, -1):
        for column in range(right.shape[1]):
            right[i, column] /= pivots[i]
        _subtract_rows(right, i, lower, i + 1, size)


@fast_kernel
def _subtract_rows(matrix: Matrix, row: int, shares: Matrix, start: int, stop: int) -> None:
    """Take multiples of other rows from a row, four at a time to save stores."""
    whole = start + (stop - start) // 4 * 4
    for k in range(start, whole, 4):
        a, b, c, d = shares[row, k], shares[row, k + 1], shares[row, k + 2], shares[row, k + 3]
        for j in range(matrix.shape[1]):
            matrix[row, j] -= (
                a * matrix[k, j]
                + b * matrix[k + 1, j]
                + c * matrix[k + 2, j]
                + d * matrix[k + 3, j]
            )
    for k in range(whole, stop):
        share = shares[row, k]
        for j in range(matrix.shape[1]):
            matrix[row, j] -= share * matrix[k, j]


@fast_kernel
def _departure(design: Matrix, weighted: Matrix, innovation: Vector) -> tuple[Vector, Matrix]:
    size = len(weighted)
    normal, covariance = np.zeros((size, size)), np.zeros((size, size))
    right, shift, floor = np.zeros(size), np.zeros(size), np.empty(size)
    for i in range(size):
        covariance[i, i], floor[i] = 1.0, 1e-9
        for row in range(len(design)):
            right[i] += weighted[i, row] * innovation[row]
            for j in range(size):
                normal[i, j] += weighted[i, row] * design[row, j]
    _solve(normal, floor, covariance)
    for i in range(size):
        for j in range(size):
            shift[i] += covariance[i, j] * right[j]
    return shift, covariance


@fast_kernel
def _standardise(inverse: Matrix, innovation: Vector, weight: Vector, standardised: Vector) -> None:
    """Fill in the rows that still have their full weight."""
    for i in range(len(weight)):
        if weight[i] == 1.0:
            total = 0.0
            for j in range(len(weight)):
                total += inverse[i, j] * innovation[j]
            standardised[i] = total / math.sqrt(max(inverse[i, i], 1e-30))


@fast_kernel
def _reweight(
    inverse: Matrix,
    innovation: Vector,
    variance: Vector,
    weight: Vector,
    standardised: Vector,
    full_weight_sigmas: float,
) -> None:
    rows = len(weight)
    column = np.empty(rows)
    for _ in range(rows):
        worst, size = 0, 0.0
        for i in range(rows):
            if weight[i] == 1.0 and not abs(standardised[i]) <= size:
                worst, size = i, abs(standardised[i])
        lowered = three_segment(size, full_weight_sigmas, NO_WEIGHT_SIGMAS)
        if lowered == 1.0:
            return
        weight[worst] = lowered = lowered if lowered > _LEAST_WEIGHT else 0.0
        # Bring it into the inverse by the formula of Sherman and Morrison.
        pivot = lowered / ((1 - lowered) * variance[worst]) + inverse[worst, worst]
        for i in range(rows):
            column[i] = inverse[worst, i]
        for i in range(rows):
            share = column[i] / pivot
            for j in range(rows):
                inverse[i, j] -= share * column[j]
        for i in range(rows if lowered == 0.0 else 0):
            inverse[worst, i] = inverse[i, worst] = 0.0
        _standardise(inverse, innovation, weight, standardised)
