"""The steps of an information filter, whose knowledge is a normal matrix and its right side."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import fast_kernel


def news(interval_s: float, memory_s: float) -> float:
    """Return the share of an observation's information that the one before did not hold.

    This is its exact weight in the mean of a long first-order Gauss-Markov series.
    """
    return math.tanh(interval_s / (2 * memory_s))


@fast_kernel
def add_observations(
    normal: Matrix,
    right: Vector,
    columns: NDArray[np.int64],
    coefficients: Matrix,
    values: Vector,
    weights: Vector,
) -> None:
    """Add observations that each touch a few parameters. Those of zero weight may be NaN."""
    for row in range(len(values)):
        if weights[row] > 0:
            for i in range(columns.shape[1]):
                weighted = weights[row] * coefficients[row, i]
                right[columns[row, i]] += weighted * values[row]
                for j in range(columns.shape[1]):
                    normal[columns[row, i], columns[row, j]] += weighted * coefficients[row, j]


@fast_kernel
def diffuse(normal: Matrix, right: Vector, variances: Vector) -> None:
    """Add process noise to each parameter, in place. An infinite variance eliminates it."""
    size = len(right)
    pivot_row = np.empty(size)
    for k in range(size):
        if variances[k] > 0 and normal[k, k] > 0:
            gain, pivot_right = 1 / (normal[k, k] + 1 / variances[k]), right[k]
            for j in range(size):
                pivot_row[j] = normal[k, j]
            for i in range(size):
                share = gain * pivot_row[i]
                if share != 0.0:
                    right[i] -= share * pivot_right
                    for j in range(size):
                        normal[i, j] -= share * pivot_row[j]


@fast_kernel
def invert_lower(lower: Matrix) -> Matrix:
    """Return the inverse of a lower triangular matrix."""
    size = len(lower)
    inverse = np.zeros((size, size))
    for i in range(size):
        row = inverse[i]
        row[i] = 1.0
        for k in range(i):
            factor, earlier = lower[i, k], inverse[k]
            if factor != 0.0:
                for j in range(k + 1):
                    row[j] -= factor * earlier[j]
        for j in range(i + 1):
            row[j] /= lower[i, i]
    return inverse


@fast_kernel
def covariance_root(normal: Matrix) -> Matrix:
    """Return R such that the covariance is R'R. The normal matrix is overwritten."""
    for i in range(len(normal)):
        row = normal[i]
        for j in range(i + 1):
            left, earlier = row[j], normal[j]
            for k in range(j):
                left -= row[k] * earlier[k]
            if j < i:
                row[j] = left / earlier[j]
            elif left > 0:
                row[j] = math.sqrt(left)
            else:
                raise np.linalg.LinAlgError("the normal matrix is not positive definite")
    return invert_lower(normal)


@fast_kernel
def residuals(
    columns: NDArray[np.int64], coefficients: Matrix, values: Vector, estimate: Vector
) -> Vector:
    left = np.empty(len(values))
    for row in range(len(values)):
        left[row] = values[row]
        for i in range(columns.shape[1]):
            left[row] -= coefficients[row, i] * estimate[columns[row, i]]
    return left
