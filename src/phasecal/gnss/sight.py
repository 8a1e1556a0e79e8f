"""What a receiver at a known place should measure to each satellite."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import kernel
from phasecal.gnss.corrections.atmosphere import (
    day_of_year,
    niell_coefficients,
    niell_mapping,
    saastamoinen_zenith_m,
    standard_atmosphere,
)
from phasecal.gnss.frames import EARTH_ROTATION_RADPS, enu_axes, to_geodetic
from phasecal.gnss.orbits.states import SatelliteStates
from phasecal.gnss.signals import LIGHT_SPEED_MPS


class Sight(NamedTuple):
    range_m: Vector  # geometry, earth rotation and a standard troposphere, less the satellite clock
    direction: Matrix  # unit vectors to the satellites
    elevation_rad: Vector
    azimuth_rad: Vector


def look(states: SatelliteStates, receiver_xyz_m: Vector, time_ns: int) -> Sight:
    """Model the ranges, given states at the tag minus the pseudorange over the speed of light."""
    return Sight(
        *model_ranges(
            states.position_m,
            states.velocity_mps,
            states.clock_s,
            receiver_xyz_m,
            day_of_year(time_ns),
        )
    )


@kernel
def model_ranges(
    position_m: Matrix, velocity_mps: Matrix, clock_s: Vector, receiver_m: Vector, day: float
) -> tuple[Vector, Matrix, Vector, Vector]:
    """The kernel of `look`, for other kernels to call."""
    count = len(clock_s)
    range_m, direction = np.empty(count), np.empty((count, 3))
    elevation, azimuth = np.empty(count), np.empty(count)
    latitude, _, height_m = to_geodetic(receiver_m)
    height_m = min(max(height_m, -500.0), 40_000.0)
    pressure, temperature, vapour = standard_atmosphere(height_m)
    dry_m, wet_m = saastamoinen_zenith_m(latitude, height_m, pressure, temperature, vapour)
    axes, coefficients = enu_axes(receiver_m), niell_coefficients(latitude, day)
    for k in range(count):
        distance_m = east = north = up = 0.0
        for axis in range(3):
            # The signal left earlier than the pseudorange says, by the satellite's clock offset.
            offset_m = position_m[k, axis] - velocity_mps[k, axis] * clock_s[k] - receiver_m[axis]
            direction[k, axis] = offset_m
            distance_m += offset_m * offset_m
        distance_m = math.sqrt(distance_m)
        for axis in range(3):
            direction[k, axis] /= distance_m
            east += axes[0, axis] * direction[k, axis]
            north += axes[1, axis] * direction[k, axis]
            up += axes[2, axis] * direction[k, axis]
        elevation[k], azimuth[k] = math.asin(min(up, 1.0)), math.atan2(east, north) % math.tau
        swept_m2 = position_m[k, 0] * receiver_m[1] - position_m[k, 1] * receiver_m[0]
        dry, wet = niell_mapping(coefficients, height_m, up)
        range_m[k] = (
            distance_m
            + swept_m2 * EARTH_ROTATION_RADPS / LIGHT_SPEED_MPS
            + dry * dry_m
            + wet * wet_m
            - clock_s[k] * LIGHT_SPEED_MPS
        )
    return range_m, direction, elevation, azimuth
