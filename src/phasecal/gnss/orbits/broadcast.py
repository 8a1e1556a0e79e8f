"""Orbits and clocks from broadcast ephemerides, evaluated for many satellites at once."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import kernel
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris
from phasecal.gnss.frames import EARTH_ROTATION_RADPS
from phasecal.gnss.signals import BEIDOU, GALILEO, LIGHT_SPEED_MPS, is_beidou_geo, system_of
from phasecal.gnss.time import BEIDOU_LAG_NS, SECOND_NS, WEEK_NS

ROW_LENGTH = 24
_ABSENT, _KEPLER, _BEIDOU_GEO, _STATE_VECTOR = 0.0, 1.0, 2.0, 3.0

# Gravity constant and rotation rate, as each system's interface document gives them.
_GPS_CONSTANTS = (3.986005e14, EARTH_ROTATION_RADPS)
_CONSTANTS = {
    GALILEO: (3.986004418e14, EARTH_ROTATION_RADPS),
    BEIDOU: (3.986004418e14, 7.292115e-5),
}
_PZ90_GRAVITY, _PZ90_ROTATION, _PZ90_RADIUS_M = 3.986004418e14, 7.292115e-5, 6_378_136.0
_PZ90_J2 = 1.08262575e-3
_GLONASS_STEP_S = 60.0
_GEO_TILT_RAD = math.radians(-5.0)
_REACHED = 14  # in a GLONASS row: the time of the last whole step taken, and then its state


def to_row(ephemeris: Ephemeris) -> Vector:
    """Pack an ephemeris for `evaluate`. A row of zeros stands for none."""
    row = np.zeros(ROW_LENGTH)
    e = ephemeris
    if isinstance(e, GlonassEphemeris):
        row[:4] = _STATE_VECTOR, e.clock_s, e.clock_drift, 0.0
        row[5:14] = *e.position_m, *e.velocity_mps, *e.acceleration_mps2
        row[_REACHED + 1 : _REACHED + 7] = row[5:11]
        return row
    system = system_of(e.satellite)
    gravity, rotation = _CONSTANTS.get(system, _GPS_CONSTANTS)
    toe_of_week_s = (e.toe_ns - (BEIDOU_LAG_NS if system == BEIDOU else 0)) % WEEK_NS / SECOND_NS
    # The CNAV messages of geostationary satellites use the ordinary frame.
    tilted = is_beidou_geo(e.satellite) and not e.message.startswith("CNV")
    row[:] = (
        _BEIDOU_GEO if tilted else _KEPLER, e.af0, e.af1, e.af2, (e.toe_ns - e.toc_ns) / SECOND_NS,
        gravity, rotation, e.sqrt_a * e.sqrt_a, e.a_dot, e.eccentricity, e.m0, e.delta_n,
        e.delta_n_dot, e.omega, e.i0, e.i_dot, e.omega0 - rotation * toe_of_week_s, e.omega_dot,
        e.cuc, e.cus, e.crc, e.crs, e.cic, e.cis,
    )  # fmt: skip
    return row


@kernel
def evaluate(
    table: Matrix,
    toe_ns: NDArray[np.int64],
    rows: NDArray[np.int16],
    time_ns: int,
    offset_s: Vector,
) -> tuple[Matrix, Matrix, Vector, Vector]:
    """Return position, velocity, clock and drift for the given rows of a table."""
    count = len(rows)
    position, velocity = np.empty((count, 3)), np.empty((count, 3))
    clock, drift, state, work = np.empty(count), np.empty(count), np.empty(6), np.empty((3, 6))
    for k in range(count):
        row = table[rows[k]]
        since_toe_s = (time_ns - toe_ns[rows[k]]) * 1e-9 + offset_s[k]
        since_toc_s = since_toe_s + row[4]
        clock[k] = row[1] + (row[2] + row[3] * since_toc_s) * since_toc_s
        drift[k] = row[2] + 2 * row[3] * since_toc_s
        if row[0] == _ABSENT or not abs(since_toe_s) < 1e7:
            clock[k] = drift[k] = np.nan
            for axis in range(6):
                state[axis] = np.nan
        elif row[0] == _STATE_VECTOR:
            _integrate(row, since_toe_s, state, work)
        else:
            relativity_s, relativity_rate = _kepler(row, since_toe_s, state)
            clock[k] += relativity_s
            drift[k] += relativity_rate
        for axis in range(3):
            position[k, axis], velocity[k, axis] = state[axis], state[3 + axis]
    return position, velocity, clock, drift


@kernel
def _kepler(row: Vector, t: float, state: Vector) -> tuple[float, float]:
    """IS-GPS-200 tables 20-IV and 30-II. Returns the relativistic clock term and its rate."""
    gravity, rotation, e = row[5], row[6], row[9]
    a = row[7] + row[8] * t
    motion = math.sqrt(gravity / (row[7] * row[7] * row[7])) + row[11] + 0.5 * row[12] * t
    mean = anomaly = row[10] + motion * t
    for _ in range(20):
        step = (anomaly - e * math.sin(anomaly) - mean) / (1 - e * math.cos(anomaly))
        anomaly -= step
        if abs(step) < 1e-9:  # Newton's next step would be below 1e-18
            break
    sin_e, cos_e = math.sin(anomaly), math.cos(anomaly)
    nearness, roundness = 1 - e * cos_e, math.sqrt(1 - e * e)
    anomaly_rate = (motion + 0.5 * row[12] * t) / nearness
    u, u_rate = (
        math.atan2(roundness * sin_e, cos_e - e) + row[13],
        anomaly_rate * roundness / nearness,
    )
    sin_2u, cos_2u = math.sin(2 * u), math.cos(2 * u)
    sin_2u_rate, cos_2u_rate = 2 * u_rate * cos_2u, -2 * u_rate * sin_2u
    u += row[18] * cos_2u + row[19] * sin_2u
    u_rate += row[18] * cos_2u_rate + row[19] * sin_2u_rate
    r = a * nearness + row[20] * cos_2u + row[21] * sin_2u
    r_rate = row[8] * nearness + a * e * sin_e * anomaly_rate
    r_rate += row[20] * cos_2u_rate + row[21] * sin_2u_rate
    i = row[14] + row[15] * t + row[22] * cos_2u + row[23] * sin_2u
    i_rate = row[15] + row[22] * cos_2u_rate + row[23] * sin_2u_rate

    # From the orbit's plane, about the line of nodes and then about the pole.
    x, y, vx, vy = _turned(r, 0.0, r_rate, 0.0, u, u_rate)
    y, z, vy, vz = _turned(y, 0.0, vy, 0.0, i, i_rate)
    node_rate = row[17] - (rotation if row[0] == _KEPLER else 0.0)
    x, y, vx, vy = _turned(x, y, vx, vy, row[16] + node_rate * t, node_rate)
    if row[0] == _BEIDOU_GEO:
        y, z, vy, vz = _turned(y, z, vy, vz, -_GEO_TILT_RAD, 0.0)
        x, y, vx, vy = _turned(x, y, vx, vy, -rotation * t, -rotation)
    for axis, value in enumerate((x, y, z, vx, vy, vz)):
        state[axis] = value
    relativity_s = -2 * math.sqrt(gravity * row[7]) * e / LIGHT_SPEED_MPS**2
    return relativity_s * sin_e, relativity_s * cos_e * anomaly_rate


@kernel
def _turned(
    x: float, y: float, vx: float, vy: float, angle_rad: float, rate_radps: float
) -> tuple[float, float, float, float]:
    """Return a point of a plane and its velocity, turned anticlockwise by a changing angle."""
    sine, cosine = math.sin(angle_rad), math.cos(angle_rad)
    x, y = x * cosine - y * sine, x * sine + y * cosine
    return x, y, vx * cosine - vy * sine - rate_radps * y, vx * sine + vy * cosine + rate_radps * x


@kernel
def _integrate(row: Vector, span_s: float, state: Vector, work: Matrix) -> None:
    """Carry a GLONASS state vector over a span with fourth-order Runge-Kutta steps.

    The row keeps the end of the last whole step, from which the next epoch can go on.
    """
    goes_on = 0 <= row[_REACHED] <= span_s or span_s <= row[_REACHED] <= 0
    reached_s, first = (row[_REACHED], _REACHED + 1) if goes_on else (0.0, 5)
    probe, slope, total = work[0], work[1], work[2]
    for axis in range(6):
        state[axis] = row[first + axis]
    is_whole = True
    while is_whole:
        row[_REACHED] = reached_s
        for axis in range(6):
            row[_REACHED + 1 + axis] = probe[axis] = state[axis]
            total[axis] = 0.0
        is_whole = abs(span_s - reached_s) >= _GLONASS_STEP_S
        step_s = math.copysign(_GLONASS_STEP_S, span_s) if is_whole else span_s - reached_s
        reached_s += step_s
        for stage in range(4):
            x, y, z = probe[0], probe[1], probe[2]
            r2 = x * x + y * y + z * z
            central = -_PZ90_GRAVITY / (r2 * math.sqrt(r2))
            oblate = 1.5 * _PZ90_J2 * central * _PZ90_RADIUS_M**2 / r2
            pull = central + oblate * (1 - 5 * z * z / r2)
            slope[0], slope[1], slope[2] = probe[3], probe[4], probe[5]
            slope[3] = (pull + _PZ90_ROTATION**2) * x + 2 * _PZ90_ROTATION * probe[4] + row[11]
            slope[4] = (pull + _PZ90_ROTATION**2) * y - 2 * _PZ90_ROTATION * probe[3] + row[12]
            slope[5] = (pull + 2 * oblate) * z + row[13]
            for axis in range(6):
                total[axis] += slope[axis] * (2.0 if 0 < stage < 3 else 1.0)
                probe[axis] = state[axis] + slope[axis] * step_s * (0.5 if stage < 2 else 1.0)
        for axis in range(6):
            state[axis] += total[axis] * step_s / 6
