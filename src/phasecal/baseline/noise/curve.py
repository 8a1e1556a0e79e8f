"""Fitting σ = a1 / (sin e + a2) to measured variances (Hu 2021, eq. 19), and a term in C/N0.

Estimated variances scatter like a gamma distribution, so its likelihood is maximised. Least squares
on their roots or logarithms would put the curve too low. A prior draws a2 and the term in C/N0
towards zero, the elevation model, by as much as the satellites disagree about them.
"""

from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.estimation.grouping import group_sums, number_groups
from phasecal.rtk.weighting.noise_model import MOST_CN0_EXPONENT, NoiseCurve, floored_sine

# The shape is searched as log(1 + a2 / scale), from 1 / sin e to nearly flat.
_SHAPE_SCALE, _FLATTEST_A2 = 0.1, 20.0
# Two sigmas reach Hu's largest a2 of 0.67, and noise that is all thermal.
_PRIOR_SIGMAS = np.array([1.0, 0.5])
_WHITE_DISPERSION = 2.0  # the variance of a squared normal error


@dataclass(frozen=True, slots=True, eq=False)
class MeasuredVariances:
    """One receiver's variances, each from one satellite in one or more epochs."""

    satellite: Integers
    elevation_rad: Vector
    cn0_dbhz: Vector
    variance_m2: Vector
    redundancy: Vector


def fit_curve(points: MeasuredVariances, start: NoiseCurve) -> NoiseCurve:
    """Fit a1 and a2, and the exponent of C/N0 where `start` has a reference for it."""
    from scipy.optimize import minimize

    weight = points.redundancy / points.redundancy.sum()

    def scaled(terms: Vector) -> tuple[NoiseCurve, Vector]:
        """Return the best curve of this shape, and each variance over that curve's."""
        a2, exponent = float(_SHAPE_SCALE * np.expm1(terms[0])), float(terms[1])
        shape = replace(start, a1_m=1.0, a2=a2, cn0_exponent=exponent)
        ratio = points.variance_m2 / shape.sigma_m(points.elevation_rad, points.cn0_dbhz) ** 2
        return replace(shape, a1_m=float(np.sqrt(ratio @ weight))), ratio / (ratio @ weight)

    def cost(terms: Vector, dispersions: Vector) -> float:
        sigma_m = scaled(terms)[0].sigma_m(points.elevation_rad, points.cn0_dbhz)
        prior = dispersions @ (terms / _PRIOR_SIGMAS) ** 2 / 2
        return float(2 * np.log(sigma_m) @ weight + prior / points.redundancy.sum())

    most_exponent = 0.0 if start.cn0_dbhz is None else MOST_CN0_EXPONENT
    bounds = (0.0, np.log1p(_FLATTEST_A2 / _SHAPE_SCALE)), (0.0, most_exponent)
    terms, dispersions = np.zeros(2), np.full(2, _WHITE_DISPERSION)
    for _ in range(3):
        terms = minimize(cost, terms, (dispersions,), bounds=bounds).x
        curve, ratio = scaled(terms)
        slopes = (
            1 / (floored_sine(points.elevation_rad) + curve.a2),
            curve.weakness(points.cn0_dbhz),
        )
        dispersions = np.array([_dispersion(points, ratio, slope) for slope in slopes])
    return curve


def _dispersion(points: MeasuredVariances, ratio: Vector, slope: Vector) -> float:
    """Return the scatter of what the satellites say about one term, for each redundancy."""
    slope = slope - np.average(slope, weights=points.redundancy)
    scores = group_sums(number_groups(points.satellite), points.redundancy * (ratio - 1) * slope)
    information = points.redundancy @ slope**2 * max(1 - 2 / len(scores), 0.1)
    return max(_WHITE_DISPERSION, float(scores @ scores / information) if information else 0.0)
