"""Whether a series of residuals is white, and what its correlation costs."""

import numpy as np

from phasecal.arrays import Vector

Z_CRITICAL = 2.326  # one-sided, at a significance of 0.01
Z_MIN_SAMPLES = 20  # below this the statistic is not normal


def white_variance(series: Vector) -> float:
    """Return the variance from successive differences, which a slow signal does not reach."""
    return float(np.mean(np.diff(series) ** 2) / 2)


def z_statistic(series: Vector) -> float:
    """Return Yu's (2017) eq. 19: standard normal for white noise of zero mean, else larger."""
    mean_square = float(np.mean(series**2))
    if len(series) < 2 or mean_square == 0:
        return 0.0
    return float(np.sqrt(len(series) + 1) * (1 - white_variance(series) / mean_square))


def long_run_variance(series: Vector) -> float:
    """Return the variance of a white noise whose mean would be as uncertain as this series'.

    It is the sum of the autocovariances about zero, up to their first change of sign. For white
    noise that is the variance; for a constant, its square times the length.
    """
    count = len(series)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * count)) ** 2)[:count] / count
    positive_lags = np.logical_and.accumulate(covariance[1:] > 0)
    return float(covariance[0] + 2 * covariance[1:][positive_lags].sum())
