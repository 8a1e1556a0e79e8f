"""Trimble's GSOF records of a position: 1 to 3, velocity (8), DOP (9) and sigmas (12)."""

import math
import struct

from phasecal.drivers.encoding.encoder import Message, week_and_ms
from phasecal.drivers.trimble.packets import GSOF, packet
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.trimble import STATUS

RECORDS = {f"GSOF {number}": number for number in (1, 2, 3, 8, 9, 12)}
_THREE_DIMENSIONS, _NO_POSITION = 0x3F, 0x10  # position flags 1
_METHODS = {"float": 0b011, "fixed": 0b111}  # position flags 2: differential, phase, integer


def gsof_messages(report: PositionReport, wanted: set[str], transmission: int) -> list[Message]:
    """Return one packet with all the records that are due."""
    bodies = [(number, _body(number, report)) for name, number in RECORDS.items() if name in wanted]
    records = b"".join(bytes((number, len(body))) + body for number, body in bodies)
    data = packet(GSOF, bytes((transmission % 256, 0, 0)) + records, STATUS)
    return [Message("GSOF", data)] if records else []


def _body(number: int, report: PositionReport) -> bytes:
    if number == 1:
        week, millisecond = week_and_ms(report.time_ns)
        flags = _THREE_DIMENSIONS if report.has_fix else _NO_POSITION
        method = _METHODS.get(report.status, 0)
        return struct.pack(">IH4B", millisecond, week, len(report.used), flags, method, 0)
    if number in (2, 3):
        place = report.geodetic if number == 2 else report.xyz_m
        return struct.pack(">3d", *(place if report.has_fix else (0, 0, 0)))
    if number == 8:
        flags = report.has_fix * (1 | (report.course_deg is not None) << 2)
        heading_rad = math.radians(report.course_deg or 0.0)
        return struct.pack(">B3f", flags, report.speed_mps, heading_rad, report.velocity_enu_mps[2])
    if number == 9:
        dop = report.dilution
        return struct.pack(">4f", dop.position, dop.horizontal, dop.vertical, dop.time)
    east_m, north_m, up_m = report.sigma_enu_m
    rms_m = report.horizontal_sigma_m
    return struct.pack(">9fH", rms_m, east_m, north_m, 0, up_m, north_m, east_m, 0, 1, 1)
