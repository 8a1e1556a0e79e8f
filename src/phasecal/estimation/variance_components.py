"""Variance components: how precise each group of observations is, learnt from the residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.grouping import group_sums, padded_members

_MAX_ITERATIONS = 40
_TOLERANCE = 1e-3  # relative change at which the iteration ends
_LARGEST_FALL = 0.1  # per step; it keeps variances positive and the iteration from swinging
_SMALLEST_VARIANCE = 1e-6  # relative to the starting value
_MIN_REDUNDANCY = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class VarianceComponents:
    """Positive factors on the variances that were assumed, and their covariance."""

    factors: Vector
    covariance: Matrix

    @property
    def sigmas(self) -> Vector:
        return np.sqrt(np.diag(self.covariance))


def least_squares_components(
    design: Matrix, observed: Vector, variance: Vector, *, component: Integers, block: Integers
) -> VarianceComponents:
    """Iterate LS-VCE (Hu 2021, eq. 8 to 11) on uncorrelated observations.

    Observation i has the variance `factors[component[i]] * variance[i]`. Each block, such as an
    epoch, has unknowns of its own, and its rows of `design` must have full rank. Differenced
    observations are passed undifferenced, with the term that differencing removes as an unknown:
    the result is the same. A factor that the data cannot separate gets a huge sigma.
    """
    count = int(component.max()) + 1
    rows, present = padded_members(block)
    whitening = present / np.sqrt(variance[rows])
    a, y, label = design[rows] * whitening[..., None], observed[rows] * whitening, component[rows]
    pair_label = (label[:, :, None] * count + label[:, None, :]).ravel()
    identity = present[:, :, None] * np.eye(rows.shape[1])
    # Starting from the overall level spares iterations and sets the scale of the lower bound.
    start = float(np.sum(_project(a, identity, y)[1] ** 2) / len(observed)) or _SMALLEST_VARIANCE
    factors = np.full(count, start)
    for _ in range(_MAX_ITERATIONS):
        scale = factors[label] ** -0.5
        projector, residual = _project(a * scale[..., None], identity, y * scale)
        normal = group_sums(pair_label, (projector**2).ravel(), count**2).reshape(count, count)
        squares = group_sums(label.ravel(), (residual**2).ravel(), count)
        step = _solve_positive(normal, squares, start * _SMALLEST_VARIANCE / factors)
        covariance = step.covariance * np.outer(factors, factors)
        factors = factors * step.factors
        if np.abs(step.factors - 1).max() < _TOLERANCE:
            break
    return VarianceComponents(factors, covariance)


def helmert_components(
    normals: Sequence[Matrix], counts: Vector, squares: Vector, prior_normal: Matrix | None = None
) -> VarianceComponents:
    """Take one step of Helmert's estimator (Yu 2017, eq. 6).

    Group i has the normal matrix `normals[i]`, `counts[i]` observations and the weighted sum of
    squared residuals `squares[i]`. `prior_normal` holds what else is known about the unknowns; its
    weight is taken as right. Divide each group's weights by its factor, adjust again, and repeat
    until the factors are 1.
    """
    stacked = np.array(normals)
    total = stacked.sum(axis=0) + (0.0 if prior_normal is None else prior_normal)
    shares = np.linalg.solve(total, stacked)
    traces = np.einsum("ijj->i", shares)
    overlap = np.einsum("iab,jba->ij", shares, shares)
    from_prior = traces - overlap.sum(axis=1)
    normal = overlap + np.diag(counts - 2 * traces)
    return _solve_positive(normal, squares - from_prior, np.zeros(len(counts)))


def helmert_factors(squares: Vector, redundancy: Vector) -> Vector:
    """Take one step of Helmert's estimator in its short form, squares over redundancy.

    It settles on the same values as `helmert_components` and needs no normal matrices. A group
    without redundancy keeps its weight.
    """
    usable = (redundancy >= _MIN_REDUNDANCY) & (squares > 0)
    return np.divide(squares, redundancy, out=np.ones(len(squares)), where=usable)


def _project(a: Matrix, identity: Matrix, y: Matrix) -> tuple[Matrix, Matrix]:
    """Return each whitened block's projector onto its residuals, and the residuals."""
    transposed = a.transpose(0, 2, 1)
    projector = identity - a @ np.linalg.inv(transposed @ a) @ transposed
    return projector, np.einsum("bij,bj->bi", projector, y)


def _solve_positive(normal: Matrix, squares: Vector, lowest: Vector) -> VarianceComponents:
    """Solve for the factors by least squares, with each held above its lower bound."""
    # A faint pull towards 1 settles the factors about which the data say nothing.
    pull = 1e-8 * max(float(np.diag(normal).max()), 1.0)
    normal, squares = normal + pull * np.eye(len(squares)), squares + pull
    inverse = np.linalg.inv(normal)
    factors, bound = inverse @ squares, np.maximum(lowest, _LARGEST_FALL)
    if (factors < bound).any():
        from scipy.optimize import nnls

        root = np.linalg.cholesky(normal).T
        factors = bound + nnls(root, root @ (factors - bound))[0]
    return VarianceComponents(factors, np.asarray(2 * inverse))
