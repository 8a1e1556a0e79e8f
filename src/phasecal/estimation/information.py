"""The steps of an information filter.

Knowledge is one symmetric matrix: the normal matrix, bordered by its right side and the weighted
sum of squares. An observation equation is likewise one row, with its value in the last place.
"""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import fast_kernel


def independent_share(interval_s: float, memory_s: float) -> float:
    """Return the share of an observation's information that the one before did not hold.

    This is its exact weight in the mean of a long first-order Gauss-Markov series.
    """
    return math.tanh(interval_s / (2 * memory_s))


@fast_kernel
def add_observations(information: Matrix, equations: Matrix, weights: Vector) -> None:
    """Add sparse equations. One of zero weight may hold NaN."""
    columns = np.empty(equations.shape[1], np.int64)
    for row in range(len(weights)):
        if weights[row] > 0:
            equation = equations[row]
            count = _nonzero(equation, columns)
            for i in range(count):
                weighted, line = weights[row] * equation[columns[i]], information[columns[i]]
                for j in range(count):
                    line[columns[j]] += weighted * equation[columns[j]]


@fast_kernel
def sweep(information: Matrix, count: int, eliminate: bool) -> float:
    """Solve for the leading unknowns in place (Goodnight, 1979); return their log determinant.

    Their block becomes minus their covariance given the others, the block beside it their
    regression on the others and their estimate, and the rest what is known of the others. To
    `eliminate` them is quicker, and yields only that rest.
    """
    size, log_determinant = len(information), 0.0
    pivot_row = np.empty(size)
    for k in range(count):
        pivot, first = information[k, k], k + 1 if eliminate else 0
        if not pivot > 0:
            raise np.linalg.LinAlgError("the normal matrix is not positive definite")
        log_determinant += math.log(pivot)
        for j in range(size):
            pivot_row[j] = information[k, j]
        tail = pivot_row[first:]
        for i in range(first, size):
            share = pivot_row[i] / pivot
            if share != 0.0:
                line = information[i, first:]
                for j in range(len(tail)):
                    line[j] -= share * tail[j]
        for j in range(size):
            information[k, j] = information[j, k] = pivot_row[j] / pivot
        information[k, k] = -1 / pivot
    return log_determinant


@fast_kernel
def cholesky(covariance: Matrix) -> Matrix:
    """Return the lower root. On a small matrix, NumPy's checks take ten times as long as this."""
    root = np.zeros(covariance.shape)
    for i in range(len(root)):
        for j in range(i + 1):
            rest = covariance[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j and not rest > 0:
                raise np.linalg.LinAlgError("the covariance is not positive definite")
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]
    return root


@fast_kernel
def diffuse(information: Matrix, directions: Matrix, variances: Vector) -> None:
    """Add process noise of these variances along these directions, in place."""
    size = len(information)
    image = np.empty(size)
    for k in range(len(variances)):
        if not variances[k] > 0:
            continue
        for j in range(size):
            image[j] = 0.0
        for i in range(size):
            if directions[k, i] != 0.0:
                for j in range(size):
                    image[j] += directions[k, i] * information[i, j]
        strength = 1 / variances[k]
        for j in range(size):
            strength += directions[k, j] * image[j]
        for i in range(size):
            share, line = image[i] / strength, information[i]
            if share != 0.0:
                for j in range(size):
                    line[j] -= share * image[j]


@fast_kernel
def explained_variances(equations: Matrix, covariance: Matrix) -> Vector:
    """Return the variance of each sparse equation's modelled value."""
    variances, columns = np.zeros(len(equations)), np.empty(equations.shape[1], np.int64)
    for row in range(len(equations)):
        equation = equations[row, : len(covariance)]
        count = _nonzero(equation, columns)
        for i in range(count):
            line, partial = covariance[columns[i]], 0.0
            for j in range(count):
                partial += line[columns[j]] * equation[columns[j]]
            variances[row] += partial * equation[columns[i]]
    return variances


@fast_kernel
def _nonzero(values: Vector, columns: NDArray[np.int64]) -> int:
    count = 0
    for column in range(len(values)):
        if values[column] != 0.0:
            columns[count], count = column, count + 1
    return count
