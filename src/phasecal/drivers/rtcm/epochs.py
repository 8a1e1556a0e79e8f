"""Gathering the observation messages of one instant into an epoch."""

import numpy as np

from phasecal.drivers.decoding.collector import RELAYED, Collector
from phasecal.drivers.decoding.epoch_rows import EpochRows
from phasecal.drivers.rtcm.legacy import read_legacy
from phasecal.drivers.rtcm.msm import read_msm
from phasecal.drivers.rtcm.stamp_offsets import StampOffsets
from phasecal.gnss.signals import GLONASS, SATELLITE_COUNT
from phasecal.gnss.time import (
    DAY_NS,
    GLONASS_AHEAD_OF_UTC_NS,
    MILLISECOND_NS,
    WEEK_NS,
    from_utc,
)

_USUAL_LEAP_NS = 18_000_000_000  # only to find the day; the true count is applied afterwards


class EpochAssembler:
    """Closes an epoch at the message that says it is the last, or else at the next epoch.

    Some streams say so more than once, as when they send legacy messages and then MSM. A message
    type that has been followed by more of its epoch is not believed again.
    """

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._calendar = collector.calendar
        self._rows = EpochRows(RELAYED)
        self._divergence_cycles = np.full((SATELLITE_COUNT, 2), np.nan)
        self._offsets = StampOffsets(collector)
        self._time_ns: int | None = None
        self._is_open = False
        self._sole_stamp: tuple[int, int] | None = None  # while one system is all the epoch has
        self._closed_by = 0
        self._false_closers: set[int] = set()

    def restart(self) -> None:
        """Forget the former station."""
        self.close()
        self._rows.break_lock()
        self._divergence_cycles.fill(np.nan)
        self._offsets, self._time_ns = StampOffsets(self._collector), None
        self._false_closers.clear()

    def time_ns(self, system: int, stamp: int, has_weekday: bool) -> int | None:
        """Return the GPS time of a message's stamp, before its system's offset is added."""
        if system != GLONASS:
            stamp_ns = stamp * MILLISECOND_NS
            return self._calendar.place(stamp_ns) if stamp_ns < WEEK_NS else None
        weekday, of_day_ns = stamp >> 27, (stamp & 0x7FFFFFF) * MILLISECOND_NS
        if of_day_ns > DAY_NS + 1000 * MILLISECOND_NS:
            return None
        rough_ns = of_day_ns - GLONASS_AHEAD_OF_UTC_NS + _USUAL_LEAP_NS
        if has_weekday and weekday < 7 and self._calendar.now_ns is None:
            rough_ns = self._calendar.place(rough_ns + weekday * DAY_NS)
        else:
            rough_ns = self._calendar.place(rough_ns, DAY_NS)
        return from_utc(rough_ns - _USUAL_LEAP_NS)

    def begin(self, system: int, stamp_ns: int, has_more: bool) -> bool:
        """Make ready for a message's rows; return False if they belong to no open epoch."""
        of_unknown_time = self._offsets.compare(system, stamp_ns, has_more)
        if of_unknown_time == system:
            return False
        if self._is_open and self._sole_stamp is not None:
            self._time_ns = self._offsets.time_ns(*self._sole_stamp)
            if of_unknown_time == self._sole_stamp[0]:
                self._rows.count = 0
        time_ns = self._offsets.time_ns(system, stamp_ns)
        if time_ns != self._time_ns:
            self.close()
            self._time_ns, self._is_open, self._sole_stamp = time_ns, True, (system, stamp_ns)
        elif not self._is_open:
            self._false_closers.add(self._closed_by)
        if self._sole_stamp != (system, stamp_ns):
            self._sole_stamp = None
        return self._is_open

    def add_msm(self, frame: bytes, system: int, level: int) -> None:
        rows, channels = self._rows, self._collector.channels
        rows.count = read_msm(frame, system, level, channels, rows.table, rows.count)

    def add_legacy(self, frame: bytes, system: int, bands: int) -> None:
        rows, channels, divergence = self._rows, self._collector.channels, self._divergence_cycles
        rows.count = read_legacy(frame, system, bands, channels, divergence, rows.table, rows.count)

    def end(self, number: int) -> None:
        """Take the word of a message that no more follow for its epoch."""
        if not self._is_open or number in self._false_closers:
            return
        if self._collector.whole_log:
            self._collector.reserve_place(self._rows)  # the records come in the same order as live
        else:
            self._closed_by = number
            self.close()

    def close(self) -> None:
        if self._is_open and self._time_ns is not None:
            self._is_open = False
            self._collector.add_epoch(self._rows, self._time_ns)
