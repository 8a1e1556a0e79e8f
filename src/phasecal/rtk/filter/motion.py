"""The rover's motion, from Doppler and from the changes of its phases.

A Kalman filter of the displacement since the last epoch, the velocity and the acceleration. White
acceleration and white jerk drive it, and their size is learnt from its innovations.
"""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.information import sweep
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.rtk.observations.differencing import Paired

_DISPLACEMENT, _VELOCITY = 0, 3  # where each begins in the state
_LEAST_NOISE, _MOST_NOISE = 0.2**2, 30.0**2  # m²/s³, and m²/s⁵; a still rover can start at any time
_FIRST_NOISE, _RISE, _FALL = 1.0, 0.3, 0.05
_SURPRISE = 4.0  # an innovation's mean square that shows a manoeuvre; its chance is 0.7 %
_UNKNOWN_SPEED_MPS, _UNKNOWN_ACCELERATION_MPS2 = 100.0, 3.0
_LONGEST_STEP_S = 10.0  # beyond this the last velocity says nothing
_OUTLIER_LIMIT = 4.0
_USABLE_SIGMA_MPS = 1.0
_MARGIN = 4.0  # on a predicted displacement's variance, since manoeuvres have heavy tails
_IGNORANCE = np.repeat((0.0, _UNKNOWN_SPEED_MPS, _UNKNOWN_ACCELERATION_MPS2), 3) ** 2
_NO_DOPPLER = np.zeros(0), np.zeros((0, 0))
_DOPPLER_PRIORS = np.full(4, (10 * _UNKNOWN_SPEED_MPS) ** 2)


class Displacement(NamedTuple):
    xyz_m: Vector
    covariance_m2: Matrix


class Motion:
    def __init__(self) -> None:
        self._noise, self._surprise = _FIRST_NOISE, 1.0
        self._state, self._covariance = np.zeros(9), np.diag(_IGNORANCE)
        self._velocity_variance = math.inf  # over all axes

    @property
    def velocity_mps(self) -> Vector | None:
        is_known = self._velocity_variance < 3 * _USABLE_SIGMA_MPS**2
        return self._state[3:6].copy() if is_known else None

    @property
    def speed_mps(self) -> float:
        """Return the speed that noise cannot explain."""
        speed_mps = math.hypot(*self._state.tolist()[3:6])
        return math.sqrt(max(speed_mps**2 - 3 * self._velocity_variance, 0.0))

    def predict(self, interval_s: float, doppler: Snooped | None) -> Displacement:
        """Return the displacement that the Dopplers and the motion so far suggest."""
        gain = _RISE if self._surprise > 1 else _FALL
        learnt = self._noise * (1 + gain * (min(self._surprise, 30.0) - 1))
        self._noise = min(max(learnt, _LEAST_NOISE), _MOST_NOISE)
        velocity = _NO_DOPPLER if doppler is None else (doppler.estimate, doppler.covariance)
        xyz_m, covariance_m2, self._surprise, self._velocity_variance = _predict(
            self._state, self._covariance, interval_s, self._noise, *velocity
        )
        return Displacement(xyz_m, covariance_m2)

    def update(self, measured: Displacement) -> None:
        surprise, self._velocity_variance = _observe(
            self._state, self._covariance, _DISPLACEMENT, *measured
        )
        self._surprise = max(self._surprise, surprise)


def fit_doppler(paired: Paired, variances_m2ps2: Vector) -> Snooped | None:
    """Fit velocity and clock drift to one Doppler of each satellite, if they bear a check."""
    present, values_mps, variances_m2ps2, design = _doppler_model(
        paired.layout.first_row,
        paired.reception.range_rate_mps,
        variances_m2ps2,
        paired.differences.direction,
    )
    if present < 5:
        return None
    fit = snoop(values_mps, variances_m2ps2, design, _DOPPLER_PRIORS, design[:0], _OUTLIER_LIMIT)
    return None if fit.has_faults and present - np.count_nonzero(fit.faulty_rows) < 5 else fit


@kernel
def _doppler_model(
    rows: Integers, rate_mps: Vector, noise_m2ps2: Vector, direction: Matrix
) -> tuple[int, Vector, Vector, Matrix]:
    values_mps, variances_m2ps2 = np.empty(len(rows)), np.empty(len(rows))
    design, present, drift_mps = np.empty((4, len(rows))), 0, 0.0
    for k, row in enumerate(rows):
        is_present = math.isfinite(rate_mps[row])
        drift_mps, present = drift_mps if present else rate_mps[row], present + is_present
        values_mps[k] = rate_mps[row] - drift_mps
        variances_m2ps2[k], design[3, k] = noise_m2ps2[row] if is_present else np.inf, 1.0
        for axis in range(3):
            design[axis, k] = -direction[row, axis]
    return present, values_mps, variances_m2ps2, design


@kernel
def _predict(
    state: Vector,
    covariance: Matrix,
    dt: float,
    noise: float,
    velocity_mps: Vector,
    of_velocity: Matrix,
) -> tuple[Vector, Matrix, float, float]:
    """Return the fields of Displacement, then what `_observe` does."""
    is_long = abs(dt) > _LONGEST_STEP_S
    if is_long:
        for i in range(9):
            state[i] = 0.0
            for j in range(9):
                covariance[i, j] = _IGNORANCE[i] if i == j and i < 6 else 0.0
    _advance(state, covariance, dt, noise, 0.0 if is_long else noise)
    surprise, variance = _observe(state, covariance, _VELOCITY, velocity_mps, of_velocity)
    xyz_m, covariance_m2 = np.empty(3), np.empty((3, 3))
    for i in range(3):
        xyz_m[i] = state[i]
        for j in range(3):
            covariance_m2[i, j] = _MARGIN * covariance[i, j]
    return xyz_m, covariance_m2, surprise, variance


@kernel
def _advance(
    state: Vector, covariance: Matrix, dt: float, acceleration: float, jerk: float
) -> None:
    step = np.zeros((3, 3))
    step[0, 1], step[0, 2], step[1, 1], step[1, 2], step[2, 2] = dt, dt * dt / 2, 1.0, dt, 1.0
    earlier_state, earlier = state.copy(), covariance.copy()
    for i in range(9):
        state[i] = 0.0
        for k in range(3):
            state[i] += step[i // 3, k] * earlier_state[3 * k + i % 3]
        for j in range(9):
            covariance[i, j] = 0.0
            for k in range(3):
                for m in range(3):
                    share = step[i // 3, k] * step[j // 3, m]
                    covariance[i, j] += share * earlier[3 * k + i % 3, 3 * m + j % 3]
            # White noise that is integrated p and q times gives dt^(p+q+1) / (p! q! (p+q+1)).
            for order, density in ((1, acceleration), (2, jerk)):
                p, q = order - i // 3, order - j // 3
                if i % 3 == j % 3 and p >= 0 and q >= 0:
                    divisor = max(p, 1) * max(q, 1) * (p + q + 1)
                    covariance[i, j] += density * abs(dt) * dt ** (p + q) / divisor


@kernel
def _observe(
    state: Vector, covariance: Matrix, first: int, values: Vector, noise: Matrix
) -> tuple[float, float]:
    """Update three components with the first three values, if there are any.

    Return the innovation's mean square, and the velocity's variance over all axes.
    """
    surprise, joint = 0.0, np.empty((13, 13))
    for inflation in range(2 if len(values) else 0):
        if inflation and surprise <= _SURPRISE:
            break
        scale = surprise if inflation else 1.0
        for i in range(12):
            row = first + i if i < 3 else i - 3
            joint[i, 12] = joint[12, i] = values[i] - state[row] if i < 3 else 0.0
            for j in range(12):
                joint[i, j] = scale * covariance[row, first + j if j < 3 else j - 3]
                joint[i, j] += noise[i, j] if i < 3 and j < 3 else 0.0
        joint[12, 12] = 0.0
        sweep(joint, 3, True)
        surprise = surprise if inflation else -joint[12, 12] / 3
    for i in range(9 if len(values) else 0):
        state[i] -= joint[3 + i, 12]
        for j in range(9):
            covariance[i, j] = (joint[3 + i, 3 + j] + joint[3 + j, 3 + i]) / 2
    return surprise, covariance[3, 3] + covariance[4, 4] + covariance[5, 5]
