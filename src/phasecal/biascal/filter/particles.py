"""The regularised particle filter of Tian (2016), sections 3.5 to 3.7, 4.5 and 4.6."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.biascal.records.calibration import wrapped_cycles
from phasecal.compiled import kernel

MIN_PARTICLES = 30


class Cloud:
    """Equally weighted particles of one bias, on an interval or on a circle.

    On the circle, statistics are taken about the mean direction. That does the work of Tian's
    cluster analysis (5.3.4) for a bias near half a cycle.
    """

    def __init__(
        self, half_width: float, circular: bool, full_count: int, random: np.random.Generator
    ) -> None:
        self.half_width, self.circular = half_width, circular
        self._full_count, self._random = full_count, random
        self.scatter()

    def scatter(self, near: tuple[float, float] | None = None) -> None:
        """Spread the particles evenly; half go about a prior's value and sigma, if given."""
        count = self._full_count // 2 if near else self._full_count
        values = (2 * (np.arange(count) + self._random.random(count)) / count - 1) * self.half_width
        if near:
            values = np.concatenate([values, self._random.normal(*near, self._full_count - count)])
        self.values = self.offsets(self._random.permutation(values), 0.0)
        self.mean, self.sigma = _moments(self.values, np.ones(len(values)), self.circular)

    def gather(self, value: float, sigma: float) -> None:
        """Replace the particles by few, with exactly this mean and spread."""
        self.values = self._random.normal(size=MIN_PARTICLES)
        self.mean, self.sigma = self.offset(value, 0.0), sigma
        _impose_moments(self.values, self.mean, sigma, self.circular)

    def offsets(self, values: Vector, origin: float) -> Vector:
        """Return values minus origin, the short way round."""
        offsets = values - origin
        return offsets - np.rint(offsets) if self.circular else offsets

    def offset(self, value: float, origin: float) -> float:
        offset = value - origin
        return wrapped_cycles(offset) if self.circular else offset

    def share_near(self, value: float, tolerance: float) -> float:
        near = np.abs(self.offsets(self.values, value)) <= tolerance
        return int(np.count_nonzero(near)) / len(near)

    def resample(
        self, values: Vector, weights: Vector, picks: NDArray[np.int64], dimensions: int
    ) -> None:
        """Keep the picked values, and part the copies with Epanechnikov's kernel (eq. 3.38).

        The weighted mean and spread are restored afterwards, so that neither the kernel nor the
        chance of resampling acts as state noise.
        """
        self.mean, sigma = _moments(values, weights, self.circular)
        # A peak narrower than the particles' spacing falls on one of them, and has no spread.
        self.sigma = max(sigma, self.sigma / len(values) ** (1 / dimensions))
        bandwidth = _bandwidth(len(picks), dimensions) * self.sigma
        self.values = self.offsets(values[picks], self.mean)
        _jitter(self.values, bandwidth, self._random.random(len(picks)))
        _impose_moments(self.values, self.mean, self.sigma, self.circular)

    def wanted_count(self) -> int:
        """Return a count in proportion to the spread (eq. 4.7), full at a third of the widest."""
        widest = self.half_width / math.sqrt(3)
        count = round(3 * self._full_count * self.sigma / widest)
        return min(max(count, MIN_PARTICLES), self._full_count)


def update(
    clouds: Sequence[Cloud], log_likelihood: Callable[[Matrix], Vector], random: np.random.Generator
) -> None:
    """Weigh the clouds jointly and resample. The likelihood gets one row for each particle."""
    count = max(len(cloud.values) for cloud in clouds)
    values = [c.values if len(c.values) == count else np.resize(c.values, count) for c in clouds]
    log_weights = log_likelihood(np.array(values).T)
    best = log_weights.max()
    if not math.isfinite(best):
        return
    weights = np.exp(log_weights - best)
    picks = stratified_picks(weights, random.random((2, max(c.wanted_count() for c in clouds))))
    for cloud, own in zip(clouds, values, strict=True):
        cloud.resample(own, weights, picks, len(clouds))


@kernel
def stratified_picks(weights: Vector, chances: Matrix) -> NDArray[np.int64]:
    """Return an index from each equal slice of the total weight, in random order.

    `chances` has two rows of uniform numbers, and a column for each pick.
    """
    count, total = chances.shape[1], 0.0
    for weight in weights:
        total += weight
    picks, index, reached = np.zeros(count, np.int64), 0, weights[0]
    for k in range(count):
        while reached < (k + chances[0, k]) / count * total and index < len(weights) - 1:
            index += 1
            reached += weights[index]
        place = int(chances[1, k] * (k + 1))
        picks[k], picks[place] = picks[place], index
    return picks


@cache
def _bandwidth(count: int, dimensions: int) -> float:
    """Half of eq. 3.36, as is usual for a density that may have several modes."""
    ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    scale = 8 / ball * (dimensions + 4) * (2 * math.sqrt(math.pi)) ** dimensions
    return 0.5 * math.pow(scale / count, 1 / (dimensions + 4))


@kernel
def _jitter(values: Vector, bandwidth: float, chances: Vector) -> None:
    for k in range(len(values)):  # the inverse of the kernel's distribution function
        values[k] += bandwidth * 2 * math.sin(math.asin(2 * chances[k] - 1) / 3)


@kernel
def _moments(values: Vector, weights: Vector, circular: bool) -> tuple[float, float]:
    sine = cosine = total = first = second = 0.0
    for k in range(len(values) if circular else 0):
        sine += weights[k] * math.sin(math.tau * values[k])
        cosine += weights[k] * math.cos(math.tau * values[k])
    origin = math.atan2(sine, cosine) / math.tau if circular else values[0]
    for k in range(len(values)):
        offset = values[k] - origin - circular * np.rint(values[k] - origin)
        total, first = total + weights[k], first + weights[k] * offset
        second += weights[k] * offset * offset
    mean = origin + first / total
    variance = max(second / total - (first / total) ** 2, 0.0)
    return mean - circular * np.rint(mean), math.sqrt(variance)


@kernel
def _impose_moments(values: Vector, mean: float, sigma: float, circular: bool) -> None:
    first = second = 0.0
    for value in values:
        first, second = first + value / len(values), second + value * value / len(values)
    scale = sigma / math.sqrt(second - first * first)
    for k in range(len(values)):
        values[k] = mean + (values[k] - first) * scale
        values[k] -= circular * np.rint(values[k])
