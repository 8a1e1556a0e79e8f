"""The table in which a driver gathers one epoch, and the rule that finds losses of lock in it."""

import math
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix
from phasecal.compiled import kernel
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import SATELLITE_COUNT, SIGNALS_PER_SYSTEM, signal_id
from phasecal.gnss.time import SECOND_NS

MAX_ROWS = 1000  # not a power of two, which would put all fields in one cache set
FIELD_COUNT = 12
(
    SATELLITE,
    SIGNAL,
    CODE_M,
    PHASE_CYCLES,
    DOPPLER_HZ,
    CN0_DBHZ,
    FLAGS,
    CHANNEL,
    LOCK_MIN_S,  # the lock time is at least this,
    LOCK_MAX_S,  # and less than this, which is infinite once the counter has saturated
    SLIP_MARK,  # any number that changes when the phase may have jumped
    RANK,  # of two rows for one signal, the higher rank stays
) = range(FIELD_COUNT)

Row = tuple[float, ...]  # these fields, in this order

NO_LOCK_TIME_S = 1e9  # as LOCK_MIN_S, for protocols that count slips instead

_SHARED_ROWS = 4096  # epochs are views of common columns, which spares most allocations
_SLOT = FIELD_COUNT  # a further row of the table: the place in the history
_MAX_SLOTS = 8192  # more than any protocol has pairs of satellite and signal
_TIME_S, _LOCK_S, _MARK, _RUN, _EPOCH, _ROW = range(6)
_BROKEN = -1.0  # as _RUN: the next phase does not continue the previous one


def signal_table(system_letter: str, size: int, codes: str) -> list[int]:
    """Return signals by a protocol's own numbers, 0 for none, from text such as `0:1C 3:2L`."""
    table = [0] * size
    for entry in codes.split():
        number, code = entry.split(":")
        table[int(number)] = signal_id(system_letter + code)
    return table


def lock_table_s(shortest_ms: list[int], size: int) -> list[tuple[float, float]]:
    """Return the shortest and longest lock time of each indicator; the last given saturates."""
    bounds_s = list(pairwise([*(ms / 1000 for ms in shortest_ms), math.inf]))
    return bounds_s + bounds_s[-1:] * (size - len(bounds_s))


class EpochRows:
    """The rows of one source's current epoch, and each signal's history of lock."""

    def __init__(self, preference: int) -> None:
        self.preference = preference  # among sources of the same epochs in one stream
        self.table: Matrix = np.empty((FIELD_COUNT + 1, MAX_ROWS))
        self.count = 0
        self._slots = np.zeros(SATELLITE_COUNT * SIGNALS_PER_SYSTEM, np.int16)
        self._history = np.zeros((_MAX_SLOTS, 6))
        self._run = 1
        self._epochs = 0
        self._columns, self._used = _empty_columns(0), 0

    def fill(self, rows: list[Row]) -> None:
        """Take the rows of a driver that has no kernel of its own."""
        self.count = min(len(rows), MAX_ROWS)
        if rows:
            self.table[:FIELD_COUNT, : self.count] = np.array(rows[:MAX_ROWS]).T

    def break_lock(self) -> None:
        """Let no phase continue one seen before, as when another receiver takes over."""
        self._run += 1

    def take_epoch(self, time_ns: int) -> Epoch:
        """Return the rows as an epoch, and start afresh."""
        self._epochs += 1
        if self._used + self.count > len(self._columns[0]):
            self._columns, self._used = _empty_columns(max(self.count, _SHARED_ROWS)), 0
        clock = time_ns / SECOND_NS, self._epochs, self._run
        first, columns = self._used, self._columns
        self._used = _finish(
            self.table, self.count, self._slots, self._history, *clock, columns, first
        )
        self.count, rows = 0, slice(first, self._used)
        return Epoch(time_ns, *map(itemgetter(rows), columns))


def _empty_columns(rows: int) -> tuple[NDArray[Any], ...]:
    """Return those of an Epoch, in its order."""
    types = np.int16, np.int16, np.float64, np.float64, np.float64, np.float64, np.uint8, np.int8
    return tuple(np.empty(rows, each) for each in types)


@kernel
def _finish(
    table: Matrix,
    count: int,
    slots: NDArray[np.int16],
    history: Matrix,
    time_s: float,
    epoch: int,
    run: int,
    columns: tuple[NDArray[Any], ...],
    first: int,
) -> int:
    """Put the epoch's rows in the columns from `first` on, and return their end."""
    count = _keep_best(table, count, slots, history, epoch)
    _flag_slips(table, count, history, time_s, run)
    satellite, signal, code_m, phase_cycles, doppler_hz, cn0_dbhz, flags, channel = columns
    for row in range(count):
        at = np.uint64(first + row)
        satellite[at], signal[at] = table[SATELLITE, row], table[SIGNAL, row]
        code_m[at], phase_cycles[at] = table[CODE_M, row], table[PHASE_CYCLES, row]
        doppler_hz[at], cn0_dbhz[at] = table[DOPPLER_HZ, row], table[CN0_DBHZ, row]
        flags[at], channel[at] = table[FLAGS, row], table[CHANNEL, row]
    return first + count


@kernel
def _keep_best(
    table: Matrix, count: int, slots: NDArray[np.int16], history: Matrix, epoch: int
) -> int:
    """Keep one row for each signal that holds a measurement, and return their number."""
    kept = 0
    for row in range(count):
        for field in range(CODE_M, CN0_DBHZ + 1):
            if not abs(table[field, row]) < 1e10:  # no measurement, and too wide for RINEX
                table[field, row] = math.nan
        if math.isnan(table[CODE_M, row]) and math.isnan(table[PHASE_CYCLES, row]):
            continue
        key = int(table[SATELLITE, row]) * SIGNALS_PER_SYSTEM
        key += int(table[SIGNAL, row]) % SIGNALS_PER_SYSTEM
        if slots[key] == 0:  # the first entry counts those in use
            slots[0] = slots[key] = slots[0] % (_MAX_SLOTS - 1) + 1
        slot = slots[key]
        if history[slot, _EPOCH] != epoch:
            history[slot, _EPOCH], history[slot, _ROW] = epoch, kept
            kept += 1
        elif table[RANK, row] < table[RANK, int(history[slot, _ROW])]:
            continue
        target = int(history[slot, _ROW])
        table[_SLOT, target] = slot
        for field in range(FIELD_COUNT if target != row else 0):
            table[field, target] = table[field, row]
    return kept


@kernel
def _flag_slips(table: Matrix, count: int, history: Matrix, time_s: float, run: int) -> None:
    for row in range(count):
        slot, flags = int(table[_SLOT, row]), int(table[FLAGS, row])
        if math.isnan(table[PHASE_CYCLES, row]):
            if flags & LOST_LOCK and history[slot, _RUN] != 0:
                history[slot, _RUN] = _BROKEN
            table[FLAGS, row] = 0
            continue
        # A phase may move by half a cycle at the moment its polarity is settled.
        mark = 4 * table[SLIP_MARK, row] + (flags & HALF_CYCLE_UNKNOWN)
        lock_min_s, lock_max_s = table[LOCK_MIN_S, row], table[LOCK_MAX_S, row]
        gap_s, previous_s = time_s - history[slot, _TIME_S], history[slot, _LOCK_S]
        fell = lock_max_s <= previous_s
        # A lock shorter than the gap is a slip unless the counter is too coarse to show it.
        too_short = lock_min_s < gap_s and not previous_s + gap_s < lock_max_s < math.inf
        changed = history[slot, _RUN] != run or history[slot, _MARK] != mark or gap_s < 0
        if history[slot, _RUN] != 0 and (changed or fell or too_short):
            table[FLAGS, row] = flags | LOST_LOCK
        history[slot, _TIME_S], history[slot, _LOCK_S] = time_s, lock_min_s
        history[slot, _MARK], history[slot, _RUN] = mark, run
