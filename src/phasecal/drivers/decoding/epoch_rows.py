"""The table in which a driver gathers one epoch, and the rule that finds losses of lock in it."""

import math
from itertools import pairwise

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
        self.table: Matrix = np.empty((FIELD_COUNT, MAX_ROWS))
        self.count = 0
        self._slots = np.zeros(SATELLITE_COUNT * SIGNALS_PER_SYSTEM, np.int16)
        self._history = np.zeros((_MAX_SLOTS, 6))
        self._run = 1
        self._epochs = 0

    def fill(self, rows: list[Row]) -> None:
        """Take the rows of a driver that has no kernel of its own."""
        self.count = min(len(rows), MAX_ROWS)
        if rows:
            self.table[:, : self.count] = np.array(rows[:MAX_ROWS]).T

    def break_lock(self) -> None:
        """Let no phase continue one seen before, as when another receiver takes over."""
        self._run += 1

    def take_epoch(self, time_ns: int) -> Epoch:
        """Return the rows as an epoch, and start afresh."""
        self._epochs += 1
        count = _keep_best(self.table, self.count, self._slots, self._history, self._epochs)
        _flag_slips(self.table, count, self._slots, self._history, time_ns / SECOND_NS, self._run)
        self.count = 0
        names = self.table[:CODE_M, :count].astype(np.int16)
        measured = self.table[CODE_M:FLAGS, :count].copy()
        flags = self.table[FLAGS, :count].astype(np.uint8)
        channel = self.table[CHANNEL, :count].astype(np.int8)
        code_m, phase_cycles = measured[0], measured[1]
        doppler_hz, cn0_dbhz = measured[2], measured[3]
        return Epoch(
            time_ns, names[0], names[1], code_m, phase_cycles, doppler_hz, cn0_dbhz, flags, channel
        )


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
        slot = _slot(table, row, slots)
        if history[slot, _EPOCH] != epoch:
            history[slot, _EPOCH], history[slot, _ROW] = epoch, kept
            kept += 1
        elif table[RANK, row] < table[RANK, int(history[slot, _ROW])]:
            continue
        target = int(history[slot, _ROW])
        for field in range(FIELD_COUNT if target != row else 0):
            table[field, target] = table[field, row]
    return kept


@kernel
def _flag_slips(
    table: Matrix, count: int, slots: NDArray[np.int16], history: Matrix, time_s: float, run: int
) -> None:
    for row in range(count):
        slot, flags = _slot(table, row, slots), int(table[FLAGS, row])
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


@kernel
def _slot(table: Matrix, row: int, slots: NDArray[np.int16]) -> int:
    """Return the row's place in the history. The first entry of `slots` counts those in use."""
    satellite, signal = int(table[SATELLITE, row]), int(table[SIGNAL, row])
    key = satellite * SIGNALS_PER_SYSTEM + signal % SIGNALS_PER_SYSTEM
    if slots[key] == 0:
        slots[0] = slots[key] = slots[0] % (_MAX_SLOTS - 1) + 1
    return int(slots[key])
