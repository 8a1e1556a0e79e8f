"""The steps of an information filter.

Knowledge is one symmetric matrix: the normal matrix, bordered by its right side and the weighted
sum of squares. An observation equation is likewise one row, with its value in the last place.
"""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import also_in_kernels, fast_kernel, kernel

FREE_M2 = 1e6  # the variance of an unknown, in metres or cycles, of which nothing is known


@also_in_kernels
def independent_share(interval_s: float, memory_s: float) -> float:
    """Return the share of an observation's information that the one before did not hold.

    This is its exact weight in the mean of a long first-order Gauss-Markov series.
    """
    return math.tanh(interval_s / (2 * memory_s))


@fast_kernel
def add_observations(information: Matrix, equations: Matrix, weights: Vector) -> None:
    """Add sparse equations. One of zero weight may hold NaN."""
    columns, values = np.empty(equations.shape[1], np.uint64), np.empty(equations.shape[1])
    for row in range(len(weights)):
        if weights[row] > 0:
            count = _nonzero(equations, row, columns, values)
            for i in range(count):
                weighted, place = weights[row] * values[i], columns[i]
                for j in range(i + 1):
                    information[place, columns[j]] += weighted * values[j]
    for i in range(equations.shape[1]):
        for j in range(i):
            information[j, i] = information[i, j]


@fast_kernel
def sweep(information: Matrix, count: int, eliminate: bool) -> float:
    """Solve for the leading unknowns in place (Goodnight, 1979); return their log determinant.

    Their block becomes minus their covariance given the others, the block beside it their
    regression on the others and their estimate, and the rest what is known of the others. To
    `eliminate` them is quicker, and yields only that rest.
    """
    size, log_determinant = len(information), 0.0
    pivot_row = np.empty(size)
    # The work is done on the lower triangle alone.
    for k in range(count):
        pivot = information[k, k]
        if not pivot > 0:
            raise np.linalg.LinAlgError("the normal matrix is not positive definite")
        log_determinant += math.log(pivot)
        for j in range(size):
            pivot_row[j] = information[max(j, k), min(j, k)] * (j > k or not eliminate)
        for i in range(size):
            share = pivot_row[i] / pivot
            if share != 0.0:
                for j in range(min((i | 7) + 1, size)):  # to the end of a whole vector of eight
                    information[i, j] -= share * pivot_row[j]
        for j in range(0 if eliminate else size):
            information[max(j, k), min(j, k)] = (-1.0 if j == k else pivot_row[j]) / pivot
    for i in range(size):
        for j in range(i):
            information[j, i] = information[i, j]
    return log_determinant


def solved(matrix: Matrix, right: Matrix) -> Matrix:
    """Return matrix⁻¹ · right for a small positive definite matrix, in a third of LAPACK's time."""
    size = len(matrix)
    bordered = np.zeros((size + right.shape[1],) * 2)
    bordered[:size, :size], bordered[size:, :size] = matrix, right.T
    sweep(bordered, size, False)
    return bordered[:size, size:]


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
def times_transposed(left: Matrix, right: Matrix) -> Matrix:
    """Return left · rightᵀ, for kernels: numba's own product needs SciPy's BLAS."""
    result = np.empty((len(left), len(right)))
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            result[i, j] = total
    return result


@fast_kernel
def diagonal_block(matrix: Matrix, start: int, stop: int) -> Matrix:
    """Return a copy of it. numba takes long to compile slices of a matrix."""
    block = np.empty((stop - start, stop - start))
    for i in range(stop - start):
        for j in range(stop - start):
            block[i, j] = matrix[start + i, start + j]
    return block


@kernel
def propagated(transform: Matrix, covariance: Matrix) -> Matrix:
    """Return transform · covariance · transformᵀ, for the leading unknowns of the covariance."""
    spread = times_transposed(transform, covariance[: transform.shape[1]])
    return times_transposed(spread, transform)


@fast_kernel
def squared_norm(vector: Vector, covariance: Matrix) -> float:
    """Return vector · covariance⁻¹ · vector."""
    rest, work, norm = vector.copy(), covariance.copy(), 0.0
    for k in range(len(rest)):
        norm += rest[k] ** 2 / work[k, k]
        for i in range(k + 1, len(rest)):
            rest[i] -= work[i, k] / work[k, k] * rest[k]
            for j in range(k + 1, len(rest)):
                work[i, j] -= work[i, k] / work[k, k] * work[k, j]
    return norm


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
    variances = np.zeros(len(equations))
    columns, values = np.empty(len(covariance), np.uint64), np.empty(len(covariance))
    for row in range(len(equations)):
        for i in range(_nonzero(equations, row, columns, values)):
            place = columns[i]
            partial = 0.5 * covariance[place, place] * values[i]
            for j in range(i):
                partial += covariance[place, columns[j]] * values[j]
            variances[row] += 2 * partial * values[i]
    return variances


@fast_kernel
def _nonzero(equations: Matrix, row: int, columns: NDArray[np.uint64], values: Vector) -> int:
    """Gather a row's entries. Unsigned places spare the test for a negative index."""
    count = 0
    for column in range(len(columns)):
        columns[count], values[count] = column, equations[row, column]
        count += equations[row, column] != 0.0
    return count
