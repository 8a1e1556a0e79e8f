"""The compiled formatter of RINEX 3 observation records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Matrix
from phasecal.compiled import kernel
from phasecal.formats.rinex.observation_parser import FIELD_WIDTH, POINT_COLUMN
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import SATELLITE_COUNT, SYSTEM_LETTERS, number_of, system_of
from phasecal.gnss.time import to_calendar

KINDS = "CLDS"

_MEASURED = "code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"
_PHASE = KINDS.index("L")
_EPOCH_LINE_BYTES = 36
_SECOND_COLUMNS = [19, 20, *range(22, 29)]
_TICK_NS, _MINUTE_TICKS = 100, 600_000_000  # of the seven decimals that RINEX holds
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
        measured = np.concatenate([getattr(each, name) for name in _MEASURED for each in epochs])
        measured = measured.reshape(len(KINDS), -1)
        if (outside := (measured < _LOWEST) | (measured > _HIGHEST)).any():
            # RINEX folds a phase that outgrows its field by whole multiples of 10⁹ cycles.
            folded = outside[_PHASE] & np.isfinite(measured[_PHASE])
            measured[_PHASE, folded] = np.fmod(measured[_PHASE, folded], 1e9)
            outside[_PHASE, folded] = False
            measured[outside] = np.nan
        return cls(
            [epoch.time_ns for epoch in epochs],
            np.cumsum([len(epoch.flags) for epoch in epochs], dtype=np.int64),
            np.concatenate([epoch.satellite for epoch in epochs]),
            np.concatenate([epoch.signal for epoch in epochs]),
            measured,
            np.concatenate([epoch.flags for epoch in epochs]),
        )


def written_calendar(time_ns: int) -> tuple[int, int, int, int, int, float]:
    """Return a tag to the tick, so that seconds never print as sixty."""
    return to_calendar((time_ns + _TICK_NS // 2) // _TICK_NS * _TICK_NS)


def format_batch(batch: EpochBatch, field_of: NDArray[np.int64]) -> memoryview:
    """Return the records. `field_of` gives, by kind and signal, the place in a satellite's line."""
    minutes, ticks = np.divmod(
        (np.array(batch.times_ns) + _TICK_NS // 2) // _TICK_NS, _MINUTE_TICKS
    )
    is_new = np.diff(minutes, prepend=minutes[0] - 1) != 0
    distinct, which = minutes[is_new], is_new.cumsum() - 1
    lines = "".join(
        "> {:4d} {:02d} {:02d} {:02d} {:02d} 00.0000000  0  0\n".format(*to_calendar(time_ns))
        for time_ns in (distinct * _MINUTE_TICKS * _TICK_NS).tolist()
    )
    tags = np.frombuffer(lines.encode(), np.uint8).reshape(-1, _EPOCH_LINE_BYTES)[which]
    tags[:, _SECOND_COLUMNS] = ticks[:, None] // 10 ** np.arange(8, -1, -1) % 10 + _ZERO
    longest_line = 4 + FIELD_WIDTH * (int(field_of.max()) + 1)
    text = np.empty(tags.size + len(batch.satellite) * longest_line, np.uint8)
    size = _format_epochs(
        tags.ravel(), batch.ends, batch.satellite, batch.signal,
        batch.measured, batch.flags, field_of, np.zeros(SATELLITE_COUNT, np.int64), text,
    )  # fmt: skip
    return text[:size].data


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
    at, first, thousand = 0, 0, np.uint64(1000)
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

        for row in range(first, ends[epoch]):
            for kind in range(len(KINDS)):
                value = measured[kind, row]
                field_at = lines[satellite[row]] + 3 + FIELD_WIDTH * field_of[kind, signal[row]]
                # Of a signal given twice, the first stays.
                if value != value or text[field_at + POINT_COLUMN] == _POINT:
                    continue
                # F14.3 from the right. Unsigned places spare each access a test for a negative one.
                rest, point = (
                    np.uint64(np.rint(abs(value) * 1000.0)),
                    np.uint64(field_at + POINT_COLUMN),
                )
                group, rest, place = rest % thousand, rest // thousand, point
                text[point] = _POINT
                for digit in range(3):
                    text[point + np.uint64(1 + digit)] = _THREE_DIGITS[group, digit]
                while rest >= thousand:
                    group, rest, place = rest % thousand, rest // thousand, place - np.uint64(3)
                    for digit in range(3):
                        text[place + np.uint64(digit)] = _THREE_DIGITS[group, digit]
                for digit in range(2, 1 - (rest > 9) - (rest > 99), -1):
                    place -= np.uint64(1)
                    text[place] = _THREE_DIGITS[rest, digit]
                if value < 0:
                    text[place - np.uint64(1)] = _MINUS
                lock = flags[row] & (LOST_LOCK | HALF_CYCLE_UNKNOWN) if kind == _PHASE else 0
                text[field_at + 14] = _ZERO + lock if lock else _BLANK
        for number in range(len(lines)):
            lines[number] = 0
        first = ends[epoch]
    return at
