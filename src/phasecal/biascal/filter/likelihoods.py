"""How well each particle's biases bring the ambiguities back to integers."""

from typing import Literal, TypeAlias

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.acceptance import MAX_RATIO, log_likelihood
from phasecal.estimation.integer_search import Decorrelation

Likelihood: TypeAlias = Literal["distance", "ratio"]

_NODES_PER_PARTICLE = 2000


def particle_ratios(floats: Matrix, decorrelation: Decorrelation) -> Vector:
    """Return RATIO for each row of floats; one, the least, where the search gave no answer."""
    found = decorrelation.search(floats @ decorrelation.transform.T, max_nodes=_NODES_PER_PARTICLE)
    best, second = found.distances[found.complete].T
    ratios = np.ones(len(floats))
    ratios[found.complete] = np.minimum(second / np.maximum(best, 1e-12), MAX_RATIO)
    return ratios


def particle_log_likelihoods(
    floats: Matrix, decorrelation: Decorrelation, likelihood: Likelihood
) -> Vector:
    if likelihood == "ratio":
        return np.log(particle_ratios(floats, decorrelation))  # Tian (2016) eq. 4.6
    transformed = floats @ decorrelation.transform.T
    found = decorrelation.search(transformed, 1, max_nodes=_NODES_PER_PARTICLE)
    distances = np.where(found.complete, found.distances[:, 0], np.inf)
    return log_likelihood(distances, floats.shape[1])


def rounding_log_likelihoods(offsets: Vector, variance: float, likelihood: Likelihood) -> Vector:
    """The same for a single ambiguity that is these fractions of a cycle from an integer."""
    if likelihood == "ratio":
        return np.log(np.minimum((1 / np.maximum(offsets, 1e-6) - 1) ** 2, MAX_RATIO))
    return log_likelihood(offsets**2 / variance, 1)
