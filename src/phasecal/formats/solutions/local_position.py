"""A solution in geodetic and local terms, for the output formats."""

import math
from dataclasses import dataclass

from phasecal.arrays import Triple
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.solution import Solution


@dataclass(frozen=True, slots=True)
class LocalPosition:
    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid
    sigma_enu_m: Triple
    covariance_en_eu_nu_m2: Triple
    velocity_enu_mps: Triple | None


def local_position(solution: Solution) -> LocalPosition | None:
    if solution.xyz_m is None or solution.covariance_m2 is None:
        return None
    latitude, longitude, height_m = to_geodetic(solution.xyz_m)
    axes = enu_axes(solution.xyz_m)
    (ee, en, eu), (_, nn, nu), (_, _, uu) = (axes @ solution.covariance_m2 @ axes.T).tolist()
    east_m, north_m, up_m = (math.sqrt(max(variance, 0.0)) for variance in (ee, nn, uu))
    velocity_mps = solution.velocity_mps
    return LocalPosition(
        math.degrees(latitude),
        math.degrees(longitude),
        height_m,
        (east_m, north_m, up_m),
        (en, eu, nu),
        None if velocity_mps is None else tuple((axes @ velocity_mps).tolist()),
    )
