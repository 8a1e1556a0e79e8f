"""Orbits and clocks from broadcast ephemerides, evaluated for many satellites at once."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Triple, Vector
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
_VELOCITY_STEP_S = 1e-3


def to_row(ephemeris: Ephemeris) -> Vector:
    """Pack an ephemeris for `evaluate`. A row of zeros stands for none."""
    row = np.zeros(ROW_LENGTH)
    e = ephemeris
    if isinstance(e, GlonassEphemeris):
        row[:4] = _STATE_VECTOR, e.clock_s, e.clock_drift, 0.0
        row[5:14] = *e.position_m, *e.velocity_mps, *e.acceleration_mps2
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
    clock, drift, state = np.empty(count), np.empty(count), np.empty(6)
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
            _integrate(row, since_toe_s, state)
        else:
            now, relativity_s = _kepler(row, since_toe_s)
            soon, relativity_soon_s = _kepler(row, since_toe_s + _VELOCITY_STEP_S)
            clock[k] += relativity_s
            drift[k] += (relativity_soon_s - relativity_s) / _VELOCITY_STEP_S
            for axis in range(3):
                state[axis] = now[axis]
                state[3 + axis] = (soon[axis] - now[axis]) / _VELOCITY_STEP_S
        for axis in range(3):
            position[k, axis], velocity[k, axis] = state[axis], state[3 + axis]
    return position, velocity, clock, drift


@kernel
def _kepler(row: Vector, t: float) -> tuple[Triple, float]:
    """IS-GPS-200 tables 20-IV and 30-II. Returns the position and the relativistic clock term."""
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
    u = math.atan2(math.sqrt(1 - e * e) * sin_e, cos_e - e) + row[13]
    sin_2u, cos_2u = math.sin(2 * u), math.cos(2 * u)
    u += row[18] * cos_2u + row[19] * sin_2u
    r = a * (1 - e * cos_e) + row[20] * cos_2u + row[21] * sin_2u
    i = row[14] + row[15] * t + row[22] * cos_2u + row[23] * sin_2u
    node = row[16] + (row[17] - (rotation if row[0] == _KEPLER else 0.0)) * t
    along, across = r * math.cos(u), r * math.sin(u)
    x = along * math.cos(node) - across * math.cos(i) * math.sin(node)
    y = along * math.sin(node) + across * math.cos(i) * math.cos(node)
    z = across * math.sin(i)
    if row[0] == _BEIDOU_GEO:
        sin_tilt, cos_tilt = math.sin(_GEO_TILT_RAD), math.cos(_GEO_TILT_RAD)
        y, z = y * cos_tilt + z * sin_tilt, z * cos_tilt - y * sin_tilt
        sin_turn, cos_turn = math.sin(rotation * t), math.cos(rotation * t)
        x, y = x * cos_turn + y * sin_turn, y * cos_turn - x * sin_turn
    return (x, y, z), -2 * math.sqrt(gravity * row[7]) * e * sin_e / LIGHT_SPEED_MPS**2


@kernel
def _integrate(row: Vector, span_s: float, state: Vector) -> None:
    """Carry a GLONASS state vector over a span with fourth-order Runge-Kutta steps."""
    work = np.empty((3, 6))
    probe, slope, total = work[0], work[1], work[2]
    for axis in range(6):
        state[axis] = row[5 + axis]
    while span_s != 0.0:
        step_s = min(max(span_s, -_GLONASS_STEP_S), _GLONASS_STEP_S)
        span_s -= step_s
        for axis in range(6):
            probe[axis], total[axis] = state[axis], 0.0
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
