"""Yu's three estimators: least squares, with Helmert's weights, and with systematic errors too."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from phasecal.baseline.phase_fit import LEAST_VARIANCE_FACTOR, PhaseFit, Problem, Weighting
from phasecal.baseline.systematic import fit_systematic_errors
from phasecal.baseline.uncertainty import correlation_factor, usual_multipath_m2
from phasecal.estimation.smoothing import Smoothing
from phasecal.estimation.variance_components import helmert_factors

Estimator: TypeAlias = Literal["ls", "vce", "sve"]

_MULTIPATH_M = 0.0025
_HELMERT_ITERATIONS = 8
_HELMERT_TOLERANCE = 0.03
_LEAST_REDUNDANCY = 30.0  # a variance from fewer is off by a quarter or more


@dataclass(frozen=True, slots=True, kw_only=True)
class Method:
    estimator: Estimator = "sve"
    smoothing: Smoothing = "fast"
    magnitude_cycles: float | None = None  # Yu's σs; None takes each track's from its residuals


def estimate(problem: Problem, method: Method, is_float: bool) -> tuple[PhaseFit, PhaseFit]:
    """Return the plain least-squares fit and the method's."""
    fit = plain = PhaseFit(problem, Weighting.equal(problem.phases))
    if method.estimator == "sve":
        fit = fit_systematic_errors(fit, method.smoothing, method.magnitude_cycles)
    if method.estimator != "ls":
        fit = _weigh_systems(fit)
    return plain, _allow_for_correlation(fit, is_float)


def _allow_for_correlation(fit: PhaseFit, is_float: bool) -> PhaseFit:
    """Return the fit with a covariance that allows for errors that are correlated in time."""
    phases, weighting = fit.problem.phases, fit.weighting
    slow_m2 = fit.variance_m2 + weighting.magnitude_m2
    usual_m2 = usual_multipath_m2(phases.rows, _MULTIPATH_M, phases.interval_s)
    shown = max(correlation_factor(phases.tracks, fit.error_m, slow_m2), LEAST_VARIANCE_FACTOR)
    if not is_float:
        least = float(np.mean(usual_m2 / slow_m2))
        return PhaseFit(fit.problem, replace(weighting, correlation=max(shown, least)))
    # Float ambiguities absorb so much that the weights, too, cannot rest on the residuals alone.
    missing_m2, has_curve = np.maximum(usual_m2 / shown - slow_m2, 0.0), weighting.magnitude_m2 > 0
    weighting = replace(
        weighting,
        correlation=shown,
        magnitude_m2=weighting.magnitude_m2 + has_curve * missing_m2,
        added_m2=np.where(has_curve, 0.0, weighting.added_m2 + missing_m2),
    )
    return PhaseFit(fit.problem, weighting)


def _weigh_systems(fit: PhaseFit) -> PhaseFit:
    for _ in range(_HELMERT_ITERATIONS):
        squares, redundancy = fit.system_sums()
        known = redundancy >= _LEAST_REDUNDANCY
        if not known.any():
            break
        # A system with too little data follows the others, so that its relative weight stays.
        overall = squares[known].sum() / redundancy[known].sum()
        scaled = fit.weighting.scaled(
            np.where(known, helmert_factors(squares, redundancy), overall)
        )
        change = scaled.system_factors / fit.weighting.system_factors - 1
        if np.abs(change).max() < _HELMERT_TOLERANCE:
            break
        fit = PhaseFit(fit.problem, scaled)
    return fit
