"""How well a baseline is known, when its errors are not the white noise that weights assume."""

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.baseline.session import Rows
from phasecal.estimation.grouping import number_groups
from phasecal.estimation.serial_correlation import long_run_variance
from phasecal.rtk.weighting.noise_model import floored_sine

_MULTIPATH_TIME_S = 120.0
_TIME_BLOCKS = 6
_LONGEST_UPPER_BAND_M = 0.21
_MOST_HIDDEN = 0.8


def correlation_factor(tracks: list[Integers], residual_m: Vector, variance_m2: Vector) -> float:
    """Return how much more the slow part of the residuals varies than `variance_m2` allows."""
    normalised = residual_m / np.sqrt(variance_m2)
    factors = [long_run_variance(normalised[track]) for track in tracks]
    return float(np.average(factors, weights=[len(track) for track in tracks]))


def usual_multipath_m2(rows: Rows, zenith_m: float, interval_s: float) -> Vector:
    """Return the long-run variance of ordinary multipath, below which no model should go.

    Residuals cannot show the errors that the unknowns have absorbed, and in a short float solution
    that is nearly all of them.
    """
    correlated_epochs = np.clip(_MULTIPATH_TIME_S / interval_s, 1, np.ptp(rows.epoch) + 1)
    return np.asarray(correlated_epochs * (zenith_m / floored_sine(rows.elevation_rad)) ** 2)


def widened(covariance_m2: Matrix, rows: Rows, pull_m: Matrix) -> Matrix:
    """Widen a covariance wherever parts of the data disagree more than it allows.

    `pull_m` is what each row's residual does to the position. Summed by satellite it shows errors
    shared between bands and epochs; by time, errors shared between satellites; and by upper and
    lower bands, uncalibrated phase centres and the ionosphere.
    """
    epoch = number_groups(rows.epoch)
    for part, unknowns in (
        (number_groups(rows.satellite), 4),
        (number_groups(epoch * _TIME_BLOCKS // (epoch.max() + 1)), 1),
        (number_groups(rows.wavelength_m > _LONGEST_UPPER_BAND_M), 1),
    ):
        sums_m = np.array([np.bincount(part, column) for column in pull_m.T])
        # The solution leans towards each part, which hides this share of its error.
        hidden = np.minimum(unknowns * np.bincount(part) / len(part), _MOST_HIDDEN)
        covariance_m2 = _envelope(covariance_m2, sums_m / (1 - hidden) @ sums_m.T)
    return covariance_m2


def _envelope(first: Matrix, second: Matrix) -> Matrix:
    """Return a covariance that in every direction is at least as large as both."""
    root = np.linalg.cholesky(first)
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ second @ inverse.T)
    return np.asarray((root @ axes * np.maximum(ratios, 1.0)) @ (root @ axes).T)
