"""The measurements of UBX-RXM-RAW, which u-blox 6 and older send: GPS and SBAS on L1."""

import math
import struct

from phasecal.drivers.decoding.epoch_rows import NO_LOCK_TIME_S, Row
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import GPS, SBAS, UNKNOWN_CHANNEL, satellite_of, signal_id

RAW_HEADER = struct.Struct("<6xihBx")  # millisecond of week, week, number of satellites
_MEASUREMENT = struct.Struct("<ddfBxbB")
_SIGNALS = {GPS: signal_id("G1C"), SBAS: signal_id("S1C")}


def read_raw(frame: bytes, count: int) -> list[Row]:
    """A frame too short for its count raises struct.error."""
    rows: list[Row] = []
    for index in range(count):
        at = RAW_HEADER.size + index * _MEASUREMENT.size
        phase_cycles, code_m, doppler_hz, prn, cn0_dbhz, lock = _MEASUREMENT.unpack_from(frame, at)
        if not (0 < prn <= 32 or 120 <= prn <= 158):
            continue
        system, number = (GPS, prn) if prn <= 32 else (SBAS, prn - 100)
        measured = code_m or math.nan, phase_cycles or math.nan, doppler_hz, cn0_dbhz
        flags = lock & (LOST_LOCK | HALF_CYCLE_UNKNOWN)  # the indicator is that of RINEX
        rows.append((
            satellite_of(system, number), _SIGNALS[system], *measured, flags, UNKNOWN_CHANNEL,
            NO_LOCK_TIME_S, math.inf, 0, 0,
        ))  # fmt: skip
    return rows
