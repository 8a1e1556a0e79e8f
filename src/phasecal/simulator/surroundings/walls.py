"""Walls: the ray over or past them, the rays that they reflect, and the sum of those."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.simulator.motion import Motion
from phasecal.simulator.scenario import Obstruction
from phasecal.simulator.surroundings.distortion import Distortion

# A correlator spacing of 0.1 chip: a weaker ray pulls the code no further for being later still.
_CODE_PULL_LIMIT_M = 15.0
_MIN_FIELD = 1e-4


class _Ray(NamedTuple):
    amplitude: Matrix  # of the open sky's
    extra_m: Matrix
    rate_mps: Matrix
    path: Matrix


def hidden_by(wall: Obstruction, azimuth_deg: Matrix, sine: Matrix) -> Mask:
    behind = (azimuth_deg - wall.azimuth_deg[0]) % 360 <= _width_deg(wall)
    return behind & ~(sine > math.sin(math.radians(wall.elevation_deg)))


def among_walls(
    walls: list[Obstruction],
    azimuth_deg: Matrix,
    sine: Matrix,
    wavelength_m: Vector,
    motion: Motion,
) -> Distortion:
    """The receiver tracks the strongest ray, and the others pull at its code and phase."""
    direct = _diffracted(walls, azimuth_deg, sine, wavelength_m)
    rays = _Ray(*np.stack([direct, *_reflected(walls, azimuth_deg, sine, motion)], axis=1))
    strongest = rays.amplitude.argmax(axis=0)[None]
    main = _Ray(*(np.take_along_axis(values, strongest, axis=0)[0] for values in rays))
    later_m = rays.extra_m - main.extra_m
    fields = rays.amplitude * np.exp(1j * math.tau * later_m / wavelength_m)
    field = fields.sum(axis=0) + _MIN_FIELD
    pull_m = (fields * later_m.clip(-_CODE_PULL_LIMIT_M, _CODE_PULL_LIMIT_M)).sum(axis=0) / field
    pull_mps = (fields * (rays.rate_mps - main.rate_mps)).sum(axis=0) / field
    # The frequency loop cannot follow a beat of more than some hertz, and averages it away.
    beat_hz = np.abs(rays.rate_mps - main.rate_mps).max(axis=0) / wavelength_m
    return Distortion(
        -20 * np.log10(np.abs(field)),
        main.extra_m + pull_m.real.clip(-_CODE_PULL_LIMIT_M, _CODE_PULL_LIMIT_M),
        main.extra_m + np.angle(field) / math.tau * wavelength_m,
        main.rate_mps + pull_mps.real / (1 + beat_hz**2),
        np.zeros_like(sine),
        main.path,
    )


def _diffracted(
    walls: list[Obstruction], azimuth_deg: Matrix, sine: Matrix, wavelength_m: Vector
) -> _Ray:
    """Bend the direct ray round each wall's nearest edge, taken as a knife edge (ITU-R P.526)."""
    loss_db, extra_m, elevation_rad = np.zeros_like(sine), np.zeros_like(sine), np.arcsin(sine)
    for wall in walls:
        assert wall.distance_m is not None
        inside_deg = _width_deg(wall) / 2 - np.abs(_from_middle_deg(wall, azimuth_deg))
        shadow_rad = math.radians(wall.elevation_deg) - elevation_rad  # negative in the clear
        if _width_deg(wall) < 360:
            shadow_rad = np.minimum(shadow_rad, np.radians(inside_deg) * np.cos(elevation_rad))
        edge_m = wall.distance_m / np.maximum(np.cos(elevation_rad), 0.1)
        fresnel = np.maximum(shadow_rad * np.sqrt(2 * edge_m / wavelength_m), -0.78) - 0.1
        loss_db += np.maximum(6.9 + 20 * np.log10(np.hypot(fresnel, 1) + fresnel), 0.0)
        extra_m += edge_m * (1 - np.cos(np.maximum(shadow_rad, 0.0)))
    return _Ray(10 ** (-loss_db / 20), extra_m, np.zeros_like(sine), np.zeros_like(sine))


def _reflected(
    walls: list[Obstruction], azimuth_deg: Matrix, sine: Matrix, motion: Motion
) -> Iterator[_Ray]:
    """Mirror the sky in each wall, a vertical plane that faces the antenna.

    The plane stands still, which gives a reflection its own Doppler. A rover that has come half
    the distance nearer or gone as much further meets the next facade.
    """
    for number, wall in enumerate(walls, start=1):
        assert wall.distance_m is not None
        middle_deg = wall.azimuth_deg[0] + _width_deg(wall) / 2
        towards = np.array([math.sin(math.radians(middle_deg)), math.cos(math.radians(middle_deg))])
        nearer = (motion.enu_m[:, :2] @ towards / wall.distance_m)[:, None]
        facade = np.round(nearer)
        off_deg = _from_middle_deg(wall, azimuth_deg)
        incidence = -np.cos(np.radians(off_deg)) * np.sqrt(1 - sine**2)
        lit = (incidence > 0) & hidden_by(wall, middle_deg + 180 - off_deg, sine)
        yield _Ray(
            np.where(lit, 10 ** (-wall.reflection_loss_db / 20), 0.0),
            2 * incidence * wall.distance_m * (1 + facade - nearer),
            -2 * incidence * (motion.velocity_enu_mps[:, :2] @ towards)[:, None] * lit,
            number + len(walls) * (facade % 1000) + np.zeros_like(sine),
        )


def _width_deg(wall: Obstruction) -> float:
    left_deg, right_deg = wall.azimuth_deg
    return right_deg - left_deg + 360 * (right_deg < left_deg)


def _from_middle_deg(wall: Obstruction, azimuth_deg: Matrix) -> Matrix:
    return (azimuth_deg - wall.azimuth_deg[0] - _width_deg(wall) / 2 + 180) % 360 - 180
