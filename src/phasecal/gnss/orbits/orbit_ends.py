"""One more node past the end of a tabulated orbit.

A daily SP3 file stops one interval before midnight, and a polynomial carried across that interval
is decimetres off. Here gravity is integrated, and only the small rest is extrapolated.
"""

import numpy as np
from numpy.polynomial import chebyshev

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.corrections.sun_moon import EARTH_GM, MOON_GM, SUN_GM, sun_and_moon_m
from phasecal.gnss.frames import EARTH_ROTATION_RADPS, EQUATOR_RADIUS_M
from phasecal.gnss.time import SECOND_NS
from phasecal.gnss.vectors import length

_J2 = 1.08263e-3
_NODES, _REST_DEGREE = 8, 5  # more of either fares worse when a satellite enters the shadow
_SAMPLES = np.cos(np.linspace(0, np.pi, 21))


def next_positions_m(time_ns: Integers, position_m: Matrix, next_ns: int) -> Matrix:
    """Extrapolate satellites from the last of their shared nodes, which may run backward in time.

    `position_m` is indexed by node, satellite and axis.
    """
    time_ns, position_m = time_ns[-_NODES:], position_m[-_NODES:]
    half_s = (next_ns - time_ns[0]) / SECOND_NS / 2
    nodes = (time_ns - time_ns[0]) / SECOND_NS / half_s - 1  # the new node lies at 1
    inertial_m = _turn(position_m, (nodes - 1) * half_s).reshape(len(nodes), -1)
    rough = chebyshev.chebfit(nodes, inertial_m, len(nodes) - 1)
    path_m = np.asarray(chebyshev.chebval(_SAMPLES, rough), np.float64).T.reshape(
        len(_SAMPLES), -1, 3
    )
    pull = _gravity_mps2(path_m, next_ns, (_SAMPLES - 1) * half_s).reshape(len(_SAMPLES), -1)
    fallen = chebyshev.chebint(chebyshev.chebfit(_SAMPLES, pull, len(_SAMPLES) - 1), 2, scl=half_s)
    rest = chebyshev.chebfit(nodes, inertial_m - chebyshev.chebval(nodes, fallen).T, _REST_DEGREE)
    return np.reshape(chebyshev.chebval(1.0, fallen) + chebyshev.chebval(1.0, rest), (-1, 3))


def _turn(position_m: Matrix, elapsed_s: Vector) -> Matrix:
    """Express earth-fixed positions in the frame as it stood `elapsed_s` earlier."""
    angle = EARTH_ROTATION_RADPS * elapsed_s[:, None]
    turned = (position_m[..., 0] + 1j * position_m[..., 1]) * np.exp(1j * angle)
    return np.stack([turned.real, turned.imag, position_m[..., 2]], axis=-1)


def _gravity_mps2(position_m: Matrix, origin_ns: int, elapsed_s: Vector) -> Matrix:
    radius_m = length(position_m)[..., None]
    flattening = np.array([1, 1, 3]) - 5 * (position_m[..., 2:] / radius_m) ** 2
    oblate = 1 + 1.5 * _J2 * (EQUATOR_RADIUS_M / radius_m) ** 2 * flattening
    pull: Matrix = -EARTH_GM * position_m / radius_m**3 * oblate
    bodies_m = sun_and_moon_m(origin_ns + (elapsed_s * SECOND_NS).astype(np.int64))
    for fixed_m, gm in zip(bodies_m, (SUN_GM, MOON_GM), strict=True):
        body_m = _turn(fixed_m[:, None], elapsed_s)
        apart_m = body_m - position_m
        pull += gm * (apart_m / length(apart_m)[..., None] ** 3)
        pull -= gm * (body_m / length(body_m)[..., None] ** 3)
    return pull
