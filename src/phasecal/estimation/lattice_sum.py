"""The density of float ambiguities that are some integers plus noise: a sum over all integers.

Errors follow Student's law, since their variances are only estimates. The nearest integer vectors
are summed one by one. The rest sum to the law's tail where they lie evenly. Where they crowd about
the best, their densities are taken to go on falling as a power of their rank.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.distributions import chi_square_limit
from phasecal.estimation.integer_search import Decorrelation

# Degrees of freedom of Student's law. However long variances are learnt, real errors keep a tail.
LEAST_FREEDOM, FREEDOM = 6, 12
_NEGLIGIBLE_LOG_ODDS = 14.0  # one in a million
_NOISE_TOLERANCE = 3.0  # a fit may have variances this many times those assumed
_LEAST_POWER = 1.05
_NODES, _LEAST_NODES = 40_000, 1000  # of a search for all float vectors together, and for each


class LatticeSum(NamedTuple):
    """Each has a row for each float vector. Floats that say nothing have a density of one."""

    integers: NDArray[np.float64]  # vector, candidate, transformed component; the best first
    distances: Matrix  # squared; infinite where there is no further candidate
    log_densities: Matrix
    rest: Vector  # the density of all other integers; one where the search hit its bound
    beyond: Vector  # how far, squared, the nearest of those may be


def sum_lattice(
    transformed: Matrix, decorrelation: Decorrelation, count: int, freedom: int = FREEDOM
) -> LatticeSum:
    """Sum over up to `count` candidates. `freedom` must be even."""
    vectors, size = transformed.shape
    growth = math.exp(2 * _NEGLIGIBLE_LOG_ODDS / (freedom + size))
    margin, nodes = freedom * (growth - 1), max(_NODES // vectors, _LEAST_NODES)
    found = decorrelation.search(transformed, count, growth=growth, margin=margin, max_nodes=nodes)
    distances = np.where(found.complete[:, None], found.distances, np.inf)
    beyond = np.minimum(distances[:, -1], growth * distances[:, 0] + margin)
    log_peak = (
        math.lgamma((freedom + size) / 2)
        - math.lgamma(freedom / 2)
        - 0.5 * size * math.log(freedom * math.pi)
        - 0.5 * sum(map(math.log, decorrelation.variances.tolist()))
    )
    log_densities = log_peak - 0.5 * (freedom + size) * np.log1p(distances / freedom)
    rest = _tail(np.where(found.complete, beyond, 0.0), size, freedom)
    if np.count_nonzero(is_full := distances[:, -1] < np.inf):
        middle, last = log_densities[is_full, count // 2 - 1], log_densities[is_full, -1]
        power = np.maximum((middle - last) / math.log(2), _LEAST_POWER)
        rest[is_full] = np.maximum(rest[is_full], count * np.exp(last) / (power - 1))
    return LatticeSum(found.integers, distances, log_densities, rest, beyond)


def is_plausible(distance: float, size: int) -> bool:
    """Tell whether noise can explain this squared distance, at a false-alarm rate of 0.1 %."""
    return size == 0 or distance <= _NOISE_TOLERANCE * chi_square_limit(size, 3.1)


def _tail(distances: Vector, size: int, freedom: int) -> Vector:
    """Return the probability of a larger squared distance (Abramowitz and Stegun, 26.6.5)."""
    x = freedom / (freedom + distances)
    series = np.ones(len(x))
    for j in range(freedom // 2 - 1, 0, -1):
        series = 1 + series * x * ((size / 2 + j - 1) / j)
    tail: Vector = np.maximum(1 - (1 - x) ** (size / 2) * series, 0.0)
    return tail
