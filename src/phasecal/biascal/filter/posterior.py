"""The posterior of all of a pair's biases, as Rao-Blackwellised particles.

A particle is one hypothesis on priors, steps and the integers of ended arcs, with the normal law of
the biases that follows from it. The particles of a cloud differ in integers alone, and so share
their covariance. Fractional biases live on a circle, where a very wide law is an even one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.information import sweep

MAX_RATE_M = 0.10  # Tian (2016) section 4.3
EVEN_SIGMA_CYCLES = 0.35  # wrapped on the circle, a wider law is even to within a fifth

_FLAT_RATE_SIGMA_M, _FLAT_SIGMA_CYCLES = 0.07, 30.0
# The rates of L1 and L2 share their cause, but each metre between their codes' delays parts them by
# 0.35 mm/channel. In data/baselines they differ by up to 0.8.
_BAND_RATE_SIGMA_M, _UNLIKE_RATES_PROBABILITY = 0.0009, 1e-3
_NEGLIGIBLE_LOG_WEIGHT, _LIGHT_LOG_ODDS = math.log(1e-7), math.log(0.05)
_MAX_CLOUDS = 6
_LEAST_SHARE = 1e-3  # of the widest cloud's weight; a lighter particle adds nothing to it
_RESOLUTION = 0.2  # of the tolerance: hypotheses that are nearer are one


class Cloud(NamedTuple):
    means: Matrix  # a row for each particle
    covariance: Matrix
    log_weights: Vector


@dataclass(frozen=True, slots=True, eq=False)
class Posterior:
    clouds: Sequence[Cloud]
    circular: Mask
    tolerance: Vector

    @classmethod
    def of_nothing(cls) -> Self:
        only = Cloud(np.zeros((1, 0)), np.zeros((0, 0)), np.zeros(1))
        return cls([only], np.zeros(0, np.bool_), np.zeros(0))

    @property
    def is_single(self) -> bool:
        return len(self.clouds) == 1 and len(self.clouds[0].means) == 1

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce(np.concatenate([c.log_weights for c in self.clouds])))

    def with_clouds(self, clouds: Sequence[Cloud]) -> Self:
        return type(self)(clouds, self.circular, self.tolerance)

    def mixed(self, other: Self, probability: float) -> Self:
        """Return the mixture in which the other has this probability."""
        own = self.scaled(math.log1p(-probability) - self.log_total)
        added = other.scaled(math.log(probability) - other.log_total)
        return self.with_clouds([*own.clouds, *added.clouds])

    def scaled(self, log_factor: float) -> Self:
        clouds = [c._replace(log_weights=c.log_weights + log_factor) for c in self.clouds]
        return self.with_clouds(clouds)

    def heaviest(self) -> Cloud:
        """Return the most probable particle."""
        if self.is_single:
            return self.clouds[0]
        cloud = max(self.clouds, key=lambda each: each.log_weights.max())
        best = [int(cloud.log_weights.argmax())]
        return Cloud(cloud.means[best], cloud.covariance, cloud.log_weights[best])

    def rearranged(self, earlier: Integers, circular: Mask, tolerance: Vector) -> Self:
        """Return the posterior of other biases. `earlier` is each one's index here, or -1."""
        clouds = [
            Cloud(
                np.pad(cloud.means, ((0, 0), (0, 1)))[:, earlier],
                np.pad(cloud.covariance, (0, 1))[np.ix_(earlier, earlier)].copy(),
                cloud.log_weights,
            )
            for cloud in self.clouds
        ]
        return type(self)(clouds, circular, tolerance).redrawn(earlier < 0)

    def redrawn(self, chosen: Mask) -> Self:
        """Return the posterior with the chosen biases drawn afresh from the flat prior."""
        rates = np.flatnonzero(~self.circular)
        flat = np.where(self.circular, _FLAT_SIGMA_CYCLES, _FLAT_RATE_SIGMA_M) ** 2 * chosen
        kept = ~chosen
        apart = self.with_clouds(
            [
                Cloud(c.means * kept, c.covariance * np.outer(kept, kept) + np.diag(flat), c[2])
                for c in self.clouds
            ]
        )
        if len(rates) < 2 or not chosen[rates].any():
            return apart
        leader, follower = rates if chosen[rates[1]] else rates[::-1]
        copying, own = np.eye(len(chosen)), np.zeros(len(chosen))
        copying[follower], own[follower] = copying[leader], _BAND_RATE_SIGMA_M**2
        alike = [
            Cloud(c.means @ copying.T, copying @ c.covariance @ copying.T + np.diag(own), c[2])
            for c in apart.clouds
        ]
        return self.with_clouds(alike).mixed(apart, _UNLIKE_RATES_PROBABILITY)

    def evened(self, free: Mask, unwanted: Mask) -> Self:
        """Make flat the `unwanted` fractional biases, and the `free` ones that are nearly so."""
        clouds: list[Cloud] = []
        for cloud in self.clouds:
            variances = cloud.covariance.diagonal()
            chosen = unwanted | free & (variances > EVEN_SIGMA_CYCLES**2)
            chosen &= variances < (_FLAT_SIGMA_CYCLES / 3) ** 2
            clouds += self.with_clouds([cloud]).redrawn(chosen).clouds if chosen.any() else [cloud]
        return self.with_clouds(clouds)

    def drifted(self, noise: Matrix) -> Self:
        return self.with_clouds([Cloud(c[0], c.covariance + noise, c[2]) for c in self.clouds])

    def wrapped(self, chosen: Mask, centre: Vector) -> Self:
        """Move the chosen fractional biases by whole cycles, to the nearest to `centre`."""
        return self.with_clouds(
            [c._replace(means=c.means - chosen * np.rint(c.means - centre)) for c in self.clouds]
        )

    def updated(self, information: Matrix) -> Self:
        """Multiply by a normal likelihood, given as a bordered normal matrix."""
        return self.with_clouds([_update(c, information, self.circular) for c in self.clouds])

    def without_harmless(self, information: Matrix) -> Self:
        """Drop light particles that this likelihood refutes, or leads to the heaviest's values."""
        if self.is_single:
            return self
        updated = self.updated(information)
        best, clouds = updated.heaviest(), []
        for before, after in zip(self.clouds, updated.clouds, strict=True):
            differs = (np.abs(after.means - best.means) > self.tolerance / 2).any(axis=1)
            differs |= not _alike(after.covariance, best.covariance, self.tolerance / 2)
            log_odds = after.log_weights - best.log_weights
            kept = log_odds > np.where(differs, _NEGLIGIBLE_LOG_WEIGHT, _LIGHT_LOG_ODDS)
            # One epoch is no proof against what was likely before it.
            kept |= before.log_weights > _LIGHT_LOG_ODDS
            if kept.any():
                clouds.append(
                    Cloud(before.means[kept], before.covariance, before.log_weights[kept])
                )
        return self.with_clouds(clouds)

    def reduced(self, particles: int) -> Self:
        """Normalise and merge. Where there is no room, weight goes to the widest hypothesis."""
        if self.is_single:
            return self.with_clouds([Cloud(*self.clouds[0][:2], np.zeros(1))])
        resolution, log_total, merged = _RESOLUTION * self.tolerance, self.log_total, list[Cloud]()
        for cloud in sorted(self.clouds, key=lambda each: -each.log_weights.max()):
            log_weights = cloud.log_weights - log_total
            kept = log_weights > _NEGLIGIBLE_LOG_WEIGHT
            if not kept.any():
                continue
            cloud = Cloud(cloud.means[kept], cloud.covariance, log_weights[kept])
            twin = next(
                (
                    k
                    for k, c in enumerate(merged)
                    if _alike(c.covariance, cloud.covariance, resolution)
                ),
                None,
            )
            if twin is None:
                merged.append(cloud)
            else:
                means, covariance, log_weights = merged[twin]
                log_weights = np.concatenate([log_weights, cloud.log_weights])
                merged[twin] = Cloud(np.concatenate([means, cloud.means]), covariance, log_weights)
        widest = max(merged, key=lambda c: float(np.log(c.covariance.diagonal()).sum()))
        others = [cloud for cloud in merged if cloud is not widest]
        clouds, spilt = [], sum(np.exp(c.log_weights).sum() for c in others[_MAX_CLOUDS - 1 :])
        least = _LEAST_SHARE * np.exp(widest.log_weights).sum()
        for means, covariance, log_weights in (*others[: _MAX_CLOUDS - 1], widest):
            order = np.argsort(-log_weights)
            reach = np.maximum(0.5 * np.sqrt(covariance.diagonal()), resolution)
            weights = np.exp(log_weights[order])
            spilt += _merge(means[order], weights, reach, particles)
            kept = weights > (0.0 if covariance is widest.covariance else least)
            spilt += weights[~kept].sum()
            if kept.any():
                clouds.append(Cloud(means[order[kept]], covariance, np.log(weights[kept])))
        clouds[-1].log_weights[0] = math.log(math.exp(clouds[-1].log_weights[0]) + spilt)
        return self.with_clouds(clouds)

    def moments(self) -> tuple[Vector, Matrix]:
        """Return mean and covariance. Fractional biases are taken as they are wrapped."""
        if self.is_single:
            return self.clouds[0].means[0], self.clouds[0].covariance
        means, _, weights = self.particles()
        mean, log_total = weights @ means, self.log_total
        within = sum(np.exp(c.log_weights - log_total).sum() * c.covariance for c in self.clouds)
        return mean, within + ((means - mean).T * weights) @ (means - mean)

    def particles(self) -> tuple[Matrix, Matrix, Vector]:
        """Return the means, sigmas and weights of all clouds together."""
        if self.is_single:
            means, covariance, _ = self.clouds[0]
            return means, np.sqrt(covariance.diagonal())[None], np.ones(1)
        means = np.concatenate([cloud.means for cloud in self.clouds])
        sigmas = np.sqrt([cloud.covariance.diagonal() for cloud in self.clouds])
        sigmas = np.repeat(sigmas, [len(cloud.means) for cloud in self.clouds], axis=0)
        log_weights = np.concatenate([cloud.log_weights for cloud in self.clouds])
        weights = np.exp(log_weights - log_weights.max())
        return means, sigmas, weights / weights.sum()


def log_within_range(means: Matrix, covariance: Matrix, circular: Mask) -> Vector:
    """Return the log of the prior's bound on the rates, which parts those a wavelength apart."""
    beyond = np.maximum(np.abs(means[..., ~circular]) - MAX_RATE_M, 0.0)
    variances = covariance.diagonal()[~circular] + (0.01 * MAX_RATE_M) ** 2
    return np.asarray(-0.5 * (beyond**2 / variances).max(axis=-1, initial=0.0))


@kernel
def _alike(one: Matrix, other: Matrix, resolution: Vector) -> bool:
    """Tell whether two covariances differ, in every direction, by less than a factor of two."""
    size, divergence = len(resolution), -2.0 * len(resolution)
    for inverted, plain in ((one, other), (other, one)):
        inverse = inverted.copy()
        for i in range(size):
            inverse[i, i] += resolution[i] ** 2
        sweep(inverse, size, False)
        for i in range(size):
            for j in range(size):
                divergence -= inverse[i, j] * (plain[i, j] + (i == j) * resolution[i] ** 2)
    return divergence < 0.5


@kernel
def _update(cloud: Cloud, information: Matrix, circular: Mask) -> Cloud:
    size, count = len(circular), len(cloud.means)
    covariance = cloud.covariance.copy()
    log_scale = _log_turns(covariance, circular) - 0.5 * sweep(covariance, size, False)
    for i in range(size):
        for j in range(size):
            covariance[i, j] = information[i, j] - covariance[i, j]
    log_scale -= 0.5 * sweep(covariance, size, False)
    for i in range(size):
        for j in range(size):
            covariance[i, j] = -covariance[i, j]
    log_scale -= _log_turns(covariance, circular)
    means, log_weights, pull = cloud.means.copy(), cloud.log_weights.copy(), np.empty(size)
    for k in range(count):
        for i in range(size):
            pull[i] = information[i, size]
            for j in range(size):
                pull[i] -= information[i, j] * means[k, j]
            log_weights[k] += 0.5 * means[k, i] * (information[i, size] + pull[i])
        for i in range(size):
            for j in range(size):
                means[k, i] += covariance[i, j] * pull[j]
                log_weights[k] += 0.5 * pull[i] * covariance[i, j] * pull[j]
        log_weights[k] += log_scale
    return Cloud(means, covariance, log_weights)


@kernel
def _log_turns(covariance: Matrix, circular: Mask) -> float:
    """Return the log of how many times a law goes round the circles; its density sums them all."""
    size = len(circular)
    work = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            work[i, j] = (i == j) + math.tau * covariance[i, j] * (circular[i] and circular[j])
    return 0.5 * sweep(work, size, True)


@kernel
def _merge(means: Matrix, weights: Vector, reach: Vector, most: int) -> float:
    """Give each weight to an earlier particle within reach; return that which found no room."""
    kept, count, spilt = np.empty(most, np.int64), 0, 0.0
    for k in range(len(weights)):
        for place in range(count):
            is_near = True
            for i in range(len(reach)):
                offset = means[k, i] - means[kept[place], i]
                is_near = is_near and abs(offset) <= reach[i]
            if is_near:
                weights[kept[place]], weights[k] = weights[kept[place]] + weights[k], 0.0
                break
        if weights[k] > 0 and count < most:
            kept[count], count = k, count + 1
        else:
            spilt, weights[k] = spilt + weights[k], 0.0
    return spilt
