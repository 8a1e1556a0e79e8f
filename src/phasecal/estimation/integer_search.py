"""LAMBDA (Teunissen, 1995): decorrelate once, then search many float vectors.

The factors are L D L' with the most precise combination first, so that any leading part is a
partial fix. The search is Schnorr and Euchner's with a shrinking radius (Chang et al., 2005).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.compiled import fast_kernel
from phasecal.estimation.information import propagated

_SWAP_GAIN = 0.95  # a swap must shrink the leading variance by more than this


class Candidates(NamedTuple):
    """For each float vector, its nearest integer vectors with the best first."""

    integers: NDArray[np.float64]  # vector, candidate, component
    distances: Matrix  # squared; infinite where there is no further candidate
    complete: Mask  # False where the search hit its bound, which leaves no answer


class Decorrelation(NamedTuple):
    """transform @ covariance @ transform' = lower @ diag(variances) @ lower'."""

    transform: Matrix  # integer; if it is square, its inverse is too
    lower: Matrix
    variances: Vector

    def search(
        self,
        floats: Matrix,
        count: int = 2,
        *,
        growth: float = 1.0,
        margin: float = math.inf,
        max_nodes: int = 20_000,
    ) -> Candidates:
        """Search rows of transformed floats, which may hold only the leading components.

        Candidates beyond `growth` times the best squared distance plus `margin` are left out.
        """
        floats = np.ascontiguousarray(floats)
        return search(self, floats, count, growth, margin, max_nodes)


def decorrelate(covariance: Matrix) -> Decorrelation:
    return decorrelate_combinations(covariance.astype(float, order="C"), np.eye(len(covariance)))


@fast_kernel
def decorrelate_combinations(covariance: Matrix, combinations: Matrix) -> Decorrelation:
    """Decorrelate some integer combinations, such as differences, of floats of this covariance."""
    transform = combinations.copy()
    lower = propagated(transform, covariance)
    variances = _factor(lower, transform)
    _reduce(lower, variances, transform)
    return Decorrelation(transform, lower, variances)


@fast_kernel
def _swap_rows(matrix: Matrix, one: int, other: int, columns: int) -> None:
    for j in range(columns):
        matrix[one, j], matrix[other, j] = matrix[other, j], matrix[one, j]


@fast_kernel
def _factor(work: Matrix, transform: Matrix) -> Vector:
    """Turn a covariance into its unit lower factor in place, and return the diagonal."""
    size = len(work)
    variances = np.empty(size)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if work[i, i] < work[best, best]:
                best = i
        _swap_rows(work, k, best, size)
        _swap_rows(transform, k, best, transform.shape[1])
        for i in range(k, size):
            work[i, k], work[i, best] = work[i, best], work[i, k]
        variances[k] = work[k, k]
        if not variances[k] > 0:
            raise np.linalg.LinAlgError("the ambiguity covariance is not positive definite")
        for i in range(k + 1, size):
            work[i, k] = share = work[k, i] / variances[k]
            for j in range(k + 1, size):
                work[i, j] -= share * work[k, j]
        for j in range(k, size):
            work[k, j] = j == k
    return variances


@fast_kernel
def _reduce(lower: Matrix, variances: Vector, transform: Matrix) -> None:
    size, k, reduced_to = len(variances), 1, 0
    while k < size:
        # Rows before the last swap need only their neighbour taken off to be judged again.
        for j in range(k - 1, -1 if k > reduced_to else k - 2, -1):
            multiple = np.rint(lower[k, j])
            if multiple != 0.0:
                for i in range(j + 1):
                    lower[k, i] -= multiple * lower[j, i]
                for i in range(transform.shape[1]):
                    transform[k, i] -= multiple * transform[j, i]
        link = lower[k, k - 1]
        swapped = variances[k] + link * link * variances[k - 1]
        if not swapped < _SWAP_GAIN * variances[k - 1]:
            k += 1
            continue
        new_link, kept = link * variances[k - 1] / swapped, variances[k] / swapped
        variances[k], variances[k - 1] = kept * variances[k - 1], swapped
        lower[k, k - 1] = new_link
        _swap_rows(lower, k, k - 1, k - 1)
        _swap_rows(transform, k, k - 1, transform.shape[1])
        for i in range(k + 1, size):
            first, second = lower[i, k - 1], lower[i, k]
            lower[i, k - 1], lower[i, k] = new_link * first + kept * second, first - link * second
        reduced_to = k - 1
        k = max(k - 1, 1)


@fast_kernel
def search(
    decorrelation: Decorrelation,
    floats: Matrix,
    count: int,
    growth: float,
    margin: float,
    max_nodes: int,
) -> Candidates:
    (_, lower, variances), (vectors, size) = decorrelation, floats.shape
    integers, distances = np.zeros((vectors, count, size)), np.empty((vectors, count))
    complete = np.zeros(vectors, np.bool_)
    trial, step, error, above = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size + 1)
    for vector in range(vectors):
        found, best = integers[vector], distances[vector]
        for rank in range(count):
            best[rank] = np.inf
        radius, k, descending = np.inf, 0, True
        for _ in range(max_nodes):
            if descending:
                centre = floats[vector, k]
                for j in range(k):
                    centre -= lower[k, j] * error[j]
                trial[k] = np.rint(centre)
                error[k] = centre - trial[k]
                step[k] = 1.0 if error[k] > 0 else -1.0
            else:  # the next integer of this level, zigzagging outwards
                trial[k] += step[k]
                error[k] -= step[k]
                step[k] = -step[k] - (1.0 if step[k] > 0 else -1.0)
            distance = above[k] + error[k] * error[k] / variances[k]
            descending = distance < radius and k < size - 1
            if descending:
                k += 1
                above[k] = distance
            elif distance < radius:
                rank = count - 1
                while rank > 0 and best[rank - 1] > distance:
                    best[rank] = best[rank - 1]
                    for j in range(size):
                        found[rank, j] = found[rank - 1, j]
                    rank -= 1
                best[rank] = distance
                for j in range(size):
                    found[rank, j] = trial[j]
                radius = min(best[count - 1], growth * best[0] + margin)
            elif k > 0:
                k -= 1
            else:
                complete[vector] = best[0] < np.inf
                break
    return Candidates(integers, distances, complete)
