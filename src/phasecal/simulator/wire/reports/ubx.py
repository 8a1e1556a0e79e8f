"""The UBX messages of class NAV, laid out as in the ZED-F9P interface description."""

import math
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phasecal.drivers.encoding.encoder import Message, week_and_ms
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import number_of, system_of
from phasecal.gnss.time import to_calendar, to_utc
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.ubx import GNSS_IDS, frame

_CARRIER_SOLUTIONS = {"float": 1, "fixed": 2}
_NO_FIX, _FIX_3D, _TIME_ONLY = 0, 3, 5
_SPEED_SIGMA_MPS = 0.02
_UNKNOWN_ACCURACY = 0xFFFF_FFFF
_AGE_LIMITS_S = (1, 2, 5, 10, 15, 20, 30, 45, 60, 90, 120)  # the classes of lastCorrectionAge


def _tow(report: PositionReport) -> int:
    return week_and_ms(report.time_ns)[1]


def _fix_type(report: PositionReport) -> int:
    return _TIME_ONLY if report.is_stationed else _FIX_3D if report.has_fix else _NO_FIX


def _fix_flags(report: PositionReport) -> int:
    """gnssFixOK and diffSoln."""
    return report.has_fix | (report.reference is not None) << 1


def _carrier(report: PositionReport) -> int:
    return _CARRIER_SOLUTIONS.get(report.status, 0)


def _steps(report: PositionReport, step: float, *values: float) -> list[int]:
    return [round(value / step) if report.has_fix else 0 for value in values]


def _accuracies(report: PositionReport, step_m: float, *sigmas_m: float) -> list[int]:
    return [round(each / step_m) if report.has_fix else _UNKNOWN_ACCURACY for each in sigmas_m]


def _place(report: PositionReport, degree_step: float, metre_step: float) -> list[int]:
    """Longitude, latitude, and the heights above the ellipsoid and above the sea."""
    latitude, longitude, height_m = report.geodetic
    return [
        *_steps(report, degree_step, math.degrees(longitude), math.degrees(latitude)),
        *_steps(report, metre_step, height_m, height_m - report.geoid_separation_m),
    ]


def _place_accuracies(report: PositionReport, step_m: float) -> list[int]:
    return _accuracies(report, step_m, report.horizontal_sigma_m, report.sigma_enu_m[2])


def split_precise(values: list[int], ratio: int = 100) -> list[int]:
    """Return the coarse parts of high-precision values, then their remainders of like sign."""
    coarse = [int(math.copysign(abs(value) // ratio, value)) for value in values]
    return [*coarse, *(value - ratio * part for value, part in zip(values, coarse, strict=True))]


def _motion(report: PositionReport, step_mps: float) -> list[int]:
    east, north, up = report.velocity_enu_mps
    return _steps(report, step_mps, north, east, -up)


def _course(report: PositionReport) -> tuple[int, int]:
    """The heading of motion and its accuracy, in steps of 1e-5 degree."""
    if report.course_deg is None or not report.has_fix:
        return 0, 18_000_000
    sigma_deg = math.degrees(_SPEED_SIGMA_MPS / report.speed_mps)
    return round(report.course_deg * 1e5), round(sigma_deg * 1e5)


def _utc(report: PositionReport) -> tuple[list[int], int]:
    """Year to second, and the nanoseconds."""
    *date, second = to_calendar(to_utc(report.time_ns))
    return [*map(int, date), int(second)], round(second % 1 * 1000) * 1_000_000


def _pvt(report: PositionReport) -> bytes:
    (date, nanosecond), (course, course_sigma), base = (
        _utc(report),
        _course(report),
        report.reference,
    )
    age_class = 1 + sum(base.age_s >= limit_s for limit_s in _AGE_LIMITS_S) if base else 0
    return struct.pack(
        "<IH6BIi4B4i2I5i2IHH12x",
        *(_tow(report), *date, 0x37, 20, nanosecond, _fix_type(report)),
        *(_fix_flags(report) | _carrier(report) << 6, 0xE0, len(report.used)),
        *_place(report, 1e-7, 1e-3),
        *_place_accuracies(report, 1e-3),
        *_motion(report, 1e-3),
        *_steps(report, 1e-3, report.speed_mps),
        *(course, round(_SPEED_SIGMA_MPS * 1000), course_sigma),
        *(round(report.dilution.position * 100), (not report.has_fix) | age_class << 1),
    )


def _posllh(report: PositionReport) -> bytes:
    values = *_place(report, 1e-7, 1e-3), *_place_accuracies(report, 1e-3)
    return struct.pack("<I4i2I", _tow(report), *values)


def _hpposllh(report: PositionReport) -> bytes:
    fine = _place(report, 1e-9, 1e-4)
    angles, heights = split_precise(fine[:2]), split_precise(fine[2:], 10)
    values = *angles[:2], *heights[:2], *angles[2:], *heights[2:], *_place_accuracies(report, 1e-4)
    return struct.pack("<3xBI4i4b2I", not report.has_fix, _tow(report), *values)


def _posecef(report: PositionReport) -> bytes:
    accuracy = _accuracies(report, 0.01, math.hypot(*report.sigma_enu_m))
    return struct.pack("<I3iI", _tow(report), *_steps(report, 0.01, *report.xyz_m), *accuracy)


def _hpposecef(report: PositionReport) -> bytes:
    place = split_precise(_steps(report, 1e-4, *report.xyz_m))
    accuracy = _accuracies(report, 1e-4, math.hypot(*report.sigma_enu_m))
    return struct.pack("<4xI3i3bBI", _tow(report), *place, not report.has_fix, *accuracy)


def _velecef(report: PositionReport) -> bytes:
    velocity = _steps(report, 0.01, *np.array(report.velocity_enu_mps) @ enu_axes(report.xyz_m))
    return struct.pack("<I3iI", _tow(report), *velocity, round(_SPEED_SIGMA_MPS * 100))


def _velned(report: PositionReport) -> bytes:
    speeds = _steps(report, 0.01, math.hypot(*report.velocity_enu_mps), report.speed_mps)
    course, course_sigma = _course(report)
    values = *_motion(report, 0.01), *speeds, course, round(_SPEED_SIGMA_MPS * 100), course_sigma
    return struct.pack("<I3i2Ii2I", _tow(report), *values)


def _status(report: PositionReport) -> bytes:
    flags = _fix_flags(report) | 0x0C, (report.reference is not None) * 3, _carrier(report) << 6
    return struct.pack("<I4B8x", _tow(report), _fix_type(report), *flags)


def _dop(report: PositionReport) -> bytes:
    dop = report.dilution
    geometric = min(math.hypot(dop.position, dop.time), 99.99)
    values = geometric, dop.position, dop.time, dop.vertical, dop.horizontal, dop.north, dop.east
    return struct.pack("<I7H", _tow(report), *(round(100 * each) for each in values))


def _timeutc(report: PositionReport) -> bytes:
    date, nanosecond = _utc(report)
    return struct.pack("<IIiH6B", _tow(report), 20, nanosecond, *date, 0x37)


def _sat(report: PositionReport) -> bytes:
    payload = struct.pack("<IBB2x", _tow(report), 1, len(report.in_view))
    for each in report.in_view:
        # Code and carrier locked, healthy, and with an ephemeris; then the RTCM corrections.
        flags = 0x1917 | each.is_used << 3 | each.is_corrected * 0x32_0040
        payload += struct.pack(
            "<3Bbh2xI",
            *(GNSS_IDS[system_of(each.satellite)], number_of(each.satellite)),
            *(round(max(each.cn0_dbhz.values())), round(each.elevation_deg)),
            *(round(each.azimuth_deg) % 360, flags),
        )
    return payload


def _relposned(report: PositionReport, version: int = 1) -> bytes:
    base, (east_m, north_m, up_m) = report.reference, report.baseline_enu_m.tolist()
    length_m, level_m = math.hypot(east_m, north_m, up_m), math.hypot(east_m, north_m)
    parts = split_precise([round(each * 1e4) for each in (north_m, east_m, -up_m, length_m)])
    east, north, up = (round(sigma_m * 1e4) if base else 0 for sigma_m in report.sigma_enu_m)
    flags = _fix_flags(report) | (base is not None) << 2 | _carrier(report) << 3
    head = struct.pack("<BxHI", version, base.station_id if base else 0, _tow(report))
    if version == 0:
        return head + struct.pack("<3i3bx4I", *parts[:3], *parts[4:7], north, east, up, flags)
    heading = round(math.degrees(math.atan2(east_m, north_m)) % 360 * 1e5)
    heading_sigma = round(math.degrees(math.atan2(east * 1e-4, level_m)) * 1e5)
    return head + struct.pack(
        "<5i4x4b5I4xI",
        *(*parts[:4], heading, *parts[4:], north, east, up, east, heading_sigma),
        flags | (level_m > 3e-4 * east > 0) << 8,
    )


class _Layout(NamedTuple):
    identity: bytes
    first_generation: int
    payload: Callable[[PositionReport], bytes]


LAYOUTS = {
    "NAV-PVT": _Layout(b"\x01\x07", 8, _pvt),
    "NAV-STATUS": _Layout(b"\x01\x03", 6, _status),
    "NAV-POSECEF": _Layout(b"\x01\x01", 6, _posecef),
    "NAV-POSLLH": _Layout(b"\x01\x02", 6, _posllh),
    "NAV-DOP": _Layout(b"\x01\x04", 6, _dop),
    "NAV-VELECEF": _Layout(b"\x01\x11", 6, _velecef),
    "NAV-VELNED": _Layout(b"\x01\x12", 6, _velned),
    "NAV-HPPOSECEF": _Layout(b"\x01\x13", 8, _hpposecef),
    "NAV-HPPOSLLH": _Layout(b"\x01\x14", 8, _hpposllh),
    "NAV-RELPOSNED": _Layout(b"\x01\x3c", 8, _relposned),
    "NAV-SAT": _Layout(b"\x01\x35", 8, _sat),
    "NAV-TIMEUTC": _Layout(b"\x01\x21", 6, _timeutc),
    "NAV-EOE": _Layout(b"\x01\x61", 8, lambda report: _tow(report).to_bytes(4, "little")),
}


def nav_messages(report: PositionReport, wanted: set[str], generation: int) -> list[Message]:
    def payload(name: str) -> bytes:
        is_short = name == "NAV-RELPOSNED" and generation == 8
        return _relposned(report, version=0) if is_short else LAYOUTS[name].payload(report)

    return [
        Message(name, frame(layout.identity, payload(name)))
        for name, layout in LAYOUTS.items()
        if name in wanted and generation >= layout.first_generation
    ]
