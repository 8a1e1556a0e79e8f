"""What the joint posterior says of each bias alone."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES, MAX_RATE_M, Posterior
from phasecal.compiled import kernel


class Mode(NamedTuple):
    """The part of one bias's posterior that lies within the tolerance of its peak."""

    value: float
    sigma: float
    probability: float
    of_expected: float  # the probability within the tolerance of another value


def modes(posterior: Posterior, expected: Vector) -> list[Mode]:
    summary = _summarise(*posterior.particles(), posterior.circular, posterior.tolerance, expected)
    return [Mode(*row) for row in summary.tolist()]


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
    means, sigmas, weights = (each.T for each in posterior.particles())
    half_width = 0.5 if posterior.circular[index] else MAX_RATE_M
    values = half_width * ((2 * np.arange(steps) + 1) / steps - 1)
    offsets = values[:, None] - means[index]
    variances = sigmas[index] ** 2 + (half_width / steps) ** 2
    if posterior.circular[index]:
        variances = np.minimum(variances, 2 * EVEN_SIGMA_CYCLES**2)
        offsets = offsets - np.rint(offsets) + np.arange(-2, 3)[:, None, None]
    densities = np.exp(-0.5 * offsets**2 / variances) / np.sqrt(math.tau * variances)
    return values, (densities @ weights).reshape(-1, steps).sum(axis=0) + 1e-30


@kernel
def _summarise(
    means: Matrix,
    sigmas: Matrix,
    weights: Vector,
    circular: Mask,
    tolerance: Vector,
    expected: Vector,
) -> Matrix:
    summary = np.zeros((len(circular), 4))
    for i in range(len(circular)):
        peak = 0
        for k in range(len(weights)):
            if weights[k] / (sigmas[k, i] + tolerance[i]) > weights[peak] / (
                sigmas[peak, i] + tolerance[i]
            ):
                peak = k
        centre = means[peak, i]
        for step in range(3):  # about the peak, about the mean that this gives, and as expected
            mass = first = second = 0.0
            for k in range(len(weights)):
                offset, width = means[k, i] - centre, math.sqrt(2) * sigmas[k, i]
                offset -= circular[i] * np.rint(offset)
                inside = math.erf((tolerance[i] - offset) / width)
                inside = 0.5 * (inside + math.erf((tolerance[i] + offset) / width))
                if circular[i] and sigmas[k, i] > EVEN_SIGMA_CYCLES:
                    inside = 2 * tolerance[i]
                share = weights[k] * inside
                mass += share
                first += share * min(max(offset, -tolerance[i]), tolerance[i])
                second += share * (
                    min(abs(offset), tolerance[i]) ** 2 + min(sigmas[k, i], tolerance[i]) ** 2
                )
            shift, summary[i, 3] = first / (mass + 1e-300), mass
            if step == 1:
                summary[i, 0], summary[i, 2] = centre + shift, mass
                summary[i, 1] = math.sqrt(max(second / (mass + 1e-300) - shift * shift, 0.0))
            centre = expected[i] if step else centre + shift
    return summary
