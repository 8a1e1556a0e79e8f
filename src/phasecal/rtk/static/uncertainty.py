"""How well a baseline is known, when its errors are not the white noise that weights assume."""

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.serial_correlation import long_run_variance
from phasecal.rtk.noise_model import floored_sine
from phasecal.rtk.static.session import Rows, number_groups

_MULTIPATH_TIME_S = 120.0
_TIME_BLOCKS = 6
_ATMOSPHERE_SCALE = 1e-6  # of the length: the delay that passes for baseline and leaves no residual


def correlation_factor(tracks: list[Integers], residual_m: Vector, variance_m2: Vector) -> float:
    """Return how much more the slow part of the residuals varies than `variance_m2` allows."""
    normalised = residual_m / np.sqrt(variance_m2)
    factors = [long_run_variance(normalised[track]) for track in tracks]
    return float(np.average(factors, weights=[len(track) for track in tracks]))


def least_correlation_factor(
    rows: Rows, variance_m2: Vector, multipath_m: float, interval_s: float
) -> float:
    """Return the factor that ordinary multipath, of this size at the zenith, would give.

    Residuals cannot show the errors that the unknowns have absorbed, and in a short float solution
    that is nearly all of them.
    """
    correlated_epochs = np.clip(_MULTIPATH_TIME_S / interval_s, 1, np.ptp(rows.epoch) + 1)
    multipath_m2 = multipath_m**2 / floored_sine(rows.elevation_rad)
    return float(correlated_epochs * np.mean(multipath_m2 / variance_m2))


def widened(covariance_m2: Matrix, rows: Rows, pull_m: Matrix) -> Matrix:
    """Widen a covariance wherever satellites, or parts of the session, disagree more than it says.

    `pull_m` is what each row's residual does to the position. Summed by satellite it shows errors
    shared between bands and epochs; summed by time, errors shared between satellites.
    """
    epoch = number_groups(rows.epoch)
    for cluster, unknowns in (
        (number_groups(rows.satellite), 4),
        (number_groups(epoch * _TIME_BLOCKS // (epoch.max() + 1)), 1),
    ):
        count = int(cluster.max()) + 1
        sums = np.array([np.bincount(cluster, column) for column in pull_m.T])
        covariance_m2 = _envelope(covariance_m2, sums @ sums.T * count / max(count - unknowns, 1))
    return covariance_m2


def with_atmosphere(covariance_m2: Matrix, length_m: float) -> Matrix:
    return covariance_m2 + (_ATMOSPHERE_SCALE * length_m) ** 2 * np.eye(3)


def _envelope(first: Matrix, second: Matrix) -> Matrix:
    """Return a covariance that in every direction is at least as large as both."""
    root = np.linalg.cholesky(first)
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ second @ inverse.T)
    return np.asarray((root @ axes * np.maximum(ratios, 1.0)) @ (root @ axes).T)
