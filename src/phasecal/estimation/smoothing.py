"""How smooth a systematic error is: the roughness penalty and its weight α (Yu 2017, 3.2)."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.estimation.banded import BandedCholesky, Sparse
from phasecal.estimation.semiparametric import scale_rows
from phasecal.estimation.serial_correlation import white_variance

Smoothing: TypeAlias = Literal["fast", "gcv", "vce"]

HALF_WINDOW = 10  # samples; Yu leaves w0 open, and this gives α of the size in his Table 4
LONGEST_BRIDGED_STEP = 3.5  # samples; a curve starts afresh after a longer gap
_ALPHA_RANGE = (1e-2, 1e8)
_SHORTEST_SERIES = 5
_VCE_ITERATIONS = 30


@dataclass(frozen=True, slots=True, eq=False)
class ResidualSeries:
    """Residuals in time order that hold a smooth signal and white noise."""

    time: Vector  # in sampling intervals
    values: Vector
    weight: Vector
    magnitude_weight: Vector  # of the pseudo-observations that hold the signal near zero


def second_differences(time: Vector, joined: Mask | None = None) -> tuple[Sparse, Integers]:
    """Return Yu's F_d for unevenly spaced samples, and the sample at the middle of each row.

    `joined` says of each step whether it lies within one curve. No row spans a long gap.
    """
    from scipy.sparse import csr_array

    step = np.diff(time)
    bridged = (step <= LONGEST_BRIDGED_STEP) & (True if joined is None else joined)
    middle = np.flatnonzero(bridged[:-1] & bridged[1:]) + 1
    before, after = step[middle - 1], step[middle]
    left, right = 1 / (before * (before + after)), 1 / (after * (before + after))
    values = np.column_stack([-left, left + right, -right]).ravel()
    columns = (middle[:, None] + np.arange(-1, 2)).ravel()
    starts = 3 * np.arange(len(middle) + 1)
    return csr_array((values, columns, starts), shape=(len(middle), len(time))), middle


def smoothing_parameter(series: ResidualSeries, method: Smoothing) -> float:
    """Return α, the weight of a second difference relative to that of an observation."""
    if len(series.values) < _SHORTEST_SERIES:
        return _ALPHA_RANGE[1]
    alpha = _fast_alpha(series.values)
    if method == "fast":
        return alpha
    smoother = _Smoother(series)
    return smoother.by_cross_validation() if method == "gcv" else smoother.by_components(alpha)


def _fast_alpha(values: Vector) -> float:
    """Eq. 16: the noise variance over that of the second differences of a moving average."""
    index = np.arange(len(values))
    reach = np.minimum(HALF_WINDOW, np.minimum(index, index[::-1]))
    sums = np.concatenate([[0.0], np.cumsum(values)])
    average = (sums[index + reach + 1] - sums[index - reach]) / (2 * reach + 1)
    return _ratio(white_variance(values), float(np.mean((np.diff(average, 2) / 2) ** 2)))


def _ratio(noise_variance: float, roughness_variance: float) -> float:
    if roughness_variance <= 0:
        return _ALPHA_RANGE[1]
    return float(np.clip(noise_variance / roughness_variance, *_ALPHA_RANGE))


class _Smoother:
    """One series smoothed on its own, which is cheap enough to repeat for many α."""

    def __init__(self, series: ResidualSeries) -> None:
        from scipy.sparse import diags_array

        self._series = series
        differences, middle = second_differences(series.time)
        self._roughness = scale_rows(differences, np.sqrt(series.weight[middle]))
        self._rough_normal = self._roughness.T @ self._roughness
        self._plain_normal = diags_array(series.weight + series.magnitude_weight, format="csr")
        self._observations = diags_array(np.sqrt(series.weight), format="csr")

    def by_cross_validation(self) -> float:
        """Minimise eq. 14a."""
        from scipy.optimize import minimize_scalar

        def score(log_alpha: float) -> float:
            _, _, squares, redundancy = self._smooth(float(np.exp(log_alpha)))
            return squares / redundancy**2

        best = minimize_scalar(score, bounds=np.log(_ALPHA_RANGE), options={"xatol": 0.1})
        return float(np.exp(best.x))

    def by_components(self, alpha: float) -> float:
        """Treat the second differences as a group of observations with a variance of their own."""
        for _ in range(_VCE_ITERATIONS):
            factor, signal, squares, redundancy = self._smooth(alpha)
            free = float(np.sum(1 - alpha * factor.inverse_row_forms(self._roughness)))
            roughness = float(np.sum((self._roughness @ signal) ** 2))
            previous, alpha = alpha, _ratio(squares * free, roughness * redundancy)
            if abs(alpha / previous - 1) < 0.05:
                break
        return alpha

    def _smooth(self, alpha: float) -> tuple[BandedCholesky, Vector, float, float]:
        """Return the factor, the signal, the weighted squared residuals and their redundancy."""
        series = self._series
        factor = BandedCholesky(self._plain_normal + alpha * self._rough_normal)
        signal = factor.solve(series.weight * series.values)
        squares = float(series.weight @ (series.values - signal) ** 2)
        redundancy = float(np.sum(1 - factor.inverse_row_forms(self._observations)))
        return factor, signal, squares, redundancy
