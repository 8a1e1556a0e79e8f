"""Rough positions of many epochs at once, from ionosphere-free code.

They only say where to linearise, so some tens of metres are good enough.
"""

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.estimation.grouping import padded_members
from phasecal.gnss.frames import EARTH_ROTATION_RADPS
from phasecal.gnss.signals import LIGHT_SPEED_MPS, POSITIONING_SYSTEMS
from phasecal.gnss.vectors import dot, length

_RADIUS_M = (6.34e6, 6.48e6)  # from below the poles to 100 km above the equator
_ZENITH_DELAY_M = 2.3  # of a dry standard atmosphere
_BLUNDER_M = 40.0
_MOST_BLUNDERS = 4
_WORST_DILUTION = 100.0
# Weak pulls keep every epoch solvable: on the step, the clock, and the systems' offsets from it.
_DAMPING = np.diag([1e-9] * 4 + [1e-5] * POSITIONING_SYSTEMS)


def travelled_m(satellite_m: Matrix, receiver_m: Matrix) -> Matrix:
    """Return vectors to satellites, with the earth's turn during the signal's travel."""
    angle = EARTH_ROTATION_RADPS / LIGHT_SPEED_MPS * length(satellite_m - receiver_m)
    turned = (satellite_m[..., 0] + 1j * satellite_m[..., 1]) * np.exp(-1j * angle)
    return np.stack([turned.real, turned.imag, satellite_m[..., 2]], axis=-1) - receiver_m


def code_fixes(
    epoch: Integers, system: Integers, satellite_m: Matrix, code_m: Vector
) -> tuple[Matrix, Mask]:
    """Return for each row, in order of epoch, the antenna position and whether it may be used."""
    rows, present = padded_members(epoch)
    used, count = present.copy(), present.sum(axis=1)
    xyz_m, good = np.zeros((len(rows), 3)), np.zeros(len(rows), dtype=np.bool_)
    open_ = np.flatnonzero(count >= 4)
    for _ in range(_MOST_BLUNDERS + 1):
        if not len(open_):
            break
        here = rows[open_]
        xyz_m[open_], sound, misfit_m = _fit(
            system[here], satellite_m[here], code_m[here], used[open_]
        )
        consistent = misfit_m.max(axis=1) < _BLUNDER_M
        good[open_] = sound & consistent
        # Naming the culprit takes two spare rows.
        retry = ~consistent & (used[open_].sum(axis=1) > 5)
        open_ = open_[retry]
        used[open_, misfit_m[retry].argmax(axis=1)] = False
    return np.repeat(xyz_m, count, axis=0), (good[:, None] & used)[present]


def _fit(
    system: Integers, satellite_m: Matrix, code_m: Matrix, used: Mask
) -> tuple[Matrix, Mask, Matrix]:
    """Return positions, whether each is believable, and the size of the standardised residuals."""
    design = np.ones((*used.shape, len(_DAMPING)))
    design[..., 4:] = system[..., None] == np.arange(POSITIONING_SYSTEMS)
    xyz_m, clock_m = np.zeros((len(used), 3)), np.zeros((len(used), 1))
    for turn in range(7):
        sight_m = travelled_m(satellite_m, xyz_m[:, None])
        range_m = length(sight_m)
        design[..., :3] = -sight_m / range_m[..., None]
        sine = np.ones_like(range_m)
        if turn >= 4:  # elevations mean nothing until the position is roughly right
            sine = np.clip(dot(design[..., :3], xyz_m[:, None]) / -_RADIUS_M[0], 0.05, 1.0)
        scale = used * np.sqrt(sine)
        scaled = design * scale[..., None]
        misfit_m = scale * (code_m - range_m - clock_m - _ZENITH_DELAY_M / sine)
        normal = scaled.mT @ scaled + _DAMPING
        step_m = np.linalg.solve(normal, scaled.mT @ misfit_m[..., None]).astype(np.float64)
        xyz_m, clock_m = np.clip(xyz_m + step_m[:, :3, 0], -1e7, 1e7), clock_m + step_m[:, 3]
    residual_m, cofactor = misfit_m - (scaled @ step_m)[..., 0], np.linalg.inv(normal)
    redundancy = np.maximum(1 - dot(scaled @ cofactor, scaled), 1e-3)
    dilution = np.sqrt(np.abs(np.trace(cofactor[:, :3, :3], axis1=1, axis2=2)))
    radius_m = length(xyz_m)
    sound = (radius_m > _RADIUS_M[0]) & (radius_m < _RADIUS_M[1]) & (dilution < _WORST_DILUTION)
    return (
        xyz_m,
        sound & (length(step_m[:, :3, 0]) < 10.0),
        np.abs(residual_m) / np.sqrt(redundancy),
    )
