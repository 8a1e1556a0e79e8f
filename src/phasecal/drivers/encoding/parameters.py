"""Ephemeris records as the named parameters of the broadcast messages, and those as bits."""

import math
import struct
from bisect import bisect_left
from collections.abc import Mapping

from phasecal.drivers.decoding.bits import Layout, Values
from phasecal.drivers.decoding.navbits.records import WEEK_ZERO_NS
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from phasecal.gnss.signals import BEIDOU, GALILEO, GPS, QZSS, number_of
from phasecal.gnss.time import (
    DAY_NS,
    GLONASS_AHEAD_OF_UTC_NS,
    SECOND_NS,
    WEEK_NS,
    from_calendar,
    to_utc,
)

_ANGLES = ("m0", "omega0", "i0", "omega")
IN_SEMICIRCLES = (*_ANGLES, "delta_n", "omega_dot", "i_dot")
_COPIED = (
    "sqrt_a", "eccentricity", "delta_n", "omega_dot", "i_dot", "cuc", "cus", "crc", "crs", "cic",
    "cis", "af0", "af1", "af2", "health",
)  # fmt: skip
_WRAPPING = (*_ANGLES, "week", "iode", "iodc")
_EXACT = ("toe_s", "toc_s", "tb_s")  # rounding one of these would move the satellite by kilometres
_URA_LIMITS_M = (2.4, 3.4, 4.85, 6.85, 9.65, 13.65, *(24.0 * 2**power for power in range(9)))
_SISA_CM = (*range(50), *range(50, 100, 2), *range(100, 200, 4), *range(200, 601, 16))
_NO_SISA = 255


def system_time(system: int, time_ns: int) -> tuple[int, float]:
    """Return the week and the second of a system's own time scale."""
    week, of_week_ns = divmod(time_ns - WEEK_ZERO_NS[system], WEEK_NS)
    return week, of_week_ns / SECOND_NS


def moscow_time_ns(time_ns: int) -> int:
    return to_utc(time_ns) + GLONASS_AHEAD_OF_UTC_NS


def kepler_values(ephemeris: KeplerEphemeris) -> Values:
    """Return the parameters in radians, with times in the system's scale and the week of toe."""
    system, number = divmod(ephemeris.satellite, 100)
    values: Values = {name: getattr(ephemeris, name) for name in _COPIED}
    values |= {name: math.remainder(getattr(ephemeris, name), math.tau) for name in _ANGLES}
    values["week"], values["toe_s"] = system_time(system, ephemeris.toe_ns)
    values["toc_s"] = system_time(system, ephemeris.toc_ns)[1]
    values["tgd1"], values["tgd2"] = ephemeris.group_delay_s
    values |= {"number": number, "iode": ephemeris.iode, "iodc": ephemeris.iodc}
    values["ura"] = bisect_left(_URA_LIMITS_M, ephemeris.accuracy_m)
    values["fit_flag"] = int(ephemeris.fit_interval_h > (2 if system == QZSS else 4))
    if system in (GPS, QZSS):  # a receiver takes a set only if its three issue numbers agree
        high, low = ephemeris.iodc >> 8 & 3, ephemeris.iode & 0xFF
        values |= dict.fromkeys(("iode", "iode_again", "iodc_low"), low)
        values |= {"iodc_high": high, "iodc": high << 8 | low}
    elif system == BEIDOU:
        values |= {"iode": ephemeris.iode & 31, "iodc": ephemeris.iodc & 31}
    elif system == GALILEO:
        index = bisect_left(_SISA_CM, round(ephemeris.accuracy_m * 100))
        values["sisa"] = index if 0 < index < len(_SISA_CM) else _NO_SISA
        for signal, shift in (("e1", 0), ("e5a", 3), ("e5b", 6)):
            values[f"{signal}_invalid"] = ephemeris.health >> shift & 1
            values[f"{signal}_health"] = ephemeris.health >> shift + 1 & 3
    return values


def glonass_values(ephemeris: GlonassEphemeris, sent_ns: int) -> Values:
    days, tb_ns = divmod(moscow_time_ns(ephemeris.toe_ns) - from_calendar(1996, 1, 1), DAY_NS)
    tk_s = moscow_time_ns(sent_ns) % DAY_NS // SECOND_NS
    vectors = (*ephemeris.position_m, *ephemeris.velocity_mps, *ephemeris.acceleration_mps2)
    return {
        **dict(zip(("x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az"), vectors, strict=True)),
        **dict.fromkeys(("slot", "number"), number_of(ephemeris.satellite)),
        "channel": ephemeris.channel + 7,
        "gamma": ephemeris.clock_drift,
        "tau": -ephemeris.clock_s,
        "delta_tau": ephemeris.group_delay_s,
        "tk_hours": tk_s // 3600 * 3600,
        "tk_minutes": tk_s % 3600 // 60 * 60,
        "tk_seconds": tk_s % 60 // 30 * 30,
        "tb_s": tb_ns / SECOND_NS,
        "day": days % 1461 + 1,
        "health": ephemeris.health & 1,
        "age_days": ephemeris.age_days,
    }


def to_bits(layout: Layout, values: Mapping[str, float]) -> int:
    """Return the message that `layout.read` reads; a value with no room raises OverflowError."""
    message = 0
    for name, shift, mask, sign, _, slope, scale in layout.steps:
        steps = round(values[name] / scale)
        is_magnitude = slope < 0
        lowest, highest = (-sign + is_magnitude, sign - 1) if sign else (0, mask)
        in_range = lowest <= steps <= highest or name in _WRAPPING
        if not in_range or (name in _EXACT and steps * scale != values[name]):
            raise OverflowError(f"its field cannot hold {name} = {values[name]:g}")
        message |= (sign - steps if is_magnitude and steps < 0 else steps & mask) << shift
    return message


def to_struct(byte_order: str, layout: str, values: Mapping[str, float]) -> bytes:
    """Pack by a text such as `week:H 2x toe_s:I`, in which a word without a name is padding."""
    fields = [word.rpartition(":") for word in layout.split()]
    numbers = [
        values[name] if code in "fd" else int(values[name]) for name, _, code in fields if name
    ]
    try:
        return struct.pack(byte_order + "".join(code for _, _, code in fields), *numbers)
    except struct.error as error:
        raise OverflowError(str(error)) from None
