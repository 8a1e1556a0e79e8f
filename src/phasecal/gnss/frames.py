"""Earth-fixed, geodetic and local coordinates on WGS 84."""

import math

import numpy as np

from phasecal.arrays import Matrix, Triple, Vector
from phasecal.compiled import kernel

EQUATOR_RADIUS_M = 6_378_137.0
FLATTENING = 1 / 298.257223563
EARTH_ROTATION_RADPS = 7.2921151467e-5
_E2 = FLATTENING * (2 - FLATTENING)


@kernel
def to_geodetic(xyz_m: Vector) -> Triple:
    """Return latitude and longitude in radians and ellipsoidal height in metres."""
    x, y, z = xyz_m[0], xyz_m[1], xyz_m[2]
    p = math.sqrt(x * x + y * y)
    lifted_z, normal_m = z, EQUATOR_RADIUS_M
    for _ in range(6):  # each pass gains a factor of e², so six reach a micrometre
        sine = lifted_z / max(math.sqrt(p * p + lifted_z * lifted_z), 1.0)
        normal_m = EQUATOR_RADIUS_M / math.sqrt(1 - _E2 * sine * sine)
        lifted_z = z + normal_m * _E2 * sine
    height_m = math.sqrt(p * p + lifted_z * lifted_z) - normal_m
    return math.atan2(lifted_z, p), math.atan2(y, x), height_m


def to_degrees(xyz_m: Vector | Triple) -> Triple:
    """Return latitude and longitude in degrees and ellipsoidal height in metres."""
    latitude, longitude, height_m = to_geodetic(np.array(xyz_m, np.float64))
    return math.degrees(latitude), math.degrees(longitude), height_m


def from_geodetic(latitude_rad: float, longitude_rad: float, height_m: float) -> Vector:
    sine = math.sin(latitude_rad)
    normal_m = EQUATOR_RADIUS_M / math.sqrt(1 - _E2 * sine * sine)
    p = (normal_m + height_m) * math.cos(latitude_rad)
    z = (normal_m * (1 - _E2) + height_m) * sine
    return np.array([p * math.cos(longitude_rad), p * math.sin(longitude_rad), z])


@kernel
def enu_axes(xyz_m: Vector) -> Matrix:
    """Return the east, north and up unit vectors at a place, as rows."""
    latitude, longitude, _ = to_geodetic(xyz_m)
    sin_lat, cos_lat = math.sin(latitude), math.cos(latitude)
    sin_lon, cos_lon = math.sin(longitude), math.cos(longitude)
    axes = np.empty((3, 3))
    axes[0, 0], axes[0, 1], axes[0, 2] = -sin_lon, cos_lon, 0.0
    axes[1, 0], axes[1, 1], axes[1, 2] = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    axes[2, 0], axes[2, 1], axes[2, 2] = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
    return axes
