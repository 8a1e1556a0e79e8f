"""RT17: the GPS-only real-time survey record, concise or expanded."""

import math
import struct

from phasecal.drivers.decoding.epoch_rows import NO_LOCK_TIME_S, Row
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import UNKNOWN_CHANNEL, signal_id

_HEADER = struct.Struct(">d8xB")  # ms of week, clock offset, satellites
_CONCISE, _ENHANCED = 1, 2
# Satellite, L1, L2 and enhanced parts.
_CONCISE_PARTS = tuple(map(struct.Struct, (">3B3x", ">Bddf", ">Bdf", ">xBB")))
_EXPANDED_PARTS = tuple(map(struct.Struct, (">4B4x", ">4d8x", ">3d", ">xBBxd")))
_HAS_L2, _L1_SLIP, _L2_SLIP, _L1_PHASE_VALID, _L2_CODE_VALID, _HAS_L1 = 1, 2, 4, 16, 32, 64
_L1_IS_P, _L2_IS_P, _L2_IS_ENCRYPTED = 1, 2, 4
_G1C, _G1P, _G2C, _G2P, _G2W = map(signal_id, ("G1C", "G1P", "G2C", "G2P", "G2W"))


def read_rt17(record: bytes, form: int) -> tuple[float, list[Row]]:
    """Return the millisecond of the week and the signals."""
    millisecond, count = _HEADER.unpack_from(record)
    position = _HEADER.size
    is_concise = form & _CONCISE
    always, first, second, enhanced = _CONCISE_PARTS if is_concise else _EXPANDED_PARTS
    cn0_scale = 0.25 if is_concise else 1.0

    def take(part: struct.Struct) -> tuple[float, ...]:
        nonlocal position
        position += part.size
        return part.unpack_from(record, position - part.size)

    rows = []
    for _ in range(count):
        number, flags, codes, *status = map(int, take(always))
        l1 = take(first) if flags & _HAS_L1 else None
        l2 = take(second) if flags & _HAS_L2 else None
        l1_slips, l2_slips, *l2_doppler = take(enhanced) if form & _ENHANCED else (0, 0)
        if not 0 < number <= 32 or (status and not status[0] & 1):
            continue
        l1_code_m = math.nan
        if l1:
            cn0, l1_code_m, phase, doppler_hz = l1
            signal = _G1P if codes & _L1_IS_P else _G1C
            phase = phase if flags & _L1_PHASE_VALID else 0
            measured = l1_code_m or math.nan, -phase or math.nan, doppler_hz, cn0 * cn0_scale
            rows.append(
                _row(number, signal, measured, LOST_LOCK * bool(flags & _L1_SLIP), l1_slips)
            )
        if l2:
            cn0, phase, difference_m = l2
            signal = _G2C if not codes & _L2_IS_P else _G2W if codes & _L2_IS_ENCRYPTED else _G2P
            # Without a code, the phase comes from squaring and has half the wavelength.
            has_code = flags & _L2_CODE_VALID
            code_m = l1_code_m + difference_m if has_code and l1_code_m else math.nan
            marks = LOST_LOCK * bool(flags & _L2_SLIP) | (0 if has_code else HALF_CYCLE_UNKNOWN)
            doppler_hz = (l2_doppler[0] if l2_doppler else 0) or math.nan
            measured = code_m, -phase or math.nan, doppler_hz, cn0 * cn0_scale
            rows.append(_row(number, signal, measured, marks, l2_slips))
    return millisecond, rows


def _row(satellite: int, signal: int, measured: Row, flags: int, slips: float) -> Row:
    return satellite, signal, *measured, flags, UNKNOWN_CHANNEL, NO_LOCK_TIME_S, math.inf, slips, 0
