"""Counting each signal's losses of lock, so that none is missed in an epoch that goes unused."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Integers, Vector
from phasecal.compiled import kernel
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import BAND_COUNT, SATELLITE_COUNT, SIGNALS_PER_SYSTEM, signal_keys


class TrackedEpoch(NamedTuple):
    epoch: Epoch
    arc: NDArray[np.int64]  # of each row; it stays the same as long as the ambiguity does
    lag_s: Vector  # by which each row is older than the tag
    signals_seen: int  # by this receiver so far

    def measured(self) -> "TrackedEpoch":
        """Return the rows that were measured at the tag."""
        rows = self.lag_s == 0
        return TrackedEpoch(
            self.epoch.take(rows), self.arc[rows], self.lag_s[rows], self.signals_seen
        )


class ArcCounter:
    def __init__(self) -> None:
        # By signal first, so that the few that are in use lie together in memory.
        self._arcs = np.zeros((SIGNALS_PER_SYSTEM, SATELLITE_COUNT), np.int32)
        self._half_cycle = np.zeros(self._arcs.shape, np.uint8)
        self._seen = np.zeros(BAND_COUNT * 32, np.uint8)
        self._signals_seen = 0

    def track(self, epoch: Epoch) -> TrackedEpoch:
        arc, new_signals = _count(
            epoch.satellite,
            epoch.signal,
            epoch.phase_cycles,
            epoch.flags,
            self._arcs,
            self._half_cycle,
            self._seen,
        )
        self._signals_seen += new_signals
        return TrackedEpoch(epoch, arc, np.zeros(len(arc)), self._signals_seen)


@kernel
def _count(
    satellite: NDArray[np.int16],
    signal: NDArray[np.int16],
    phase_cycles: Vector,
    flags: Bytes,
    arcs: NDArray[np.int32],
    half_cycle: Bytes,
    seen: Bytes,
) -> tuple[NDArray[np.int64], int]:
    arc, new_signals = np.zeros(len(signal), np.int64), 0
    for row in range(len(signal)):
        if not (0 <= satellite[row] < SATELLITE_COUNT and 0 <= signal[row] < len(seen)):
            continue
        cell = signal[row] % SIGNALS_PER_SYSTEM, satellite[row]
        # Resolving the half cycle may move the phase by one half.
        half = flags[row] & HALF_CYCLE_UNKNOWN
        if flags[row] & LOST_LOCK or half != half_cycle[cell] or np.isnan(phase_cycles[row]):
            arcs[cell] += 1
        half_cycle[cell], arc[row] = half, arcs[cell]
        if not (seen[signal[row]] or np.isnan(phase_cycles[row])):
            seen[signal[row]], new_signals = 1, new_signals + 1
    return arc, new_signals


def unbroken_rows(earlier: TrackedEpoch, later: TrackedEpoch) -> tuple[Integers, Integers]:
    """Return the places in each epoch of the signals that have kept their lock between them."""
    old, new = (signal_keys(each.epoch.satellite, each.epoch.signal) for each in (earlier, later))
    _, were, are = np.intersect1d(old, new, return_indices=True)
    unbroken = earlier.arc[were] == later.arc[are]
    return were[unbroken], are[unbroken]
