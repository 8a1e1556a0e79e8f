"""The compiled parser of observation records, RINEX 2 and 3 alike."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.formats.rinex.signal_layout import (
    CODE,
    DOPPLER,
    IS_OTHER,
    OTHER_CODE,
    PHASE,
    PREFERRED_CODE,
    SIGNAL,
    STRENGTH,
)
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import SYSTEM_LETTERS, band_of, digit_of_band, satellite_of

# Why the parser stopped.
NEEDS_MORE, EVENT, DAMAGE = range(3)

FIELD_WIDTH = 16  # the number, the loss-of-lock digit and the strength digit
NUMBER_WIDTH, POINT_COLUMN = 14, 10
_NINE_NINES, _TEN_NINES = 999_999_999.999, 9_999_999_999.999  # what some write for no value
_BLANK, _NEWLINE, _ZERO, _A, _Z = map(ord, " \n0AZ")
_MINUS, _PLUS, _POINT, _EPOCH_MARK = ord("-"), ord("+"), ord("."), ord(">")
_SYSTEM_OF_LETTER = np.array([SYSTEM_LETTERS.find(chr(code)) for code in range(256)])
_POWERS_OF_TEN = 10.0 ** np.arange(16)
_DAYS_BEFORE_MONTH = np.array([0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365])


@kernel
def _line_end(text: Bytes, at: int) -> int:
    """Return the place of the next LF, or the length of the text."""
    while at < len(text) and text[np.uint64(at)] != _NEWLINE:
        at += 1
    return at


@kernel
def _number(text: Bytes, start: int, stop: int, line_end: int) -> float:
    """Read a decimal number. Blank is zero; anything else, or a cut number, is NaN."""
    at, end = start, stop if stop < line_end else line_end
    while at < end and text[np.uint64(at)] <= _BLANK:
        at += 1
    if at >= end:
        return 0.0
    sign = -1.0 if text[at] == _MINUS else 1.0
    if text[at] == _MINUS or text[at] == _PLUS:
        at += 1
    digits, point = 0, -1
    while at < end:
        digit = int(text[np.uint64(at)]) - _ZERO
        if 0 <= digit <= 9:
            digits = digits * 10 + digit
        elif digit == _POINT - _ZERO and point < 0:
            point = at
        else:
            break
        at += 1
    if at < stop:  # every number ends in the last column of its field
        return math.nan
    # Both are exact, so their quotient is the nearest double to the text.
    return float(sign * digits / _POWERS_OF_TEN[at - point - 1 if point >= 0 else 0])


@kernel
def _time_ns(text: Bytes, year_at: int, month_at: int, line_end: int) -> int:
    """Read an epoch's tag as time since 1980-01-06, or return -1."""
    year = _number(text, year_at, month_at, line_end)
    month = _number(text, month_at, month_at + 3, line_end)
    day = _number(text, month_at + 3, month_at + 6, line_end)
    hour = _number(text, month_at + 6, month_at + 9, line_end)
    minute = _number(text, month_at + 9, month_at + 12, line_end)
    second = _number(text, month_at + 12, month_at + 23, line_end)
    if 0 <= year < 100:
        year += 2000 if year < 80 else 1900
    if not (1980 <= year < 2100 and 1 <= month <= 12 and 0 <= hour <= 24):
        return -1
    leap_day = 1 if int(year) % 4 == 0 else 0
    before = _DAYS_BEFORE_MONTH[int(month) - 1] + (leap_day if month > 2 else 0)
    through = _DAYS_BEFORE_MONTH[int(month)] + (leap_day if month > 1 else 0)
    if not (1 <= day <= through - before and 0 <= minute <= 60 and 0 <= second < 61):
        return -1
    years = int(year) - 1980
    days = years * 365 + (years + 3) // 4 + before + int(day) - 6
    minutes = (days * 24 + int(hour)) * 60 + int(minute)
    return int(minutes * 60_000_000_000 + int(second * 1e9 + 0.5))


@kernel
def _read_fields(
    text: Bytes, at: int, count: int, version_2: bool, values: Vector, locks: Bytes
) -> int:
    """Read a satellite's fields. Return the place after them, -1 for damage, -2 for no end."""
    end = _line_end(text, at)
    on_line = 0
    for field in range(count):
        if version_2 and on_line == 5:
            at, on_line = end + 1, 0
            end = _line_end(text, at)
        if end >= len(text):
            return -2
        value = _number(text, at, at + NUMBER_WIDTH, end)
        lock = text[at + NUMBER_WIDTH] if at + NUMBER_WIDTH < end else 0
        # In a line that lies too far to the right, a decimal would pass for the flag.
        is_displaced = lock > _BLANK and text[at + POINT_COLUMN + 1] == _POINT
        if value != value or is_displaced:
            return -1
        is_filler = value == 0.0 or abs(value) == _NINE_NINES or value == _TEN_NINES
        values[field] = math.nan if is_filler else value
        locks[field] = lock & 3 if _ZERO <= lock <= _ZERO + 7 else 0
        at += FIELD_WIDTH
        on_line += 1
    return end + 1 if end < len(text) else -2


class RecordForm(NamedTuple):
    """What the header says of the records."""

    version_2: bool
    unnamed_system: int
    field_counts: NDArray[np.int64]
    divisors: Matrix
    layout: NDArray[np.int64]
    half_cycles: Bytes


class Scratch(NamedTuple):
    values: Vector  # of one satellite's fields; NaN at first
    locks: Bytes  # 0 at first
    seen_at: NDArray[np.int64]  # by satellite, the place of its last epoch; -1 at first


class ParsedRows(NamedTuple):
    """Each needs room for one row in every 14 bytes of text."""

    epochs: NDArray[np.int64]  # each tag, and the end of its rows
    identities: NDArray[np.int16]  # satellite and signal
    measured: Matrix  # code, phase, Doppler and strength
    flags: Bytes


@kernel
def parse_epochs(
    text: Bytes, at: int, form: RecordForm, scratch: Scratch, out: ParsedRows
) -> tuple[int, int, int]:
    """Parse whole epochs from `at`. Return why it stopped, where, and the number of epochs.

    An epoch is taken only once a line follows it.
    """
    version_2, unnamed_system, field_counts, divisors, layout, half_cycles = form
    values, locks, seen_at = scratch
    epochs, identities, measured, flags = out
    epoch_count, rows = 0, 0
    month_at = 3 if version_2 else 6
    while True:
        start, end = at, _line_end(text, at)
        if end >= len(text):
            return NEEDS_MORE, start, epoch_count
        flag_at = start + month_at + 25
        if end <= flag_at or not (version_2 or text[start] == _EPOCH_MARK):
            return DAMAGE, start, epoch_count
        flag = _number(text, flag_at - 2, flag_at + 1, end)
        count = _number(text, flag_at + 1, flag_at + 4, end)
        if not (0 <= flag <= 6 and count >= 0):
            return DAMAGE, start, epoch_count
        if flag > 1:
            return EVENT, start, epoch_count
        time_ns = _time_ns(text, start + 1, start + month_at, end)
        if time_ns < 0:
            return DAMAGE, start, epoch_count

        name_at, names_end, at = start + 32, end, end + 1
        if version_2:  # the satellites are listed first, twelve to a line
            for _ in range((int(count) - 1) // 12):
                at = _line_end(text, at) + 1
        for index in range(int(count)):
            if at >= len(text):
                return NEEDS_MORE, start, epoch_count
            if not version_2:
                name_at, names_end = at, at + 3 if at + 3 < len(text) else len(text)
            elif index > 0 and index % 12 == 0:
                name_at, names_end = names_end + 33, _line_end(text, names_end + 1)
            prn = _number(text, name_at + 1, name_at + 3, names_end)
            if name_at + 3 > names_end or not prn >= 0 or text[name_at] < _BLANK:
                return DAMAGE, start, epoch_count
            letter = text[name_at]
            is_letter = letter == _BLANK or _A <= letter <= _Z
            if not is_letter or text[name_at + 2] <= _BLANK or text[name_at + 1] < _BLANK:
                return DAMAGE, start, epoch_count
            system = unnamed_system if letter == _BLANK else _SYSTEM_OF_LETTER[letter]
            name_at += 3
            if version_2:
                at = _read_fields(text, at, field_counts[0], version_2, values, locks)
            else:
                fields = field_counts[system] if system >= 0 else 0
                at = _read_fields(text, at + 3, fields, version_2, values, locks)
            if at < 0:
                return DAMAGE if at == -1 else NEEDS_MORE, start, epoch_count
            satellite = satellite_of(system, int(prn))
            if system < 0 or prn < 1 or seen_at[satellite] == start:
                continue
            seen_at[satellite] = start
            for field in range(field_counts[system]):
                if divisors[system, field] != 1.0:
                    values[field] /= divisors[system, field]

            for entry in range(layout.shape[1]):
                signal = layout[system, entry, SIGNAL]
                if signal < 0:
                    break
                preferred = values[layout[system, entry, PREFERRED_CODE]]
                other = values[layout[system, entry, OTHER_CODE]]
                only_other = preferred != preferred and other == other
                has_carrier = only_other == (layout[system, entry, IS_OTHER] == 1)
                present = False
                for column in range(CODE, STRENGTH + 1):
                    value = values[layout[system, entry, column]]
                    if column != CODE and not has_carrier:
                        value = math.nan
                    measured[column - CODE, rows] = value
                    present = present or (column <= DOPPLER and value == value)
                if present:
                    identities[0, rows], identities[1, rows] = satellite, signal
                    lock = locks[layout[system, entry, PHASE]] if has_carrier else 0
                    # In RINEX 2 this bit means the opposite of the header's wavelength factor.
                    lock ^= (
                        half_cycles[satellite, digit_of_band(band_of(signal))] & HALF_CYCLE_UNKNOWN
                    )
                    flags[rows] = lock | LOST_LOCK if flag == 1 else lock  # 1 is a power failure
                    rows += 1
        # The count may be too low, so see whether another satellite follows.
        if at >= len(text):
            return NEEDS_MORE, start, epoch_count
        if version_2:
            has_room = name_at + 2 < names_end and (count == 0 or int(count) % 12 > 0)
            ahead = at
            while ahead < len(text) and text[ahead] == _NEWLINE:
                ahead += 1
            is_data = ahead + POINT_COLUMN < len(text) and text[ahead + POINT_COLUMN] == _POINT
            has_more = is_data or (has_room and text[name_at + 2] > _BLANK)
        else:
            has_more = _SYSTEM_OF_LETTER[text[at]] >= 0
        if has_more:
            return DAMAGE, start, epoch_count
        epochs[epoch_count, 0], epochs[epoch_count, 1] = time_ns, rows
        epoch_count += 1
