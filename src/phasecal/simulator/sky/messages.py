"""The ephemerides of the built-in satellites: renewed like real ones, and rounded to the steps of
the broadcast messages, so that every wire format carries them without loss."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Triple, Vector
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from phasecal.gnss.frames import EARTH_ROTATION_RADPS
from phasecal.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, QZSS, is_beidou_geo, system_of
from phasecal.gnss.time import BEIDOU_LAG_NS, SECOND_NS, WEEK_NS, from_utc, to_utc
from phasecal.simulator.sky.constellations import GRAVITY_M3PS2, Orbit


class _Renewal(NamedTuple):
    period_s: int
    first_toe_s: int  # after midnight, in the system's own time
    sent_s: int  # from toe to the first transmission


_RENEWALS = {
    GPS: _Renewal(7200, 0, -7182),
    GLONASS: _Renewal(1800, 900, -900),
    GALILEO: _Renewal(600, 0, 665),
    BEIDOU: _Renewal(3600, 0, 0),
    QZSS: _Renewal(3600, 0, -3582),
}


class _Message(NamedTuple):
    """A system's constants, and the steps of the fields in which its message differs."""

    name: str
    gravity_m3ps2: float
    rotation_radps: float
    angle_term_step: float
    radius_term_step_m: float
    clock_step_s: float
    drift_step: float
    delay_step_s: float
    accuracy_m: float
    fit_interval_h: float


_LNAV = _Message(
    "LNAV", 3.986005e14, EARTH_ROTATION_RADPS, 2**-29, 2**-5, 2**-31, 2**-43, 2**-31, 2.0, 4.0
)
_MESSAGES = {
    GPS: _LNAV,
    QZSS: _LNAV._replace(fit_interval_h=2.0),
    GALILEO: _Message(
        "INAV",
        GRAVITY_M3PS2,
        EARTH_ROTATION_RADPS,
        2**-29,
        2**-5,
        2**-34,
        2**-46,
        2**-32,
        3.12,
        0.0,
    ),
    BEIDOU: _Message(
        "D1", GRAVITY_M3PS2, 7.292115e-5, 2**-31, 2**-6, 2**-33, 2**-50, 1e-10, 2.0, 0.0
    ),
}
_RATE_STEP_RADPS = math.pi * 2**-43


def reference_times_ns(system: int, start_ns: int, end_ns: int) -> list[int]:
    """Return the toe of every data set that is on the air between two instants."""
    period_ns, first_toe_ns, sent_ns = (seconds * SECOND_NS for seconds in _RENEWALS[system])
    first, last = (
        (_to_system_time(system, time_ns) - sent_ns - first_toe_ns) // period_ns
        for time_ns in (start_ns, end_ns)
    )
    toes_ns = (count * period_ns + first_toe_ns for count in range(first, last + 1))
    if system == GLONASS:
        return [from_utc(toe_ns) for toe_ns in toes_ns]
    return [toe_ns + BEIDOU_LAG_NS * (system == BEIDOU) for toe_ns in toes_ns]


def kepler_ephemeris(orbit: Orbit, toe_ns: int, clock_s: float, drift: float) -> KeplerEphemeris:
    """Describe an orbit whose angles are those of `toe_ns`."""
    system = system_of(orbit.satellite)
    message, renewal = _MESSAGES[system], _RENEWALS[system]
    geo = is_beidou_geo(orbit.satellite)
    inclination, node, perigee = (
        _tilted(orbit) if geo else (orbit.inclination, orbit.node, orbit.perigee)
    )
    of_week_s = _to_system_time(system, toe_ns) % WEEK_NS / SECOND_NS
    motion = math.sqrt(message.gravity_m3ps2) / orbit.sqrt_a**3
    # BeiDou has an age of data in this place, which stays 1 while uploads are hourly.
    issue = 1 if system == BEIDOU else toe_ns // (renewal.period_s * SECOND_NS) % 128
    delay_steps = orbit.satellite * 7 % 23 - 11
    has_second_delay = system in (GALILEO, BEIDOU)
    return KeplerEphemeris(
        satellite=orbit.satellite,
        toe_ns=toe_ns,
        toc_ns=toe_ns,
        sqrt_a=orbit.sqrt_a,
        eccentricity=_rounded(orbit.eccentricity, 2**-33),
        i0=_angle(inclination),
        omega0=_angle(node + message.rotation_radps * of_week_s),
        omega=_angle(perigee),
        m0=_angle(orbit.anomaly),
        delta_n=_rounded(orbit.anomaly_rate - motion, _RATE_STEP_RADPS),
        omega_dot=_rounded(orbit.node_rate + message.rotation_radps, _RATE_STEP_RADPS),
        i_dot=0.0,
        cuc=0.0,
        cus=_rounded(orbit.cus, message.angle_term_step),
        crc=_rounded(orbit.crc, message.radius_term_step_m),
        crs=0.0,
        cic=0.0,
        cis=0.0,
        af0=_rounded(clock_s, message.clock_step_s),
        af1=_rounded(drift, message.drift_step),
        af2=0.0,
        group_delay_s=(
            delay_steps * message.delay_step_s,
            (delay_steps + 2) * message.delay_step_s if has_second_delay else 0.0,
        ),
        iode=issue,
        iodc=issue,
        accuracy_m=message.accuracy_m,
        fit_interval_h=message.fit_interval_h,
        message="D2" if geo else message.name,
        transmitted_ns=toe_ns + renewal.sent_s * SECOND_NS,
    )


def glonass_ephemeris(
    orbit: Orbit,
    toe_ns: int,
    position_m: Vector,
    velocity_mps: Vector,
    clock_s: float,
    drift: float,
) -> GlonassEphemeris:
    return GlonassEphemeris(
        satellite=orbit.satellite,
        toe_ns=toe_ns,
        channel=orbit.channel,
        position_m=_rounded_triple(position_m, 1000 * 2**-11),
        velocity_mps=_rounded_triple(velocity_mps, 1000 * 2**-20),
        acceleration_mps2=(0.0, 0.0, 0.0),  # no sun or moon pulls at these satellites
        clock_s=_rounded(clock_s, 2**-30),
        clock_drift=_rounded(drift, 2**-40),
        transmitted_ns=toe_ns + _RENEWALS[GLONASS].sent_s * SECOND_NS,
    )


def _to_system_time(system: int, time_ns: int) -> int:
    return to_utc(time_ns) if system == GLONASS else time_ns - BEIDOU_LAG_NS * (system == BEIDOU)


def _tilted(orbit: Orbit) -> Triple:
    """Return inclination, node and perigee in BeiDou's GEO frame, turned 5° about the x axis."""
    sine, cosine = math.sin(math.radians(5)), math.cos(math.radians(5))
    turn = np.array([[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]])
    to_node = np.array([math.cos(orbit.node), math.sin(orbit.node), 0.0])
    lean = math.sin(orbit.inclination)
    normal = turn @ [lean * to_node[1], -lean * to_node[0], math.cos(orbit.inclination)]
    node = math.atan2(normal[0], -normal[1])
    to_new_node, to_old_node = np.array([math.cos(node), math.sin(node), 0.0]), turn @ to_node
    shift = math.atan2(np.cross(to_new_node, to_old_node) @ normal, to_new_node @ to_old_node)
    return math.acos(normal[2]), node, orbit.perigee + shift


def _rounded(value: float, step: float) -> float:
    return round(value / step) * step


def _rounded_triple(values: Vector, step: float) -> Triple:
    x, y, z = (_rounded(float(value), step) for value in values)
    return x, y, z


def _angle(radians: float) -> float:
    """Round to a signed 32-bit count of semicircles."""
    steps = (round(radians / math.pi * 2**31) + 2**31) % 2**32 - 2**31
    return steps * 2**-31 * math.pi
