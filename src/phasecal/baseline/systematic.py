"""Which satellites get a smooth systematic error, and how large and how smooth it may be."""

from dataclasses import replace
from itertools import compress

import numpy as np

from phasecal.arrays import Mask, Vector
from phasecal.baseline.phase_fit import PhaseFit, Weighting
from phasecal.estimation.grouping import group_means, number_groups
from phasecal.estimation.serial_correlation import (
    Z_CRITICAL,
    Z_MIN_SAMPLES,
    long_run_variance,
    white_variance,
    z_statistic,
)
from phasecal.estimation.smoothing import ResidualSeries, Smoothing, smoothing_parameter

_USUAL_SIZES = 3.0
_LEAST_MAGNITUDE_M2 = 1e-10
_ROUNDS = 5
_PEER_SHARE = 0.25  # of the largest systematic variance; such tracks are taken up in the same round


class _TrackTests:
    """Yu's Z-test on every track of a fit, with the systematic error left in the residuals."""

    def __init__(self, fit: PhaseFit) -> None:
        normalised = fit.error_m / np.sqrt(fit.variance_m2)
        series = [normalised[track] for track in fit.problem.phases.tracks]
        self.lengths = np.array([len(values) for values in series])
        self.testable = self.lengths >= Z_MIN_SAMPLES
        self.failed = self.testable & (np.array([z_statistic(v) for v in series]) > Z_CRITICAL)
        self.white = np.array([white_variance(v) if len(v) > 1 else 0.0 for v in series])
        self.systematic = np.array([np.mean(values**2) for values in series]) - self.white
        self.of_row = number_groups(fit.problem.phases.rows.track)

    @property
    def widespread(self) -> bool:
        return bool(2 * self.lengths[self.failed].sum() > self.lengths[self.testable].sum())


def fit_systematic_errors(
    fit: PhaseFit, smoothing: Smoothing, magnitude_cycles: float | None
) -> PhaseFit:
    """Return the semiparametric fit that follows from a least-squares one.

    One satellite's error leaks into the residuals of all through the clock and the baseline. So
    the worst tracks get their curves first, and the rest are tested again without that leak.
    """
    tests = _TrackTests(fit)
    if not tests.failed.any():
        return fit
    # The curves compete with the white noise, so its level must be about right.
    level = float(np.average(tests.white, weights=tests.lengths))
    fit = PhaseFit(fit.problem, fit.weighting.scaled(level))
    tests, chosen = _TrackTests(fit), np.zeros(len(tests.failed), dtype=np.bool_)
    for _ in range(_ROUNDS):
        waiting = tests.failed & ~chosen
        if not waiting.any():
            break
        chosen |= waiting & (tests.systematic >= _PEER_SHARE * tests.systematic[waiting].max())
        fit = PhaseFit(fit.problem, _with_curves(fit, tests, chosen, "fast", magnitude_cycles))
        tests = _TrackTests(fit)
    # Where most tracks fail, one that passes was more likely too short than clean. Left without a
    # curve, it would decide the baseline nearly alone.
    chosen = tests.failed | tests.widespread
    return PhaseFit(fit.problem, _with_curves(fit, tests, chosen, smoothing, magnitude_cycles))


def _with_curves(
    fit: PhaseFit,
    tests: _TrackTests,
    chosen: Mask,
    smoothing: Smoothing,
    magnitude_cycles: float | None,
) -> Weighting:
    phases = fit.problem.phases
    has_curve = chosen[tests.of_row]
    if magnitude_cycles is None:
        magnitude_m2 = has_curve * _magnitudes_m2(fit, tests, has_curve)
    else:
        magnitude_m2 = has_curve * (magnitude_cycles * phases.rows.wavelength_m) ** 2
    alpha = np.zeros(len(phases.rows))
    for track in compress(phases.tracks, chosen):
        weights = 1 / fit.variance_m2[track], 1 / magnitude_m2[track]
        series = ResidualSeries(phases.tick[track], fit.error_m[track], *weights)
        alpha[track] = smoothing_parameter(series, smoothing)
    return replace(fit.weighting, magnitude_m2=magnitude_m2, alpha=alpha)


def _magnitudes_m2(fit: PhaseFit, tests: _TrackTests, has_curve: Mask) -> Vector:
    """Return σs² for each row: three times the site's usual error, as Yu sets it, or more.

    A slow error reaches the baseline like white noise of its long-run variance. Measuring sizes by
    that keeps the prior right at any sampling rate. A satellite whose errors are larger still gets
    its own, as one value for all its bands so that no band is favoured.
    """
    phases = fit.problem.phases
    long_run_m2 = np.array([long_run_variance(fit.error_m[track]) for track in phases.tracks])
    sighting = number_groups(phases.rows.satellite, phases.rows.epoch, has_curve)
    own_m2 = group_means(sighting, has_curve * long_run_m2[tests.of_row], np.ones(len(sighting)))
    return np.maximum(own_m2, max(_USUAL_SIZES**2 * float(np.median(own_m2)), _LEAST_MAGNITUDE_M2))
