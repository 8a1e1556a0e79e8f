"""The SBF blocks of a position: PVTGeodetic, PVTCartesian, PosCovGeodetic, DOP and EndOfPVT."""

import struct

import numpy as np

from phasecal.drivers.encoding.encoder import Message
from phasecal.gnss.frames import enu_axes
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.sbf import DO_NOT_USE, block

BLOCKS = ("PVTCartesian", "PVTGeodetic", "PosCovGeodetic", "DOP", "EndOfPVT")
_MODES = {"none": 0, "single": 1, "fixed": 4, "float": 5}
_TOO_FEW_MEASUREMENTS = 1
_UNKNOWN = 0xFFFF


def pvt_messages(report: PositionReport, wanted: set[str]) -> list[Message]:
    return [block(name, report.time_ns, _body(name, report)) for name in BLOCKS if name in wanted]


def _body(name: str, report: PositionReport) -> bytes:
    def known(*values: float) -> list[float]:
        return [value if report.has_fix else DO_NOT_USE for value in values]

    mode = bytes((_MODES[report.status], 0 if report.has_fix else _TOO_FEW_MEASUREMENTS))
    east_m, north_m, up_m = report.sigma_enu_m
    if name == "EndOfPVT":
        return b""
    if name == "PosCovGeodetic":
        return mode + struct.pack("<10f", *known(north_m**2, east_m**2, up_m**2, up_m**2, *[0] * 6))
    if name == "DOP":
        dop = report.dilution
        values = dop.position, dop.time, dop.horizontal, dop.vertical
        steps = (round(100 * each) * report.has_fix for each in values)
        return struct.pack("<Bx4H2f", len(report.used), *steps, DO_NOT_USE, DO_NOT_USE)
    east_mps, north_mps, up_mps = report.velocity_enu_mps
    place, velocity_mps = report.geodetic, (north_mps, east_mps, up_mps)
    if name == "PVTCartesian":
        place = tuple(report.xyz_m)
        velocity_mps = tuple(np.array(report.velocity_enu_mps) @ enu_axes(report.xyz_m))
    base, course_deg = report.reference, report.course_deg
    # Septentrio states twice the RMS errors.
    accuracies_cm = (round(200 * each) for each in (report.horizontal_sigma_m, up_m))
    return mode + struct.pack(
        "<3d5fdf4B2HI2B4HB",
        *known(*place, report.geoid_separation_m, *velocity_mps),
        *known(DO_NOT_USE if course_deg is None else course_deg, 0.0, 0.0),
        *(0, 0, len(report.used) or 255, 0),
        *((base.station_id, round(base.age_s * 100)) if base else (_UNKNOWN, _UNKNOWN)),
        *(0, 1, base is not None, 0, 0),
        *(accuracies_cm if report.has_fix else (_UNKNOWN, _UNKNOWN)),
        0,
    )
