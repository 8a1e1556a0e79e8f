"""Fitting σ = a1 / (sin e + a2) to the variances of single satellites (Hu 2021, eq. 19)."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Vector
from phasecal.rtk.weighting.noise_model import floored_sine

# The shape is searched as log(a2 + offset), from 1 / sin e to nearly flat.
_SHAPE_OFFSET = 0.1
_SHAPES = np.linspace(np.log(_SHAPE_OFFSET), np.log(20.0), 400)
# Hu's a2 lie between 0.04 and 0.67. A weak prior around them steadies a short session's curve.
_USUAL_SHAPE, _SHAPE_SIGMA = np.log(0.2 + _SHAPE_OFFSET), 1.0


@dataclass(frozen=True, slots=True, eq=False)
class SatelliteVariances:
    """One receiver's variance, for each satellite and group of epochs."""

    elevation_rad: Vector
    variance_m2: Vector
    sigma_m2: Vector  # the precision of the variance
    epochs: Vector


def fit_curve(points: SatelliteVariances) -> tuple[float, float]:
    """Return a1 in metres and a2.

    Estimated variances scatter like a gamma distribution, so its likelihood is maximised. Least
    squares on their roots or logarithms would put the curve too low.
    """
    a2 = np.maximum(np.exp(_SHAPES) - _SHAPE_OFFSET, 0.0)
    weight = points.epochs / points.epochs.mean()
    scaled = points.variance_m2 * (floored_sine(points.elevation_rad) + a2[:, None]) ** 2
    a1_squared = np.average(scaled, axis=1, weights=weight)
    ratio = scaled / a1_squared[:, None]
    misfit = -np.log(ratio) @ weight
    dispersion = (ratio[misfit.argmin()] - 1) ** 2 @ weight / (len(weight) - 2)
    best = np.argmin(misfit + dispersion * ((_SHAPES - _USUAL_SHAPE) / _SHAPE_SIGMA) ** 2 / 2)
    return float(np.sqrt(a1_squared[best])), float(a2[best])
