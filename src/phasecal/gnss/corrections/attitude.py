"""How satellites point, when they cannot be trusted to, and the phase wind-up that follows."""

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.gnss.frames import EARTH_ROTATION_RADPS, EQUATOR_RADIUS_M
from phasecal.gnss.signals import BEIDOU, QZSS, is_beidou_geo, system_of
from phasecal.gnss.vectors import cross, dot, length, unit

_SPIN_RADPS = np.array([0.0, 0.0, EARTH_ROTATION_RADPS])
# With the Sun this near the orbit plane, yaw steering asks for a faster turn at orbit noon and
# midnight than the slowest satellites manage (0.11°/s). The turn is over within the given arc.
_LOW_SUN_RAD = np.radians(4.5)
_TURN_ARC_RAD = np.radians(15.0)
_STEERED_IN_SHADOW = ("BLOCK IIR", "BLOCK III", "GALILEO", "BEIDOU-3")
# Below these Sun angles a block may hold its panels normal to the orbit for days on end.
_ORBIT_NORMAL_BELOW_DEG = {"BEIDOU-2": 4.0, "QZSS": 20.0, "QZSS-2": 0.0}


def _orbit_normal(position_m: Matrix, velocity_mps: Matrix) -> Matrix:
    return unit(cross(position_m, velocity_mps + cross(_SPIN_RADPS, position_m)))


def body_axes(position_m: Matrix, velocity_mps: Matrix, sun_m: Matrix) -> Matrix:
    """Return the x, y and z axes of the IGS convention as the rows of one matrix a satellite.

    Satellites steer their yaw to the Sun, but geostationary ones keep y normal to the orbit.
    """
    down = -unit(position_m)
    panel = unit(cross(down, sun_m - position_m))
    normal = _orbit_normal(position_m, velocity_mps)
    equatorial = normal[:, 2] > np.cos(np.radians(10.0))
    panel[equatorial] = -normal[equatorial]
    return np.stack([cross(panel, down), panel, down], axis=1)


def yaw_is_uncertain(
    satellite: int, block: str, position_m: Matrix, velocity_mps: Matrix, sun_m: Matrix
) -> Mask:
    """Return where one satellite may leave the attitude of `body_axes`.

    `block` is its type as ANTEX names it. An unknown one gets every restriction of its system.
    """
    if is_beidou_geo(satellite) or block == "QZSS-2G":
        return np.zeros(len(position_m), dtype=np.bool_)
    sun = unit(sun_m)
    sun_angle = np.abs(np.arcsin(dot(_orbit_normal(position_m, velocity_mps), sun)))
    noonward = dot(unit(position_m), sun)
    uncertain: Mask = (sun_angle < _LOW_SUN_RAD) & (np.abs(noonward) > np.cos(_TURN_ARC_RAD))
    if not block.startswith(_STEERED_IN_SHADOW):
        # Block IIA needs half an hour after the shadow to find the Sun again.
        margin_rad = np.radians(15.0 if block in ("BLOCK II", "BLOCK IIA") else 0.5)
        shadow_rad = np.arcsin(EQUATOR_RADIUS_M / length(position_m))
        uncertain |= noonward < -np.cos(shadow_rad + margin_rad)
    family = block or {BEIDOU: "BEIDOU-2", QZSS: "QZSS"}.get(system_of(satellite), "")
    limits_deg = [deg for name, deg in _ORBIT_NORMAL_BELOW_DEG.items() if family.startswith(name)]
    uncertain |= sun_angle < np.radians(min(limits_deg, default=0.0))
    return uncertain


def wind_up_cycles(satellite_axes: Matrix, receiver_axes: Matrix, direction: Matrix) -> Vector:
    """Return the wind-up of Wu et al. (1993), within half a cycle of zero.

    Receiver axes are east, north and up; `direction` points to the satellite.
    """
    travel = -direction
    x, y = satellite_axes[:, 0], satellite_axes[:, 1]
    north, west = receiver_axes[:, 1], -receiver_axes[:, 0]
    sent = x - travel * dot(travel, x)[:, None] - cross(travel, y)
    received = north - travel * dot(travel, north)[:, None] + cross(travel, west)
    return np.arctan2(dot(travel, cross(sent, received)), dot(sent, received)) / (2 * np.pi)
