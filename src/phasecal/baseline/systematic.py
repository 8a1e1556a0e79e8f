"""Which satellites get a smooth systematic error, and how large and how smooth it may be.

Yu (2017) gives a curve of one size σs to each that fails his Z-test. Here σs is the site's usual
error, which grows towards the horizon as the noise does, so the elevation weights stay. Only a
satellite beyond three times that, the bound that Yu sets, gets a larger σs and loses weight.

A slow error reaches the baseline like white noise of its long-run variance. Measuring sizes by
that keeps them right at any sampling rate.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from phasecal.arrays import Mask, Vector
from phasecal.baseline.phase_fit import LEAST_VARIANCE_FACTOR, PhaseFit, Weighting
from phasecal.estimation.grouping import group_means, group_sums, number_groups
from phasecal.estimation.serial_correlation import (
    Z_CRITICAL,
    Z_MIN_SAMPLES,
    long_run_variance,
    white_variance,
    z_statistic,
)
from phasecal.estimation.smoothing import ResidualSeries, Smoothing, smoothing_parameter
from phasecal.gnss.signals import POSITIONING_SYSTEMS

_USUAL_SIZES = 3.0  # Yu, section 5.2
_ROUNDS = 4


class _TrackTests:
    """Yu's Z-test on every track of a fit, and the sizes of the errors, given for each row."""

    def __init__(self, fit: PhaseFit) -> None:
        phases, rows = fit.problem.phases, fit.problem.phases.rows
        normalised = fit.error_m / np.sqrt(rows.phase_variance_m2)
        by_track = [_statistics(normalised[track]) for track in phases.tracks]
        z, white, long_run = np.array(by_track)[number_groups(rows.track)].T
        self.failed: Mask = z > Z_CRITICAL
        counts = np.bincount(rows.system, minlength=POSITIONING_SYSTEMS)
        self.system_factors = group_sums(rows.system, white, len(counts)) / np.maximum(counts, 1)
        # A satellite has one size for all its bands, so that no band is favoured.
        sighting = number_groups(rows.satellite, rows.epoch, self.failed)
        self.long_run_m2 = group_means(sighting, long_run, np.ones(len(z))) * rows.phase_variance_m2


def _statistics(series: Vector) -> tuple[float, float, float]:
    z = z_statistic(series) if len(series) >= Z_MIN_SAMPLES else 0.0
    white = white_variance(series) if len(series) > 1 else float(series[0] ** 2)
    return z, white, long_run_variance(series)


def fit_systematic_errors(
    fit: PhaseFit, smoothing: Smoothing, magnitude_cycles: float | None
) -> PhaseFit:
    """Return the semiparametric fit that follows from a least-squares one.

    One satellite's error leaks into the residuals of all through the clock and the baseline. So
    the test is repeated with the sizes as weights, until the leak has gone.
    """
    tests = _TrackTests(fit)
    if not tests.failed.any():
        return fit
    for _ in range(_ROUNDS):
        weighting = _sized(fit, tests, None)
        added_m2 = weighting.added_m2 + weighting.magnitude_m2
        fit = PhaseFit(
            fit.problem, replace(weighting, magnitude_m2=0 * added_m2, added_m2=added_m2)
        )
        tests = _TrackTests(fit)
    weighting, phases = _sized(fit, tests, magnitude_cycles), fit.problem.phases
    alpha, variance_m2 = np.zeros(len(phases.rows)), weighting.variance_m2(phases)
    for track in compress(phases.tracks, (tests.failed[track[0]] for track in phases.tracks)):
        weights = 1 / variance_m2[track], 1 / weighting.magnitude_m2[track]
        series = ResidualSeries(phases.tick[track], fit.error_m[track], *weights)
        alpha[track] = smoothing_parameter(series, smoothing)
    return PhaseFit(fit.problem, replace(weighting, alpha=alpha))


def _sized(fit: PhaseFit, tests: _TrackTests, magnitude_cycles: float | None) -> Weighting:
    """Return the white noise of each system, and σs² for each row that failed.

    The other rows take the site's usual error as noise. A track often passes only because it is
    short, and would otherwise decide the baseline nearly alone.
    """
    phases = fit.problem.phases
    weighting = Weighting.equal(phases).scaled(tests.system_factors)
    white_m2 = weighting.variance_m2(phases)
    if magnitude_cycles is None:
        nominal_m2, own_m2 = phases.rows.phase_variance_m2, tests.long_run_m2
        excess = tests.failed * np.maximum(own_m2 - white_m2, 0.0) / nominal_m2
        usual_m2 = np.median(excess) * nominal_m2
        share = (white_m2 + usual_m2) / (white_m2 + _USUAL_SIZES**2 * usual_m2)
        magnitude_m2 = np.maximum(usual_m2, share * own_m2)
    else:
        magnitude_m2 = (magnitude_cycles * phases.rows.wavelength_m) ** 2
        usual_m2 = magnitude_m2 * np.median(tests.failed)
    total_m2 = white_m2 + np.where(tests.failed, magnitude_m2, usual_m2)
    return replace(
        weighting,
        magnitude_m2=np.where(tests.failed, magnitude_m2, 0.0),
        added_m2=np.where(tests.failed, 0.0, usual_m2),
        correlation=max(float(np.mean(tests.long_run_m2 / total_m2)), LEAST_VARIANCE_FACTOR),
    )
