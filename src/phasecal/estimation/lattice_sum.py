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
from phasecal.compiled import kernel
from phasecal.estimation.distributions import chi_square_limit
from phasecal.estimation.integer_search import Decorrelation, search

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


def is_plausible(distance: float, size: int) -> bool:
    """Tell whether noise can explain this squared distance, at a false-alarm rate of 0.1 %."""
    return size == 0 or distance <= _NOISE_TOLERANCE * chi_square_limit(size, 3.1)


@kernel
def sum_lattice(
    transformed: Matrix, decorrelation: Decorrelation, count: int, freedom: int
) -> LatticeSum:
    """Sum over up to `count` candidates. `freedom` must be even."""
    vectors, size = transformed.shape
    growth = math.exp(2 * _NEGLIGIBLE_LOG_ODDS / (freedom + size))
    margin, nodes = freedom * (growth - 1), max(_NODES // vectors, _LEAST_NODES)
    integers, distances, complete = search(decorrelation, transformed, count, growth, margin, nodes)
    log_peak = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
    for k in range(size):
        log_peak -= 0.5 * math.log(freedom * math.pi * decorrelation.variances[k])
    logs, rest, beyond = np.empty((vectors, count)), np.empty(vectors), np.empty(vectors)
    for k in range(vectors):
        for rank in range(count):  # an incomplete search loses its candidates
            distances[k, rank] = distance = distances[k, rank] if complete[k] else np.inf
            logs[k, rank] = log_peak - 0.5 * (freedom + size) * math.log1p(distance / freedom)
        beyond[k] = min(distances[k, -1], growth * distances[k, 0] + margin)
        # The probability of a larger squared distance (Abramowitz and Stegun, 26.6.5).
        x, series = freedom / (freedom + beyond[k]) if complete[k] else 1.0, 1.0
        for j in range(freedom // 2 - 1, 0, -1):
            series = 1 + series * x * ((size / 2 + j - 1) / j)
        rest[k] = max(1 - (1 - x) ** (size / 2) * series, 0.0)
        if distances[k, -1] < np.inf:
            power = max((logs[k, count // 2 - 1] - logs[k, -1]) / math.log(2), _LEAST_POWER)
            rest[k] = max(rest[k], count * math.exp(logs[k, -1]) / (power - 1))
    return LatticeSum(integers, distances, logs, rest, beyond)
