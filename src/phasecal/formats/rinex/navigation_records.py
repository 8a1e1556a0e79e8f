"""The numbers of a RINEX navigation record as an ephemeris.

Indices count the record's numbers from the clock bias, three on the first line and four on each
of the others (RINEX 3.05 and 4.02, appendix A). An impossible record raises ValueError.
NaN stands for a number that could not be read.
"""

import math
from collections.abc import Sequence
from typing import Any

from phasecal.gnss import time
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from phasecal.gnss.signals import BEIDOU, GALILEO, GPS, QZSS, is_beidou_geo, system_of

UNKNOWN = 0.9999e9  # what RINEX writes for a transmission time or delay that is not known

# The numbers that a whole record has at least, for each message that is read.
LEGACY_LENGTH, GLONASS_LENGTH = 28, 14
MODERN_LENGTHS = {
    (GPS, "CNAV"): 32, (QZSS, "CNAV"): 32, (GPS, "CNV2"): 36, (QZSS, "CNV2"): 36,
    (BEIDOU, "CNV1"): 36, (BEIDOU, "CNV2"): 36, (BEIDOU, "CNV3"): 32,
}  # fmt: skip
LEGACY_MESSAGES = ("", "LNAV", "INAV", "FNAV", "D1", "D2")

# The numbers without which there is no orbit, clock or health. Any other may be unreadable.
_LEGACY_ESSENTIALS = (0, 1, 2, *range(4, 20), 24)
_MODERN_ESSENTIALS = tuple(range(21))
_GLONASS_ESSENTIALS = (0, 1, *range(3, 14))

_QUARTER_HOUR_NS = 900 * time.SECOND_NS
_GPS_L5_UNHEALTHY = 1


def kepler_ephemeris(
    satellite: int, tag_ns: int, values: Sequence[float], message: str
) -> KeplerEphemeris:
    """`tag_ns` is the record's date as written, in the system's own time."""
    system = system_of(satellite)
    modern_length = MODERN_LENGTHS.get((system, message))
    sent_s = values[(modern_length or LEGACY_LENGTH) - 1]
    health_at = 24 if system != BEIDOU else 28 if message == "CNV3" else 32
    essentials = (*_MODERN_ESSENTIALS, health_at) if modern_length else _LEGACY_ESSENTIALS
    values = _without_gaps(values, essentials)
    if not (4000 < values[10] < 8000 and 0 <= values[8] < 0.9):
        raise ValueError("no such orbit")
    own = (_modern_fields if modern_length else _legacy_fields)(satellite, values, message)
    # Writers disagree on the week, above all at its end, so the clock's date decides it.
    toe_ns = tag_ns if modern_length and system != BEIDOU else _in_week(values[11], tag_ns)
    lag_ns = time.BEIDOU_LAG_NS if system == BEIDOU else 0
    return KeplerEphemeris(
        satellite=satellite, toe_ns=toe_ns + lag_ns, toc_ns=tag_ns + lag_ns,
        af0=values[0], af1=values[1], af2=values[2],
        crs=values[4], delta_n=values[5], m0=values[6],
        cuc=values[7], eccentricity=values[8], cus=values[9], sqrt_a=values[10],
        cic=values[12], omega0=values[13], cis=values[14],
        i0=values[15], crc=values[16], omega=values[17], omega_dot=values[18], i_dot=values[19],
        transmitted_ns=_in_week(sent_s, toe_ns) + lag_ns if abs(sent_s) < 1e7 else None,
        **own,
    )  # fmt: skip


def glonass_ephemeris(satellite: int, tag_ns: int, values: Sequence[float]) -> GlonassEphemeris:
    """`tag_ns` is the record's date as written, in UTC."""
    has_frame_time = abs(values[2]) < 1e7
    values = _without_gaps(values, _GLONASS_ESSENTIALS)
    channel = int(values[10]) - (256 if values[10] > 128 else 0)  # some write the byte unsigned
    if not (-7 <= channel <= 13 and 1e4 < math.hypot(values[3], values[7], values[11]) < 5e4):
        raise ValueError("no such orbit")
    # The epoch is always a quarter of an hour, but some writers miss it by the leap seconds.
    quarter_ns = time.nearest(0, _QUARTER_HOUR_NS, tag_ns)
    utc_ns = quarter_ns if abs(quarter_ns - tag_ns) <= 30 * time.SECOND_NS else tag_ns
    sent_ns = time.nearest(round(values[2] * time.SECOND_NS), time.DAY_NS, utc_ns)
    return GlonassEphemeris(
        satellite=satellite,
        toe_ns=time.from_utc(utc_ns),
        channel=channel,
        position_m=(values[3] * 1e3, values[7] * 1e3, values[11] * 1e3),
        velocity_mps=(values[4] * 1e3, values[8] * 1e3, values[12] * 1e3),
        acceleration_mps2=(values[5] * 1e3, values[9] * 1e3, values[13] * 1e3),
        clock_s=values[0],
        clock_drift=values[1],
        group_delay_s=values[16] if abs(values[16]) < 1 else 0.0,
        health=_whole(values[6]),
        age_days=_whole(values[14]),
        transmitted_ns=time.from_utc(sent_ns) if has_frame_time else None,
    )


def _legacy_fields(satellite: int, values: Sequence[float], message: str) -> dict[str, Any]:
    system, iode = system_of(satellite), _whole(values[3])
    fields: dict[str, Any] = {"iode": iode, "accuracy_m": values[23], "health": _whole(values[24])}
    if system == GALILEO:
        source = _whole(values[20])  # bit 1: from F/NAV; bits 8 and 9: clock for E5a or E5b
        is_fnav = source & 0x100 if source & 0x300 in (0x100, 0x200) else source & 7 == 2
        fields.update(iodc=iode, message=message or ("FNAV" if is_fnav else "INAV"))
        fields.update(group_delay_s=(values[25], values[26]))
    elif system == BEIDOU:
        fields.update(iodc=_whole(values[28]), group_delay_s=(values[25], values[26]))
        fields.update(message=message or ("D2" if is_beidou_geo(satellite) else "D1"))
    else:
        fit_h = values[28] if 2 <= values[28] < 200 else 0.0  # else a flag, or not known
        if system == QZSS and not fit_h:
            fit_h = 4.0 if values[28] == 1 else 2.0
        fields.update(iodc=_whole(values[26]), group_delay_s=(values[25], 0.0))
        fields.update(fit_interval_h=fit_h, message="LNAV")
    return fields


def _modern_fields(satellite: int, values: Sequence[float], message: str) -> dict[str, Any]:
    fields: dict[str, Any] = {"message": message, "a_dot": values[3], "delta_n_dot": values[20]}
    if system_of(satellite) != BEIDOU:
        health = _whole(values[24])
        if system_of(satellite) == GPS and message == "CNAV":
            health &= ~_GPS_L5_UNHEALTHY  # set on sound satellites while L5 is pre-operational
        index = min(values[23], 15.0)  # IS-GPS-200, 30.3.3.1.1.4
        fields.update(accuracy_m=2 ** (1 + index / 2) if index <= 6 else 2 ** (index - 2))
        fields.update(health=health, group_delay_s=(values[25], 0.0))
    elif message == "CNV3":
        fields.update(health=_whole(values[28]), group_delay_s=(values[30], 0.0))
    else:
        fields.update(health=_whole(values[32]), group_delay_s=(values[29], values[30]))
        fields.update(iodc=_whole(values[34]), iode=_whole(values[38]))
    return fields


def _without_gaps(values: Sequence[float], essentials: Sequence[int]) -> Sequence[float]:
    if not math.isnan(sum(values)):
        return values
    if any(math.isnan(values[index]) for index in essentials):
        raise ValueError("unreadable")
    return [0.0 if math.isnan(value) else value for value in values]


def _in_week(second_of_week: float, near_ns: int) -> int:
    return time.nearest(round(second_of_week * time.SECOND_NS), time.WEEK_NS, near_ns)


def _whole(value: float) -> int:
    if not abs(value) < 2**31:
        raise ValueError("out of range")
    return int(value)
