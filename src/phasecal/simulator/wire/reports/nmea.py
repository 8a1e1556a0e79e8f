"""NMEA 4.11 as a multi-system receiver sends it, with the seven decimals that RTK needs."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby

from phasecal.drivers.encoding.encoder import Message
from phasecal.formats.solutions.nmea import (
    GGA_QUALITY,
    KNOT_MPS,
    RMC_MODE,
    angle_fields,
    framed,
    utc_fields,
)
from phasecal.gnss.signals import GLONASS, number_of, signal_name, system_of
from phasecal.gnss.time import to_calendar, to_utc
from phasecal.simulator.wire.reports.report import PositionReport

_TALKERS = ("GP", "GL", "GA", "GB", "GQ")  # by system, whose ID in GSA is one more
_SIGNAL_IDS = {
    "G1": 1, "G2": 6, "G5": 8, "R1": 1, "R2": 3, "E1": 7, "E5": 1, "E6": 5, "E7": 2, "E8": 3,
    "C1": 3, "C2": 1, "C5": 5, "C6": 8, "C7": 11, "J1": 1, "J2": 6, "J5": 8, "J6": 9,
}  # fmt: skip
_GSA_SLOTS, _GSV_SLOTS = 12, 4


def nmea_messages(report: PositionReport, wanted: set[str]) -> list[Message]:
    return [
        Message(name, framed(body))
        for name, bodies in SENTENCES.items()
        if name in wanted
        for body in bodies(report)
    ]


def _rmc(report: PositionReport) -> Iterator[str]:
    motion = f"{report.speed_mps / KNOT_MPS:.3f},{_course(report)}" if report.has_fix else ","
    yield (
        f"GNRMC,{_clock(report)},{'VA'[report.has_fix]},{_place(report)},{motion},"
        f"{utc_fields(report.time_ns)[1]},,,{RMC_MODE[report.status]},V"
    )


def _vtg(report: PositionReport) -> Iterator[str]:
    speeds = f"{report.speed_mps / KNOT_MPS:.3f},N,{report.speed_mps * 3.6:.3f},K"
    motion = f"{_course(report)},T,,M,{speeds}" if report.has_fix else ",,,,,,,"
    yield f"GNVTG,{motion},{_basic_mode(report)}"


def _gga(report: PositionReport) -> Iterator[str]:
    separation_m, base = report.geoid_separation_m, report.reference
    heights = f"{report.geodetic[2] - separation_m:.3f},M,{separation_m:.3f},M"
    yield (
        f"GNGGA,{_clock(report)},{_place(report)},{GGA_QUALITY[report.status]},"
        f"{min(len(report.used), _GSA_SLOTS):02d},{report.dilution.horizontal:.2f},"
        f"{heights if report.has_fix else ',,,'},"
        + (f"{base.age_s:.1f},{base.station_id:04d}" if base else ",")
    )


def _gsa(report: PositionReport) -> Iterator[str]:
    dop = report.dilution
    by_system = {system: list(group) for system, group in groupby(report.used, system_of)}
    for system, satellites in (by_system or {0: []}).items():
        slots = [*map(_satellite_number, satellites), *[""] * _GSA_SLOTS][:_GSA_SLOTS]
        yield (
            f"GNGSA,A,{3 if report.has_fix else 1},{','.join(slots)},"
            f"{dop.position:.2f},{dop.horizontal:.2f},{dop.vertical:.2f},{system + 1}"
        )


def _gsv(report: PositionReport) -> Iterator[str]:
    groups: dict[tuple[int, int], list[str]] = {}
    for each in report.in_view:
        by_id = {_SIGNAL_IDS.get(signal_name(s)[:2]): cn0 for s, cn0 in each.cn0_dbhz.items()}
        for signal_id, cn0_dbhz in by_id.items():
            if signal_id is not None:
                groups.setdefault((system_of(each.satellite), signal_id), []).append(
                    f"{_satellite_number(each.satellite)},{max(each.elevation_deg, 0):02.0f},"
                    f"{round(each.azimuth_deg) % 360:03d},{cn0_dbhz:02.0f}"
                )
    for (system, signal_id), entries in groups.items():
        starts = range(0, len(entries), _GSV_SLOTS)
        for number, start in enumerate(starts, start=1):
            head = f"{_TALKERS[system]}GSV,{len(starts)},{number},{len(entries):02d}"
            yield ",".join([head, *entries[start : start + _GSV_SLOTS], f"{signal_id:X}"])


def _gll(report: PositionReport) -> Iterator[str]:
    yield f"GNGLL,{_place(report)},{_clock(report)},{'VA'[report.has_fix]},{_basic_mode(report)}"


def _gst(report: PositionReport) -> Iterator[str]:
    east_m, north_m, up_m = report.sigma_enu_m
    errors = f"{north_m:.3f},{east_m:.3f},0.0,{north_m:.3f},{east_m:.3f},{up_m:.3f}"
    yield f"GNGST,{_clock(report)},,{errors if report.has_fix else ',,,,,'}"


def _zda(report: PositionReport) -> Iterator[str]:
    year, month, day, *_ = to_calendar(to_utc(report.time_ns))
    yield f"GNZDA,{_clock(report)},{day:02d},{month:02d},{year},00,00"


# In the order of a u-blox.
SENTENCES: dict[str, Callable[[PositionReport], Iterator[str]]] = {
    "RMC": _rmc, "VTG": _vtg, "GGA": _gga, "GSA": _gsa, "GSV": _gsv, "GLL": _gll, "GST": _gst,
    "ZDA": _zda,
}  # fmt: skip


def _basic_mode(report: PositionReport) -> str:
    return "D" if report.reference else RMC_MODE[report.status]


def _course(report: PositionReport) -> str:
    return "" if report.course_deg is None else f"{round(report.course_deg, 2) % 360:.2f}"


def _clock(report: PositionReport) -> str:
    return utc_fields(report.time_ns)[0]


def _satellite_number(satellite: int) -> str:
    return f"{number_of(satellite) + 64 * (system_of(satellite) == GLONASS):02d}"


def _place(report: PositionReport) -> str:
    if not report.has_fix:
        return ",,,"
    latitude_deg, longitude_deg = map(math.degrees, report.geodetic[:2])
    return f"{angle_fields(latitude_deg, 2, 'NS')},{angle_fields(longitude_deg, 3, 'EW')}"
