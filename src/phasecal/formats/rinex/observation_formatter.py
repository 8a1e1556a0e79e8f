"""The compiled formatter of RINEX 3 observation records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Matrix
from phasecal.compiled import kernel
from phasecal.formats.rinex.observation_parser import FIELD_WIDTH
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import SATELLITE_COUNT, SYSTEM_LETTERS, number_of, system_of
from phasecal.gnss.time import to_calendar

KINDS = "CLDS"

_PHASE = KINDS.index("L")
_EPOCH_LINE_BYTES = 36
_LETTERS = np.frombuffer(SYSTEM_LETTERS.encode(), np.uint8)
_BLANK, _NEWLINE, _ZERO, _MINUS, _POINT = b" \n0-."
_THREE_DIGITS = (np.arange(1000)[:, None] // [100, 10, 1] % 10 + _ZERO).astype(np.uint8)
_LOWEST, _HIGHEST = -999_999_999.999, 9_999_999_999.999  # what F14.3 holds


@dataclass(frozen=True, slots=True)
class EpochBatch:
    """Many epochs as one set of columns."""

    times_ns: list[int]
    ends: NDArray[np.int64]  # of each epoch's rows
    satellite: NDArray[np.int16]
    signal: NDArray[np.int16]
    measured: Matrix  # a row for each of KINDS
    flags: Bytes

    @classmethod
    def of(cls, epochs: Sequence[Epoch]) -> Self:
        columns = zip(
            *((each.code_m, each.phase_cycles, each.doppler_hz, each.cn0_dbhz) for each in epochs),
            strict=True,
        )
        measured = np.array([np.concatenate(column) for column in columns])
        outside = ~((measured >= _LOWEST) & (measured <= _HIGHEST))
        # RINEX folds a phase that outgrows its field by whole multiples of 10⁹ cycles.
        folded = outside[_PHASE] & np.isfinite(measured[_PHASE])
        measured[_PHASE, folded] = np.fmod(measured[_PHASE, folded], 1e9)
        outside[_PHASE, folded] = False
        measured[outside] = np.nan
        return cls(
            [epoch.time_ns for epoch in epochs],
            np.cumsum([len(epoch) for epoch in epochs], dtype=np.int64),
            np.concatenate([epoch.satellite for epoch in epochs]),
            np.concatenate([epoch.signal for epoch in epochs]),
            measured,
            np.concatenate([epoch.flags for epoch in epochs]),
        )


def written_calendar(time_ns: int) -> tuple[int, int, int, int, int, float]:
    """Return a tag to the 100 ns that RINEX holds, so that seconds never print as sixty."""
    return to_calendar((time_ns + 50) // 100 * 100)


def format_batch(batch: EpochBatch, field_of: NDArray[np.int64]) -> memoryview:
    """Return the records. `field_of` gives, by kind and signal, the place in a satellite's line."""
    tags = "".join(
        "> {:4d} {:02d} {:02d} {:02d} {:02d} {:010.7f}  0  0\n".format(*written_calendar(time_ns))
        for time_ns in batch.times_ns
    )
    longest_line = 4 + FIELD_WIDTH * (int(field_of.max()) + 1)
    text = np.empty(len(tags) + len(batch.satellite) * longest_line, np.uint8)
    size = _format_epochs(
        np.frombuffer(tags.encode(), np.uint8), batch.ends, batch.satellite, batch.signal,
        batch.measured, batch.flags, field_of, np.zeros(SATELLITE_COUNT, np.int64), text,
    )  # fmt: skip
    return text[:size].data


@kernel
def _put_number(text: Bytes, at: int, value: float) -> None:
    """Write a number as F14.3."""
    thousand, first = np.uint64(1000), np.uint64(at)
    rest = np.uint64(np.rint(abs(value) * 1000.0))
    for column in (11, 7, 4, 1):  # unsigned places spare each access a test for a negative index
        group = rest % thousand
        rest //= thousand
        for digit in range(3):
            text[first + np.uint64(column + digit)] = _THREE_DIGITS[group, digit]
    text[first], text[at + 10] = np.uint64(_ZERO) + rest, _POINT
    blanks = 0
    while blanks < 9 and text[first + np.uint64(blanks)] == _ZERO:
        text[first + np.uint64(blanks)] = _BLANK
        blanks += 1
    if value < 0:
        text[at + blanks - 1] = _MINUS


@kernel
def _format_epochs(
    tags: Bytes,
    ends: NDArray[np.int64],
    satellite: NDArray[np.int16],
    signal: NDArray[np.int16],
    measured: Matrix,
    flags: Bytes,
    field_of: NDArray[np.int64],
    lines: NDArray[np.int64],
    text: Bytes,
) -> int:
    """Fill `text` and return its size. `lines` is scratch: by satellite a length, then a place."""
    at, first = 0, 0
    for epoch in range(len(ends)):
        for row in range(first, ends[epoch]):
            for kind in range(len(KINDS)):
                if measured[kind, row] == measured[kind, row]:
                    length = 3 + FIELD_WIDTH * (field_of[kind, signal[row]] + 1)
                    if length > lines[satellite[row]]:
                        lines[satellite[row]] = length
        for column in range(_EPOCH_LINE_BYTES):
            text[at + column] = tags[epoch * _EPOCH_LINE_BYTES + column]
        at += _EPOCH_LINE_BYTES
        count_at, count = at - 2, 0
        for number in range(len(lines)):
            length, lines[number] = lines[number], at
            if length > 0:
                for column in range(length):
                    text[np.uint64(at + column)] = _BLANK
                text[at], text[at + length] = _LETTERS[system_of(number)], _NEWLINE
                tens, units = divmod(number_of(number), 10)
                text[at + 1], text[at + 2] = _ZERO + tens, _ZERO + units
                at, count = at + length + 1, count + 1
        while count > 0:
            text[count_at] = _ZERO + count % 10
            count_at, count = count_at - 1, count // 10

        # Backwards, so that of a signal given twice the first stays.
        for row in range(ends[epoch] - 1, first - 1, -1):
            for kind in range(len(KINDS)):
                value = measured[kind, row]
                if value != value:
                    continue
                field_at = lines[satellite[row]] + 3 + FIELD_WIDTH * field_of[kind, signal[row]]
                _put_number(text, field_at, value)
                lock = flags[row] & (LOST_LOCK | HALF_CYCLE_UNKNOWN) if kind == _PHASE else 0
                text[field_at + 14] = _ZERO + lock if lock else _BLANK
        for number in range(len(lines)):
            lines[number] = 0
        first = ends[epoch]
    return at
