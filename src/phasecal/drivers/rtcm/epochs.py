"""Gathering the observation messages of one instant into an epoch."""

import numpy as np

from phasecal.drivers.decoding.collector import RELAYED, Collector
from phasecal.drivers.decoding.epoch_rows import EpochRows
from phasecal.drivers.rtcm.legacy import read_legacy
from phasecal.drivers.rtcm.msm import read_msm
from phasecal.gnss.signals import BEIDOU, GLONASS, SATELLITE_COUNT
from phasecal.gnss.time import (
    BEIDOU_LAG_NS,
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
        self._beidou_lag_ns = BEIDOU_LAG_NS
        self._time_ns: int | None = None
        self._is_open = False
        self._has_only_beidou = False
        self._closed_by = 0
        self._false_closers: set[int] = set()

    def restart(self) -> None:
        """Forget the former station."""
        self.close()
        self._rows.break_lock()
        self._divergence_cycles.fill(np.nan)
        self._beidou_lag_ns, self._time_ns = BEIDOU_LAG_NS, None
        self._false_closers.clear()

    def time_ns(self, system: int, stamp: int, has_weekday: bool) -> int | None:
        """Return the GPS time of a message's stamp, before any correction of BeiDou's."""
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

    def begin(self, system: int, time_ns: int) -> bool:
        """Make ready for a message's rows; return False if its epoch has already gone out."""
        if system == BEIDOU:
            time_ns += self._beidou_lag(time_ns)
        elif self._has_only_beidou and self._time_ns == time_ns + BEIDOU_LAG_NS and self._is_open:
            self._beidou_lag_ns, self._time_ns = 0, time_ns
        if time_ns != self._time_ns:
            self.close()
            self._time_ns, self._is_open, self._has_only_beidou = time_ns, True, True
        elif not self._is_open:
            self._false_closers.add(self._closed_by)
        if system != BEIDOU:
            self._has_only_beidou = False
        return self._is_open

    def _beidou_lag(self, stamp_ns: int) -> int:
        """Follow early firmware, which stamps BeiDou in GPS time, by the other systems' stamps."""
        if self._time_ns is not None and not self._has_only_beidou:
            lag_ns = self._time_ns - stamp_ns
            if lag_ns == BEIDOU_LAG_NS or (lag_ns == 0 and self._is_open):
                self._beidou_lag_ns = lag_ns
        return self._beidou_lag_ns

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
