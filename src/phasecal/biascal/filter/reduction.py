"""Keeping the particles few: dropping those that do not matter, and merging those that agree."""

import math

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.posterior import Posterior
from phasecal.compiled import kernel
from phasecal.estimation.information import sweep

_NEGLIGIBLE_WEIGHT = 1e-7
_NEGLIGIBLE_LOG_WEIGHT, _LIGHT_LOG_ODDS = math.log(_NEGLIGIBLE_WEIGHT), math.log(0.05)
_MAX_CLOUDS = 6
_SURE, _FIRST_CLOUD = np.zeros(1), np.zeros(1, np.int64)  # of a lone particle
_LEAST_SHARE = 1e-3  # of the widest cloud's weight; a lighter particle adds nothing to it
_RESOLUTION = 0.2  # of the tolerance: hypotheses that are nearer are one


def without_harmless(before: Posterior, after: Posterior) -> Posterior:
    """Drop light particles that an update refutes, or leads to the heaviest's values."""
    if len(before.cloud) == 1:
        return before
    kept = _matters(after, before.log_weights, int(after.log_weights.argmax()))
    return before.with_particles(
        before.means[kept], before.log_weights[kept], before.cloud[kept], before.covariances
    )


def reduced(posterior: Posterior, particles: int) -> Posterior:
    """Normalise and merge. Where there is no room, weight goes to the widest hypothesis."""
    if len(posterior.cloud) == 1:
        covariances = posterior.covariances.take(posterior.cloud, axis=0)
        return posterior.with_particles(posterior.means, _SURE, _FIRST_CLOUD, covariances)
    weights = posterior.weights
    kept, log_weights, cloud, laws = _reduce(posterior, weights, (-weights).argsort(), particles)
    return posterior.with_particles(
        posterior.means[kept], log_weights, cloud, posterior.covariances[laws]
    )


@kernel
def _matters(after: Posterior, earlier_log_weights: Vector, best: int) -> Mask:
    means, log_weights, cloud, covariances, _, tolerance = after
    is_alike, kept = np.zeros(len(covariances), np.bool_), np.zeros(len(cloud), np.bool_)
    for k in range(len(covariances)):
        is_alike[k] = _alike(covariances[k], covariances[cloud[best]], tolerance, 0.5)
    for k in range(len(cloud)):
        agrees = is_alike[cloud[k]]
        for i in range(len(tolerance)):
            agrees &= abs(means[k, i] - means[best, i]) <= tolerance[i] / 2
        least = _LIGHT_LOG_ODDS if agrees else _NEGLIGIBLE_LOG_WEIGHT
        # One epoch is no proof against what was likely before it.
        kept[k] = (
            log_weights[k] - log_weights[best] > least or earlier_log_weights[k] > _LIGHT_LOG_ODDS
        )
    return kept


@kernel
def _reduce(
    posterior: Posterior, weights: Vector, order: Integers, most: int
) -> tuple[Integers, Vector, Integers, Integers]:
    """Return the particles that stay, their log weights and clouds, and each cloud's old place.

    `order` has the heaviest first. The widest cloud comes last.
    """
    laws, totals, merged, widest = _merge_clouds(posterior, weights, order)
    kept, cloud = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    sums, places = np.empty(len(order)), np.empty(len(laws), np.int64)
    count = clouds = first = 0
    spilt = 0.0
    for turn in range(len(laws)):
        own = widest if turn == len(laws) - 1 else turn + (turn >= widest)
        covariance, first = posterior.covariances[laws[own]], count
        room = first + (most if own == widest or turn < _MAX_CLOUDS - 1 else 0)
        for k in order:
            if merged[posterior.cloud[k]] != own or weights[k] <= _NEGLIGIBLE_WEIGHT:
                continue
            place = first
            while place < count and not _is_near(posterior, k, kept[place], covariance):
                place += 1
            if place < count:
                sums[place] += weights[k]
            elif count < room:
                kept[count], sums[count], count = k, weights[k], count + 1
            else:
                spilt += weights[k]
        stop, count = count, first
        for place in range(first, stop):
            if own == widest or sums[place] > _LEAST_SHARE * totals[widest]:
                kept[count], sums[count], cloud[count] = kept[place], sums[place], clouds
                count += 1
            else:
                spilt += sums[place]
        places[clouds], clouds = laws[own], clouds + (count > first)
    sums[first] += spilt
    for k in range(count):
        sums[k] = math.log(sums[k])
    return kept[:count], sums[:count], cloud[:count], places[:clouds]


@kernel
def _merge_clouds(
    posterior: Posterior, weights: Vector, order: Integers
) -> tuple[Integers, Vector, Integers, int]:
    """Return the clouds that stand for their likes, their weights, each cloud's, and the widest."""
    covariances, tolerance = posterior.covariances, posterior.tolerance
    laws, merged = np.empty(len(covariances), np.int64), np.empty(len(covariances), np.int64)
    totals, count, widest, largest = np.zeros(len(covariances)), 0, 0, -np.inf
    for cloud in range(len(covariances)):
        merged[cloud] = -1
    for k in order:
        cloud = posterior.cloud[k]
        if not weights[k] > _NEGLIGIBLE_WEIGHT:
            break
        if merged[cloud] < 0:
            twin, covariance = 0, covariances[cloud]
            while twin < count and not _alike(
                covariances[laws[twin]], covariance, tolerance, _RESOLUTION
            ):
                twin += 1
            merged[cloud] = twin
            if twin == count:
                laws[count], count, log_volume = cloud, count + 1, 0.0
                for i in range(len(tolerance)):
                    log_volume += math.log(covariance[i, i])
                widest, largest = (twin, log_volume) if log_volume > largest else (widest, largest)
        totals[merged[cloud]] += weights[k]
    if not count:
        raise np.linalg.LinAlgError("the particles have no weight")
    return laws[:count], totals, merged, widest


@kernel
def _is_near(posterior: Posterior, one: int, other: int, covariance: Matrix) -> bool:
    for i in range(len(covariance)):
        reach = max(0.5 * math.sqrt(covariance[i, i]), _RESOLUTION * posterior.tolerance[i])
        if abs(posterior.means[one, i] - posterior.means[other, i]) > reach:
            return False
    return True


@kernel
def _alike(one: Matrix, other: Matrix, tolerance: Vector, share: float) -> bool:
    """Tell whether two covariances differ by less than a factor of two in every direction.

    What is finer than this share of the tolerance does not count.
    """
    size, divergence = len(tolerance), -2.0 * len(tolerance)
    for inverted, plain in ((one, other), (other, one)):
        inverse = inverted.copy()
        for i in range(size):
            inverse[i, i] += (share * tolerance[i]) ** 2
        sweep(inverse, size, False)
        for i in range(size):
            for j in range(size):
                divergence -= inverse[i, j] * (plain[i, j] + (i == j) * (share * tolerance[i]) ** 2)
    return divergence < 0.5
