"""RT27: the real-time survey record for all systems, a chain of blocks that state their length."""

import math
import struct
from typing import NamedTuple

from phasecal.drivers.decoding.epoch_rows import NO_LOCK_TIME_S, Row, signal_table
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    NAVIC,
    QZSS,
    SBAS,
    SYSTEM_LETTERS,
    UNKNOWN_CHANNEL,
    satellite_of,
    system_of,
)
from phasecal.gnss.time import WEEK_NS

SYSTEMS = {0: GPS, 1: SBAS, 2: GLONASS, 3: GALILEO, 4: QZSS, 9: NAVIC, 10: BEIDOU}
SYSTEMS |= {5: BEIDOU, 7: BEIDOU}  # obsolete codes
_TRACK_TYPES = 64
# By system and band: the signal of each track type.
_TRACKING = {
    GPS: {0: "0:1C 1:1P 2:1W 20:1X 21:1L 22:1S 23:1X 24:1L 25:1S",
          1: "0:2C 1:2P 2:2W 3:2S 4:2L 5:2X", 2: "6:5I 7:5Q 8:5X"},
    GLONASS: {0: "0:1C 1:1P", 1: "0:2C 1:2P", 9: "32:3X 33:3Q 34:3I"},
    GALILEO: {0: "20:1X 21:1C 22:1B 23:1X 24:1C 25:1B", 2: "11:5X 12:5Q 13:5I",
              3: "11:7X 12:7Q 13:7I", 4: "14:8X", 5: "36:6X 37:6C 38:6B"},
    BEIDOU: {0: "20:1X 21:1P 22:1D 23:1X 24:1P 25:1D", 2: "6:5D 7:5P 8:5X", 3: "6:7D 28:7I",
             6: "26:2I", 7: "29:6I"},
    QZSS: {0: "0:1C 20:1X 21:1L 22:1S 23:1X 24:1L 25:1S", 1: "3:2S 4:2L 5:2X",
           2: "6:5I 7:5Q 8:5X"},
    SBAS: {0: "0:1C", 2: "6:5I 7:5Q 8:5X"},
    NAVIC: {2: "0:5A", 11: "0:9A"},
}  # fmt: skip
SIGNALS = {
    (system, band, track): signal
    for system, bands in _TRACKING.items()
    for band, codes in bands.items()
    for track, signal in enumerate(signal_table(SYSTEM_LETTERS[system], _TRACK_TYPES, codes))
    if signal
}
_NUMBER_OFFSETS = {SBAS: 100, QZSS: 192}

_EPOCH_HEADER = struct.Struct(">xHI3xBB")
_SATELLITE_HEADER = struct.Struct(">xBBbB")
_FIRST_SIGNAL = struct.Struct(">xBBHI6sBB")
_LATER_SIGNAL = struct.Struct(">xBBHh6sBB")
_HAS_CLOCK_BLOCK = 0x20
_HAS_PHASE, _HAS_RANGE, _HAS_DOPPLER, _SLIPPED, _HALF_CYCLE, _MORE_FLAGS = 1, 2, 4, 8, 16, 0x80
_HAS_RANGE_EXTENSION, _RANGE_OVERFLOWED = 1, 2
_OVERFLOW_M = 33_554_431.0


class Rt27Epoch(NamedTuple):
    time_ns: int
    rows: list[Row]
    has_overflow: bool


class _Blocks:
    def __init__(self, record: bytes) -> None:
        self._record, self._position = record, 0

    def take(self) -> bytes:
        start = self._position
        if start >= len(self._record) or start + self._record[start] > len(self._record):
            raise EOFError
        self._position += self._record[start]
        return self._record[start : self._position]


def read_rt27(record: bytes) -> Rt27Epoch:
    """Return the main antenna's signals. Raise EOFError if satellites are still to come."""
    blocks = _Blocks(record)
    week, millisecond, satellites, flags = _EPOCH_HEADER.unpack_from(blocks.take())
    if flags & _HAS_CLOCK_BLOCK:
        blocks.take()
    rows: list[Row] = []
    has_overflow = False
    for _ in range(satellites):
        number, code, channel, count = _SATELLITE_HEADER.unpack_from(blocks.take())
        signal_blocks = [blocks.take() for _ in range(count)]
        if code not in SYSTEMS:  # also those of another antenna, whose number is in the top bits
            continue
        system = SYSTEMS[code]
        if number > _NUMBER_OFFSETS.get(system, 255):
            number -= _NUMBER_OFFSETS[system]
        if system != GLONASS or not -7 <= channel <= 13:
            channel = UNKNOWN_CHANNEL
        if 0 < number < 64:
            has_overflow |= _add_signals(rows, satellite_of(system, number), channel, signal_blocks)
    return Rt27Epoch(week * WEEK_NS + millisecond * 1_000_000, rows, has_overflow)


def _add_signals(rows: list[Row], satellite: int, channel: int, blocks: list[bytes]) -> bool:
    """Add one satellite's rows, and return whether its range overflowed its field."""
    system, first_code_m, has_overflow = system_of(satellite), math.nan, False
    for index, block in enumerate(blocks):
        layout = _LATER_SIGNAL if index else _FIRST_SIGNAL
        band, track, cn0, steps, phase, slips, flags = layout.unpack_from(block)
        more_flags, doppler_hz, extension = _optional_fields(block[layout.size :], flags)
        if index:
            if extension is not None:
                steps = extension << 16 | steps & 0xFFFF
            code_m = first_code_m + steps / 256
        else:
            has_overflow = bool(more_flags & _RANGE_OVERFLOWED)
            code_m = steps / (64 if system in (SBAS, QZSS) else 128) + has_overflow * _OVERFLOW_M
            code_m = first_code_m = code_m or math.nan
        if signal := SIGNALS.get((system, band, track)):
            cycles = -int.from_bytes(phase, signed=True) / 32_768
            marks = LOST_LOCK * bool(flags & _SLIPPED)
            marks |= HALF_CYCLE_UNKNOWN * bool(flags & _HALF_CYCLE)
            code_m = code_m if flags & _HAS_RANGE else math.nan
            cycles = cycles if flags & _HAS_PHASE else math.nan
            measured = code_m, cycles, doppler_hz, cn0 / 10, marks, channel
            rows.append((satellite, signal, *measured, NO_LOCK_TIME_S, math.inf, slips, 0))
    return has_overflow


def _optional_fields(tail: bytes, flags: int) -> tuple[int, float, int | None]:
    """Return the second flag byte, the Doppler shift and the range extension of a signal."""
    position, latest = 0, flags
    while latest & _MORE_FLAGS:
        (latest,) = struct.unpack_from("B", tail, position)
        position += 1
    more_flags, doppler_hz, extension = tail[0] if position else 0, math.nan, None
    if flags & _HAS_DOPPLER:
        high, low = struct.unpack_from(">bH", tail, position)
        doppler_hz = (high << 16 | low) / 256
        position += 3
    if more_flags & _HAS_RANGE_EXTENSION:
        (extension,) = struct.unpack_from("b", tail, position)
    return more_flags, doppler_hz, extension
