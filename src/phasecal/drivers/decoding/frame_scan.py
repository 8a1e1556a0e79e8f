"""The compiled search for frames.

Every checksum is kept as a running value, from which that of any span follows in constant time.
It takes in no byte twice, so bytes full of false syncs cost little more than ordinary ones.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from phasecal.compiled import kernel
from phasecal.drivers.decoding.checksums import (
    CRC16_POLYNOMIAL,
    CRC24Q_POLYNOMIAL,
    CRC24Q_TABLE,
    crc_table,
)
from phasecal.drivers.decoding.driver import CRC16, CRC24Q, FLETCHER, NMEA_XOR, FrameFormat

Table = NDArray[np.int64]

MAX_FRAME_BYTES = 16_384
RUNNING_VALUES = 6  # four checksums, and x^(8n) modulo the polynomial of each CRC
_SUM, _SUM_OF_SUMS, _RUNNING_CRC16, _RUNNING_CRC24, _SHIFT16, _SHIFT24 = range(RUNNING_VALUES)
_SYNC1, _SYNC2, _CHECKSUM, _OVERHEAD, _MIN_SIZE, _MAX_SIZE, _LENGTH = range(7)
_KIND = _LENGTH + 4
_INCOMPLETE = -1
_SHORTEST_FRAME = 6  # every header fits in this, or in the min_size of its format


def format_table(formats: Sequence[FrameFormat]) -> Table:
    """Return frame formats as the rows that `scan` reads."""
    rows = [
        (
            *(*form.sync, -1)[:2],
            form.checksum,
            form.overhead,
            form.min_size,
            min(form.max_size, MAX_FRAME_BYTES),
            *form.length,
            *form.kind,
        )
        for form in formats
    ]
    return np.array(rows, np.int64)


_RUNNING_VALUE = np.full(NMEA_XOR, _SUM)  # by kind of checksum
_RUNNING_VALUE[[CRC16, CRC24Q]] = _RUNNING_CRC16, _RUNNING_CRC24
_TABLES = np.array([crc_table(CRC16_POLYNOMIAL), CRC24Q_TABLE], np.int32)


@kernel
def scan(
    data: bytes, formats: Table, is_last: bool, running: NDArray[np.int32], found: Table
) -> tuple[int, int]:
    """Fill `found` with columns of (format << 16 | message type, start, end).

    Return their count and the number of bytes settled; the rest may begin a frame.
    """
    size = len(data)
    reach = np.zeros(RUNNING_VALUES, np.int64)  # how far each running value has got
    may_start = np.zeros(256, np.uint8)
    for row in range(len(formats)):
        may_start[formats[row, _SYNC1]] = 1

    # Frames behind an incomplete one stand only if they show that it is a false sync.
    waiting_at, waiting_row, count_before, evidence = -1, 0, 0, 0
    count = position = 0
    while position < size:
        step = 1
        for row in range(len(formats) if may_start[data[position]] else 0):
            if data[position] != formats[row, _SYNC1]:
                continue
            length, kind = _match(data, position, formats, row)
            checksum = formats[row, _CHECKSUM]
            if length > 0 and checksum != NMEA_XOR:
                end, which = position + length, _RUNNING_VALUE[checksum]
                _accumulate(data, max(position, reach[which]), end, running, which)
                reach[which] = max(end, reach[which])
                length *= _checksum_holds(data, running, position, end, checksum)
            if length == _INCOMPLETE and waiting_at < 0 and not is_last:
                waiting_at, waiting_row, count_before, evidence = position, row, count, 0
            elif length > 0:
                found[0, count] = row << 16 | kind
                found[1, count] = position
                found[2, count] = position + length
                count += 1
                step = length
                # A true frame may wrap one frame of another protocol, as SBF wraps RTCM, and the
                # shortest frames turn up in binary data by chance.
                if length > 2 * _SHORTEST_FRAME:
                    evidence += 2 if row == waiting_row else 1
                if evidence >= 2:
                    waiting_at = -1
                break
        position += step
    return (count, size) if waiting_at < 0 else (count_before, waiting_at)


@kernel
def _accumulate(data: bytes, start: int, end: int, running: NDArray[np.int32], which: int) -> None:
    """Carry a running value on over some bytes. It may start from any value."""
    places, one = range(np.uint64(start), np.uint64(end)), np.uint64(1)
    if which == _SUM:
        total, total_of_totals = int(running[_SUM, start]), int(running[_SUM_OF_SUMS, start])
        for at in places:
            total += data[at]
            total_of_totals += total
            running[_SUM, at + one] = total & 0xFF
            running[_SUM_OF_SUMS, at + one] = total_of_totals & 0xFF
        return
    kind = which - _RUNNING_CRC16
    crc, shift = int(running[which, start]), 8 + 8 * kind
    for at in places:
        crc = (crc & (1 << shift) - 1) << 8 ^ _TABLES[kind, np.uint8(crc >> shift ^ data[at])]
        running[which, at + one] = crc
    if running[_SHIFT16 + kind, 0] == 0:
        power = 1
        for size in range(MAX_FRAME_BYTES + 1):
            running[_SHIFT16 + kind, size] = power
            power = (power & (1 << shift) - 1) << 8 ^ _TABLES[kind, power >> shift]


@kernel
def _match(data: bytes, start: int, formats: Table, row: int) -> tuple[int, int]:
    """Return the size and message type of what looks like a frame at `start`, or size 0."""
    form = formats[row]
    available = len(data) - start
    if available > 1 and form[_SYNC2] >= 0 and data[start + 1] != form[_SYNC2]:
        return 0, 0
    if form[_CHECKSUM] == NMEA_XOR:
        return _match_sentence(data, start, form[_MIN_SIZE], form[_MAX_SIZE])
    if available < form[_MIN_SIZE]:
        return _INCOMPLETE, 0
    length = data[start + form[_LENGTH]] << 8 | data[start + form[_LENGTH + 1]]
    size = (length >> form[_LENGTH + 2] & form[_LENGTH + 3]) + form[_OVERHEAD]
    if not form[_MIN_SIZE] <= size <= form[_MAX_SIZE]:
        return 0, 0
    if available < size:
        return _INCOMPLETE, 0
    kind = data[start + form[_KIND]] << 8 | data[start + form[_KIND + 1]]
    return size, kind >> form[_KIND + 2] & form[_KIND + 3]


@kernel
def _checksum_holds(
    data: bytes, running: NDArray[np.int32], start: int, end: int, checksum: int
) -> bool:
    if checksum == CRC16:
        first, which = start + 4, _RUNNING_CRC16
        shift, polynomial, width = running[_SHIFT16, end - first], CRC16_POLYNOMIAL, 16
        expected = data[start + 2] | data[start + 3] << 8
    elif checksum == CRC24Q:
        first, which = start, _RUNNING_CRC24
        shift, polynomial, width = running[_SHIFT24, end - first], CRC24Q_POLYNOMIAL, 24
        expected = 0  # the span includes its own CRC
    else:
        first, last = start + (2 if checksum == FLETCHER else 1), end - 2
        closing = 3  # ETX
        if checksum == FLETCHER:
            carried = running[_SUM_OF_SUMS, first] + (last - first) * running[_SUM, first]
            closing = (running[_SUM_OF_SUMS, last] - carried) & 0xFF
        total = (running[_SUM, last] - running[_SUM, first]) & 0xFF
        return bool(data[last] == total and data[last + 1] == closing)

    # The CRC of what came before the span has been multiplied by x^8 for each byte of the span.
    carried = 0
    for bit in range(width - 1, -1, -1):
        carried <<= 1
        carried ^= polynomial * (carried >> width) ^ shift * (running[which, first] >> bit & 1)
    return bool(running[which, end] ^ carried == expected)


@kernel
def _match_sentence(data: bytes, start: int, min_size: int, max_size: int) -> tuple[int, int]:
    """Match `$text*hh` and a line end. The type is the three letters after the talker."""
    checksum = 0
    for index in range(start + 1, start + max_size):
        if index == len(data):
            return _INCOMPLETE, 0
        byte = data[index]
        if byte == 10:
            star = index - (4 if data[index - 1] == 13 else 3)
            if index + 1 - start < min_size or data[star] != 42:
                break
            for tail in range(star, index):
                checksum ^= data[tail]
            stated = 0
            for digit in range(star + 1, star + 3):
                stated = stated * 16 + (data[digit] & 15) + 9 * (data[digit] >> 6)
            if stated != checksum:
                break
            kind = 0
            for letter in range(start + 3, start + 6):
                kind = kind << 5 | (data[letter] & 31 if data[letter] > 64 else 0)
            return index + 1 - start, 0 if data[start + 1] == 80 else kind  # P: proprietary
        if byte == 36 or byte > 126 or (byte < 32 and byte != 13):
            break
        if index == start + 1 and byte < 65:
            break
        checksum ^= byte
    return 0, 0
