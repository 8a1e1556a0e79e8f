"""Yu's three estimators: least squares, with Helmert's weights, and with systematic errors too."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from phasecal.estimation.smoothing import Smoothing
from phasecal.estimation.variance_components import group_sums, helmert_factors
from phasecal.gnss.signals import POSITIONING_SYSTEMS
from phasecal.rtk.static.phase_fit import PhaseFit, Problem, Weighting
from phasecal.rtk.static.systematic import fit_systematic_errors
from phasecal.rtk.static.uncertainty import correlation_factor, least_correlation_factor

Estimator: TypeAlias = Literal["ls", "vce", "sve"]

_MULTIPATH_M = 0.003
_HELMERT_ITERATIONS = 8
_HELMERT_TOLERANCE = 0.03
_LEAST_REDUNDANCY = 30.0  # a variance from fewer is off by a quarter or more
_LEAST_VARIANCE_FACTOR = 1e-4  # keeps noiseless data solvable


@dataclass(frozen=True, slots=True, kw_only=True)
class Method:
    estimator: Estimator = "sve"
    smoothing: Smoothing = "fast"
    magnitude_cycles: float | None = None  # Yu's σs; None takes each track's from its residuals


def estimate(problem: Problem, method: Method) -> tuple[PhaseFit, PhaseFit]:
    """Return the plain least-squares fit and the method's."""
    fit = plain = PhaseFit(problem, Weighting.equal(problem.phases))
    if method.estimator == "sve":
        fit = fit_systematic_errors(fit, method.smoothing, method.magnitude_cycles)
    if method.estimator != "ls":
        fit = _weigh_systems(fit)
    phases, slow_m2 = problem.phases, fit.variance_m2 + fit.weighting.magnitude_m2
    correlation = max(
        correlation_factor(phases.tracks, fit.error_m, slow_m2),
        least_correlation_factor(phases.rows, slow_m2, _MULTIPATH_M, phases.interval_s),
    )
    return plain, PhaseFit(problem, replace(fit.weighting, correlation=correlation))


def _weigh_systems(fit: PhaseFit) -> PhaseFit:
    system = fit.problem.phases.rows.system
    for _ in range(_HELMERT_ITERATIONS):
        squares = group_sums(system, fit.residual_m**2 / fit.variance_m2, POSITIONING_SYSTEMS)
        redundancy = fit.system_redundancy()
        known = redundancy >= _LEAST_REDUNDANCY
        if not known.any():
            break
        # A system with too little data follows the others, so that its relative weight stays.
        overall = squares[known].sum() / redundancy[known].sum()
        step = np.where(known, helmert_factors(squares, redundancy), overall)
        factors = np.maximum(fit.weighting.system_factors * step, _LEAST_VARIANCE_FACTOR)
        if np.abs(factors / fit.weighting.system_factors - 1).max() < _HELMERT_TOLERANCE:
            break
        fit = PhaseFit(fit.problem, replace(fit.weighting, system_factors=factors))
    return fit
