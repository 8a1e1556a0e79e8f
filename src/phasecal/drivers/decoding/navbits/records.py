"""From named broadcast parameters to ephemeris records: dates, accuracy, health and sanity."""

import math

from phasecal.drivers.decoding.bits import Values
from phasecal.drivers.decoding.dating import AGREEMENT_NS, is_plausible
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    QZSS,
    is_beidou_geo,
    satellite_of,
    system_of,
)
from phasecal.gnss.time import (
    BEIDOU_FIRST_WEEK,
    BEIDOU_LAG_NS,
    DAY_NS,
    ERA_NS,
    GALILEO_FIRST_WEEK,
    GLONASS_AHEAD_OF_UTC_NS,
    SECOND_NS,
    WEEK_NS,
    from_calendar,
    from_utc,
    nearest,
    to_utc,
)

# The GPS time at which each system's week 0 began.
WEEK_ZERO_NS = {
    GPS: 0,
    QZSS: 0,
    GALILEO: GALILEO_FIRST_WEEK * WEEK_NS,
    BEIDOU: BEIDOU_FIRST_WEEK * WEEK_NS + BEIDOU_LAG_NS,
}
HIGHEST_NUMBER = {GPS: 32, GLONASS: 32, GALILEO: 50, BEIDOU: 63, QZSS: 10}
GLONASS_CHANNELS = range(-7, 14)

# Bounds far beyond any real value, which keep damaged floating-point fields out of the orbit code.
_LIMITS = {
    "sqrt_a": 8192.0,
    "eccentricity": 0.5,
    **dict.fromkeys(("i0", "omega0", "omega", "m0"), 7.0),
    **dict.fromkeys(("crc", "crs"), 4096.0),
    **dict.fromkeys(("cuc", "cus", "cic", "cis", "delta_n", "omega_dot", "i_dot"), 1e-3),
    **dict.fromkeys(("af0", "af1", "af2"), 1.0),
}
_NOMINAL_URA_M = (2.0, 2.8, 4.0, 5.7, 8.0, 11.3, *(2.0**power for power in range(4, 14)))
_FOUR_YEARS_NS = 1461 * DAY_NS
_LEAP_YEAR_START_NS = from_calendar(1996, 1, 1)


def _known_satellite(system: int, number: int) -> int | None:
    return satellite_of(system, number) if 0 < number <= HIGHEST_NUMBER[system] else None


def stated_time_ns(system: int, week: int, second: float) -> int:
    """Return the GPS time of a week and second of the system's own."""
    return WEEK_ZERO_NS[system] + week * WEEK_NS + round(second) * SECOND_NS


def is_near_week_change(second: float) -> bool:
    return not AGREEMENT_NS < second * SECOND_NS < WEEK_NS - AGREEMENT_NS


def toe_of_week_ns(system: int, values: Values, near_ns: int | None) -> int:
    """Date an ephemeris whose week may be that of toe or that of transmission, as in RTCM."""
    toe_ns = stated_time_ns(system, values["week"], values["toe_s"])
    if near_ns is None:
        return toe_ns
    if system in (GPS, QZSS):
        toe_ns = nearest(toe_ns, ERA_NS, near_ns)
    closest_ns = nearest(toe_ns, WEEK_NS, near_ns)
    may_be_other_week = is_near_week_change(values["toe_s"]) and abs(closest_ns - toe_ns) <= WEEK_NS
    return closest_ns if may_be_other_week else toe_ns


def kepler_ephemeris(
    system: int, number: int, values: Values, near_toe_ns: int, sent_ns: int | None = None
) -> KeplerEphemeris | None:
    """Return the record, or None if the values describe no satellite's orbit.

    `toe_s` and `toc_s` count in the system's own week, and `near_toe_ns` says which week that is.
    """
    satellite = _known_satellite(system, number)
    delays_s = values["tgd1"], values.get("tgd2", 0.0)
    is_sound = (
        all(abs(values[name]) <= limit for name, limit in _LIMITS.items())
        and values["sqrt_a"] > 4000
        and values["eccentricity"] >= 0
        and max(values["toe_s"], values["toc_s"]) < WEEK_NS // SECOND_NS
    )
    if satellite is None or not is_sound or not is_plausible(near_toe_ns):
        return None
    toe_ns = nearest(stated_time_ns(system, 0, values["toe_s"]), WEEK_NS, near_toe_ns)
    first_delay_s, second_delay_s = (delay if abs(delay) < 1e-3 else 0.0 for delay in delays_s)
    return KeplerEphemeris(
        satellite=satellite,
        toe_ns=toe_ns,
        toc_ns=nearest(stated_time_ns(system, 0, values["toc_s"]), WEEK_NS, toe_ns),
        **{name: values[name] for name in _LIMITS},
        group_delay_s=(first_delay_s, second_delay_s),
        iode=values["iode"],
        iodc=values["iodc" if "iodc" in values else "iode"],
        health=values["health"] if "health" in values else _galileo_health(values),
        accuracy_m=_sisa_m(values["sisa"]) if system == GALILEO else _ura_m(values["ura"]),
        fit_interval_h=_fit_interval_h(system, values.get("fit_flag")),
        message=_message(satellite, values),
        transmitted_ns=sent_ns,
    )


def _message(satellite: int, values: Values) -> str:
    if system_of(satellite) == GALILEO:
        return "FNAV" if values.get("is_fnav") else "INAV"
    if system_of(satellite) == BEIDOU:
        return "D2" if is_beidou_geo(satellite) else "D1"
    return "LNAV"


def _galileo_health(values: Values) -> int:
    return sum(
        (values.get(f"{signal}_invalid", 0) | values.get(f"{signal}_health", 0) << 1) << shift
        for signal, shift in (("e1", 0), ("e5a", 3), ("e5b", 6))
    )


def _ura_m(index: int) -> float:
    return _NOMINAL_URA_M[min(index, 15)]


def _sisa_m(index: int) -> float:
    if index > 125:
        return -1.0  # no accuracy prediction, as RINEX writes it
    for first, start_cm, step_cm in ((100, 200, 16), (75, 100, 4), (50, 50, 2)):
        if index >= first:
            return (start_cm + (index - first) * step_cm) / 100
    return index / 100


def _fit_interval_h(system: int, flag: int | None) -> float:
    if flag != 0:  # absent, or only known to be longer than usual
        return 0.0
    return {GPS: 4.0, QZSS: 2.0}.get(system, 0.0)


def glonass_times_ns(values: Values, near_ns: int) -> tuple[int, int]:
    """Return the GPS times of tb and tk, which are Moscow times of day."""
    moscow_ns = to_utc(near_ns) + GLONASS_AHEAD_OF_UTC_NS
    tk_ns = (values["tk_hours"] + values["tk_minutes"] + values["tk_seconds"]) * SECOND_NS
    tb_ns = nearest(values["tb_s"] * SECOND_NS, DAY_NS, moscow_ns)
    if 0 < values["day"] <= 1461:
        dated_ns = _LEAP_YEAR_START_NS + (values["day"] - 1) * DAY_NS + values["tb_s"] * SECOND_NS
        dated_ns = nearest(dated_ns, _FOUR_YEARS_NS, moscow_ns)
        # With midnight between tk and tb, senders differ in whose day they number.
        is_midnight = abs(tk_ns - values["tb_s"] * SECOND_NS) > DAY_NS // 2
        if not (is_midnight and abs(dated_ns - tb_ns) <= DAY_NS):
            tb_ns = dated_ns
    tk_ns = nearest(tk_ns, DAY_NS, tb_ns)
    return from_utc(tb_ns - GLONASS_AHEAD_OF_UTC_NS), from_utc(tk_ns - GLONASS_AHEAD_OF_UTC_NS)


def glonass_ephemeris(
    slot: int, channel: int, values: Values, toe_ns: int, sent_ns: int | None
) -> GlonassEphemeris | None:
    """Return the record, or None if the values describe no satellite's orbit."""
    satellite = _known_satellite(GLONASS, slot)
    position_m = values["x"], values["y"], values["z"]
    velocity_mps = values["vx"], values["vy"], values["vz"]
    small = ("ax", "ay", "az", "tau", "gamma")
    is_sound = (
        2e7 < math.hypot(*position_m) < 3e7
        and math.hypot(*velocity_mps) < 1e4
        and all(abs(values[name]) < 1 for name in small)
    )
    if not (satellite and is_sound and channel in GLONASS_CHANNELS and is_plausible(toe_ns)):
        return None
    return GlonassEphemeris(
        satellite=satellite,
        toe_ns=toe_ns,
        channel=channel,
        position_m=position_m,
        velocity_mps=velocity_mps,
        acceleration_mps2=(values["ax"], values["ay"], values["az"]),
        clock_s=-values["tau"],
        clock_drift=values["gamma"],
        group_delay_s=values["delta_tau"] if abs(values["delta_tau"]) < 1e-3 else 0.0,
        health=values["health"],
        age_days=values["age_days"],
        transmitted_ns=sent_ns,
    )
