"""The posterior of all of a pair's biases, as Rao-Blackwellised particles.

A particle is one hypothesis on priors, steps and the integers of ended arcs, with the normal law of
the biases that follows from it. The particles of a cloud differ in integers alone, and so share
their covariance. Fractional biases live on a circle, where a very wide law is an even one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Mask, Matrix, Vector, any_of
from phasecal.compiled import kernel
from phasecal.estimation.information import sweep

MAX_RATE_M = 0.10  # Tian (2016) section 4.3
EVEN_SIGMA_CYCLES = 0.35  # wrapped on the circle, a wider law is even to within a fifth

_FLAT_RATE_SIGMA_M, _FLAT_SIGMA_CYCLES = 0.07, 30.0
# The rates of L1 and L2 share their cause, but each metre between their codes' delays parts them by
# 0.35 mm/channel. In data/baselines they differ by up to 0.8.
_BAND_RATE_SIGMA_M, _UNLIKE_RATES_PROBABILITY = 0.0009, 1e-3


class Particle(NamedTuple):
    mean: Vector
    covariance: Matrix
    log_weight: float


class Posterior(NamedTuple):
    means: Matrix  # a row for each particle
    log_weights: Vector
    cloud: Integers  # of each particle
    covariances: NDArray[np.float64]  # of each cloud
    circular: Mask  # of each bias
    tolerance: Vector

    @staticmethod
    def of_nothing() -> "Posterior":
        only = np.zeros((1, 0)), np.zeros(1), np.zeros(1, np.int64), np.zeros((1, 0, 0))
        return Posterior(*only, np.zeros(0, np.bool_), np.zeros(0))

    @property
    def log_total(self) -> float:
        heaviest = self.log_weights.item(self.log_weights.argmax())
        return heaviest + math.log(np.add.reduce(np.exp(self.log_weights - heaviest)))

    @property
    def weights(self) -> Vector:
        """Return the particles' probabilities."""
        return np.exp(self.log_weights - self.log_total)

    @property
    def variances(self) -> Matrix:
        """Return a row for each cloud."""
        return self.covariances.diagonal(0, 1, 2)

    def with_particles(
        self, means: Matrix, log_weights: Vector, cloud: Integers, covariances: Matrix
    ) -> "Posterior":
        return Posterior(means, log_weights, cloud, covariances, self.circular, self.tolerance)

    def with_laws(self, means: Matrix, covariances: Matrix) -> "Posterior":
        return self.with_particles(means, self.log_weights, self.cloud, covariances)

    def scaled(self, log_factor: float | Vector) -> "Posterior":
        log_weights = self.log_weights + log_factor
        return self.with_particles(self.means, log_weights, self.cloud, self.covariances)

    def joined(self, other: "Posterior") -> "Posterior":
        return self.with_particles(
            np.concatenate([self.means, other.means]),
            np.concatenate([self.log_weights, other.log_weights]),
            np.concatenate([self.cloud, other.cloud + len(self.covariances)]),
            np.concatenate([self.covariances, other.covariances]),
        )

    def mixed(self, other: "Posterior", probability: float) -> "Posterior":
        """Return the mixture in which the other has this probability."""
        own = self.scaled(math.log1p(-probability) - self.log_total)
        return own.joined(other.scaled(math.log(probability) - other.log_total))

    def heaviest(self) -> Particle:
        k = self.log_weights.argmax()
        return Particle(self.means[k], self.covariances[self.cloud[k]], self.log_weights.item(k))

    def heaviest_alone(self) -> "Posterior":
        mean, covariance, _ = self.heaviest()
        return self.with_particles(mean[None], np.zeros(1), np.zeros(1, np.int64), covariance[None])

    def rearranged(self, earlier: Integers, circular: Mask, tolerance: Vector) -> "Posterior":
        """Return the posterior of other biases. `earlier` is each one's index here, or -1."""
        chosen = 1.0 * (earlier[:, None] == np.arange(len(self.circular)))
        moved = self.with_laws(self.means @ chosen.T, chosen @ self.covariances @ chosen.T)
        return moved._replace(circular=circular, tolerance=tolerance).redrawn(earlier < 0)

    def redrawn(self, chosen: Mask) -> "Posterior":
        """Return the posterior with the chosen biases drawn afresh from the flat prior."""
        (rates,) = (~self.circular).nonzero()
        apart = self._flattened(chosen[None].repeat(len(self.covariances), axis=0))
        if len(rates) < 2 or not any_of(chosen[rates]):
            return apart
        leader, follower = rates if chosen[rates[1]] else rates[::-1]
        means, covariances = apart.means.copy(), apart.covariances.copy()
        means[:, follower], covariances[:, follower] = means[:, leader], covariances[:, leader]
        covariances[:, :, follower] = covariances[:, :, leader]
        covariances[:, follower, follower] += _BAND_RATE_SIGMA_M**2
        return apart.with_laws(means, covariances).mixed(apart, _UNLIKE_RATES_PROBABILITY)

    def evened(self, free: Mask, unwanted: Mask) -> "Posterior":
        """Make flat the `unwanted` fractional biases, and the `free` ones that are nearly so."""
        chosen = unwanted | free & (self.variances > EVEN_SIGMA_CYCLES**2)
        chosen &= self.variances < (_FLAT_SIGMA_CYCLES / 3) ** 2
        return self._flattened(chosen) if any_of(chosen) else self

    def _flattened(self, chosen: Mask) -> "Posterior":
        """`chosen` has a row for each cloud."""
        kept, flat = ~chosen, np.where(self.circular, _FLAT_SIGMA_CYCLES, _FLAT_RATE_SIGMA_M) ** 2
        covariances = self.covariances * (kept[:, None] & kept[..., None])
        cloud, bias = chosen.nonzero()
        covariances[cloud, bias, bias] = flat[bias]
        return self.with_laws(self.means * kept[self.cloud], covariances)

    def drifted(self, noise: Matrix) -> "Posterior":
        return self.with_laws(self.means, self.covariances + noise)

    def wrapped(self, chosen: Mask, centre: Vector) -> "Posterior":
        """Move the chosen fractional biases by whole cycles, to the nearest to `centre`."""
        return self.with_laws(self.means - chosen * np.rint(self.means - centre), self.covariances)

    def updated(self, information: Matrix) -> "Posterior":
        """Multiply by a normal likelihood, given as a bordered normal matrix."""
        means, log_weights, covariances = _update(self, information)
        return self.with_particles(means, log_weights, self.cloud, covariances)

    def moments(self) -> tuple[Vector, Matrix]:
        """Return mean and covariance. Fractional biases are taken as they are wrapped."""
        if len(self.cloud) == 1:
            return self.means[0], self.covariances[self.cloud.item()]
        weights = self.weights
        mean = weights.dot(self.means)
        offsets = self.means - mean
        of_clouds = np.bincount(self.cloud, weights, len(self.covariances))
        within = of_clouds.dot(self.covariances.swapaxes(0, 1))
        return mean, within + (offsets.T * weights).dot(offsets)


@kernel
def _update(prior: Posterior, information: Matrix) -> tuple[Matrix, Vector, Matrix]:
    size, covariances = len(prior.circular), prior.covariances.copy()
    log_scales = np.empty(len(covariances))
    for cloud in range(len(covariances)):
        covariance = covariances[cloud]
        log_scale = _log_turns(covariance, prior.circular) - 0.5 * sweep(covariance, size, False)
        for i in range(size):
            for j in range(size):
                covariance[i, j] = information[i, j] - covariance[i, j]
        log_scale -= 0.5 * sweep(covariance, size, False)
        for i in range(size):
            for j in range(size):
                covariance[i, j] = -covariance[i, j]
        log_scales[cloud] = log_scale - _log_turns(covariance, prior.circular)
    means, log_weights, pull = prior.means.copy(), prior.log_weights.copy(), np.empty(size)
    for k in range(len(means)):
        covariance = covariances[prior.cloud[k]]
        for i in range(size):
            pull[i] = information[i, size]
            for j in range(size):
                pull[i] -= information[i, j] * means[k, j]
            log_weights[k] += 0.5 * means[k, i] * (information[i, size] + pull[i])
        for i in range(size):
            for j in range(size):
                means[k, i] += covariance[i, j] * pull[j]
                log_weights[k] += 0.5 * pull[i] * covariance[i, j] * pull[j]
        log_weights[k] += log_scales[prior.cloud[k]]
    return means, log_weights, covariances


@kernel
def _log_turns(covariance: Matrix, circular: Mask) -> float:
    """Return the log of how many times a law goes round the circles; its density sums them all."""
    size = len(circular)
    work = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            work[i, j] = (i == j) + math.tau * covariance[i, j] * (circular[i] and circular[j])
    return 0.5 * sweep(work, size, True)
