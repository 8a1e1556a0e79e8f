"""The regularised particle filter of Tian (2016), sections 3.5 to 3.7, 4.5 and 4.6."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector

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
        even_count = self._full_count // 2 if near else self._full_count
        values = (2 * _strata(even_count, self._random) - 1) * self.half_width
        if near:
            about = self._random.normal(*near, self._full_count - even_count)
            values = np.concatenate([values, about])
        self._set(self._random.permutation(values))

    def gather(self, value: float, sigma: float) -> None:
        """Replace the particles by few, with exactly this mean and spread."""
        self._set(_with_moments(self._random.normal(size=MIN_PARTICLES), value, sigma))

    def offsets(self, values: Vector, origin: float) -> Vector:
        """Return values minus origin, the short way round."""
        offsets = values - origin
        return offsets - np.floor(offsets + 0.5) if self.circular else offsets

    def offset(self, value: float, origin: float) -> float:
        offset = value - origin
        return offset - math.floor(offset + 0.5) if self.circular else offset

    def share_near(self, value: float, tolerance: float) -> float:
        return float(np.mean(np.abs(self.offsets(self.values, value)) <= tolerance))

    def resample(self, values: Vector, weights: Vector, picks: Integers, dimensions: int) -> None:
        """Keep the picked values, and part the copies with Epanechnikov's kernel (eq. 3.38).

        The weighted mean and spread are restored afterwards, so that neither the kernel nor the
        chance of resampling acts as state noise.
        """
        mean, sigma = self._moments(values, weights)
        # A peak narrower than the particles' spacing falls on one of them, and has no spread.
        sigma = max(sigma, self.sigma / len(values) ** (1 / dimensions))
        jitter = 2 * self._random.beta(2, 2, len(picks)) - 1
        bandwidth = _bandwidth(len(picks), dimensions) * sigma
        moved = self.offsets(values[picks], mean) + bandwidth * jitter
        self._set(_with_moments(moved, mean, sigma))

    def wanted_count(self) -> int:
        """Return a count in proportion to the spread (eq. 4.7), full at a third of the widest."""
        widest = self.half_width / math.sqrt(3)
        count = round(3 * self._full_count * self.sigma / widest)
        return min(max(count, MIN_PARTICLES), self._full_count)

    def _set(self, values: Vector) -> None:
        self.values = self.offsets(values, 0.0)
        self.mean, self.sigma = self._moments(self.values, np.full(len(values), 1 / len(values)))

    def _moments(self, values: Vector, weights: Vector) -> tuple[float, float]:
        origin = 0.0
        if self.circular:
            origin = float(np.angle(weights @ np.exp(math.tau * 1j * values))) / math.tau
        offsets = self.offsets(values, origin)
        shift = float(weights @ offsets)
        mean = origin + shift
        sigma = math.sqrt(weights @ (offsets - shift) ** 2)
        return self.offset(mean, 0.0), sigma


def update(
    clouds: Sequence[Cloud], log_likelihood: Callable[[Matrix], Vector], random: np.random.Generator
) -> None:
    """Weigh the clouds jointly and resample. The likelihood gets one row for each particle."""
    count = max(len(cloud.values) for cloud in clouds)
    particles = np.column_stack([np.resize(cloud.values, count) for cloud in clouds])
    log_weights = log_likelihood(particles)
    best = log_weights.max()
    if not np.isfinite(best):
        return
    weights = np.exp(log_weights - best)
    weights /= weights.sum()
    picks = stratified_picks(weights, max(cloud.wanted_count() for cloud in clouds), random)
    for cloud, values in zip(clouds, particles.T, strict=True):
        cloud.resample(values, weights, picks, len(clouds))


def stratified_picks(weights: Vector, count: int, random: np.random.Generator) -> Integers:
    """Return indices drawn one from each equal slice of the total weight, in random order."""
    picks = np.searchsorted(np.cumsum(weights), _strata(count, random))
    return random.permutation(np.minimum(picks, len(weights) - 1))


def _strata(count: int, random: np.random.Generator) -> Vector:
    return (np.arange(count) + random.random(count)) / count


def _bandwidth(count: int, dimensions: int) -> float:
    """Half of eq. 3.36, as is usual for a density that may have several modes."""
    ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    scale = 8 / ball * (dimensions + 4) * (2 * math.sqrt(math.pi)) ** dimensions
    return 0.5 * math.pow(scale / count, 1 / (dimensions + 4))


def _with_moments(values: Vector, mean: float, sigma: float) -> Vector:
    centred = values - values.sum() / len(values)
    scaled: Vector = centred * (sigma / math.sqrt(centred @ centred / len(values)))
    return mean + scaled
