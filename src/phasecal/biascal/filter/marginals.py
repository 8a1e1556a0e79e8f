"""What the joint posterior says of each bias alone."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES, MAX_RATE_M, Posterior
from phasecal.compiled import kernel

_NEGLIGIBLE_WEIGHT = 1e-9


class Mode(NamedTuple):
    """The part of one bias's posterior that lies within the tolerance of its peak."""

    value: float
    sigma: float
    probability: float
    of_expected: float  # the probability within the tolerance of another value


def modes(posterior: Posterior, chosen: Integers, expected: Vector) -> list[Mode]:
    """Return the mode of each chosen bias. `expected` has a value for each of them."""
    return list(map(Mode._make, _summarise(posterior, chosen, expected).tolist()))


def spread(posterior: Posterior, index: int) -> tuple[float, float]:
    """Return one bias's mean and sigma over its whole range."""
    values, densities = density(posterior, index)
    weights = densities / densities.sum()
    turn = np.angle(weights @ np.exp(1j * math.tau * values)) / math.tau
    mean = float(turn if posterior.circular[index] else weights @ values)
    offsets = values - mean - posterior.circular[index] * np.rint(values - mean)
    return mean, math.sqrt(weights @ offsets**2)


def density(posterior: Posterior, index: int, steps: int = 400) -> tuple[Vector, Vector]:
    """Return values over one bias's range, and the mean density in the step around each."""
    half_width = 0.5 if posterior.circular[index] else MAX_RATE_M
    values = half_width * ((2 * np.arange(steps) + 1) / steps - 1)
    offsets = values[:, None] - posterior.means[:, index]
    variances = posterior.variances[posterior.cloud, index] + (half_width / steps) ** 2
    if posterior.circular[index]:
        variances = np.minimum(variances, 2 * EVEN_SIGMA_CYCLES**2)
        offsets = offsets - np.rint(offsets) + np.arange(-2, 3)[:, None, None]
    densities = np.exp(-0.5 * offsets**2 / variances) / np.sqrt(math.tau * variances)
    return values, (densities @ posterior.weights).reshape(-1, steps).sum(axis=0) + 1e-30


@kernel
def _summarise(posterior: Posterior, chosen: Integers, expected: Vector) -> Matrix:
    means, log_weights, cloud, covariances, circular, tolerances = posterior
    summary = np.empty((len(chosen), 4))
    weights, sigmas = np.empty(len(cloud)), np.empty(len(cloud))
    heaviest, total = -np.inf, 0.0
    for k in range(len(cloud)):
        heaviest = max(heaviest, log_weights[k])
    for k in range(len(cloud)):
        weights[k] = math.exp(log_weights[k] - heaviest)
        total += weights[k]
    for place in range(len(chosen)):
        i, centre, highest = chosen[place], 0.0, 0.0
        tolerance = tolerances[i]
        for k in range(len(cloud)):
            sigmas[k] = math.sqrt(covariances[cloud[k], i, i])
            if weights[k] > highest * (sigmas[k] + tolerance):
                centre, highest = means[k, i], weights[k] / (sigmas[k] + tolerance)
        for step in range(3):  # about the peak, about the mean that this gives, and as expected
            mass = first = second = 0.0
            for k in range(len(cloud)):
                if weights[k] < _NEGLIGIBLE_WEIGHT:
                    continue
                offset, width = means[k, i] - centre, math.sqrt(2) * sigmas[k]
                offset -= circular[i] * np.rint(offset)
                inside = 2 * tolerance
                if not (circular[i] and sigmas[k] > EVEN_SIGMA_CYCLES):
                    inside = math.erf((tolerance - offset) / width)
                    inside = 0.5 * (inside + math.erf((tolerance + offset) / width))
                share, offset = weights[k] / total * inside, min(max(offset, -tolerance), tolerance)
                mass, first = mass + share, first + share * offset
                second += share * (offset**2 + min(sigmas[k], tolerance) ** 2)
            shift, summary[place, 3] = first / (mass + 1e-300), mass
            if step == 1:
                summary[place, 0], summary[place, 2] = centre + shift, mass
                summary[place, 1] = math.sqrt(max(second / (mass + 1e-300) - shift * shift, 0.0))
            centre = expected[place] if step else centre + shift
    return summary
