"""A solution in geodetic and local terms, for the output formats."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Matrix, Triple, Vector
from phasecal.compiled import kernel
from phasecal.estimation.information import propagated
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.solution import Solution

_AT_REST_MPS = np.zeros(3)


class LocalPosition(NamedTuple):
    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid
    sigma_enu_m: Triple
    covariance_en_eu_nu_m2: Triple
    velocity_enu_mps: Triple | None


def local_position(solution: Solution) -> LocalPosition | None:
    xyz_m, covariance_m2, velocity_mps = (
        solution.xyz_m,
        solution.covariance_m2,
        solution.velocity_mps,
    )
    if xyz_m is None or covariance_m2 is None:
        return None
    geodetic, sigma_m, covariances_m2, velocity_enu_mps = _in_local_terms(
        np.ascontiguousarray(xyz_m, float),
        np.ascontiguousarray(covariance_m2, float),
        _AT_REST_MPS if velocity_mps is None else np.ascontiguousarray(velocity_mps, float),
    )
    return LocalPosition(
        *geodetic, sigma_m, covariances_m2, None if velocity_mps is None else velocity_enu_mps
    )


@kernel
def _in_local_terms(
    xyz_m: Vector, covariance_m2: Matrix, velocity_mps: Vector
) -> tuple[Triple, Triple, Triple, Triple]:
    latitude, longitude, height_m = to_geodetic(xyz_m)
    axes, mps = enu_axes(xyz_m), np.zeros(3)
    m2 = propagated(axes, covariance_m2)
    for i in range(3):
        for k in range(3):
            mps[i] += axes[i, k] * velocity_mps[k]
        m2[i, i] = 0.0 if m2[i, i] < 0 else m2[i, i]
    return (
        (math.degrees(latitude), math.degrees(longitude), height_m),
        (math.sqrt(m2[0, 0]), math.sqrt(m2[1, 1]), math.sqrt(m2[2, 2])),
        (m2[0, 1], m2[0, 2], m2[1, 2]),
        (mps[0], mps[1], mps[2]),
    )
