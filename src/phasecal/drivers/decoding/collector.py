"""Where the drivers of one stream put their records, and what they share."""

import logging
from typing import Any

import numpy as np

from phasecal.drivers.decoding.dating import Calendar
from phasecal.drivers.decoding.epoch_rows import EpochRows
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, Klobuchar
from phasecal.gnss.records import LOST_LOCK, EventMark, Record, Station
from phasecal.gnss.signals import SATELLITE_COUNT, UNKNOWN_CHANNEL
from phasecal.gnss.time import SECOND_NS

logger = logging.getLogger(__name__)

# One receiver can send each epoch in several forms. Their clocks and ambiguities differ, so the
# stream keeps to the best form for as long as that keeps coming.
RELAYED, REDUCED, NATIVE = range(3)
OWN_POSITION = -1  # ranks below a position in RTCM, which has been surveyed
_TAKEOVER_NS = 35 * SECOND_NS
_SAME_EPOCH_NS = 20_000_000  # a RAWX tag lies up to 10 ms from the MSM tag of its epoch


class Collector:
    """Puts records in order, and lets through only what is new."""

    def __init__(
        self, name: str, calendar: Calendar, whole_log: bool, warned: set[str] | None = None
    ) -> None:
        self.name = name
        self.calendar = calendar
        self.whole_log = whole_log
        self.channels = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
        self.has_epochs = False
        self._records: list[Record] = []
        self._reserved: int | None = None
        self._reserved_for: EpochRows | None = None
        self._source: EpochRows | None = None
        self._epoch_ns = 0
        self._declared: dict[int, dict[str, Any]] = {}
        self._station = Station()
        self._issues: dict[tuple[int, str], tuple[float, ...]] = {}
        self._klobuchar: Klobuchar | None = None
        self._warnings = set() if warned is None else warned

    def take_records(self) -> list[Record]:
        ready = self._records[: self._reserved]
        del self._records[: len(ready)]
        if self._reserved is not None:
            self._reserved = 0
        return ready

    def reserve_place(self, rows: EpochRows) -> None:
        """Put their epoch here, ahead of whatever other records come before it is complete."""
        self._reserved, self._reserved_for = len(self._records), rows

    def add_epoch(self, rows: EpochRows, time_ns: int) -> None:
        place = self._reserved if rows is self._reserved_for else None
        self._reserved = self._reserved_for = None
        if not self._is_wanted(rows, time_ns):
            rows.count = 0
            return
        epoch = rows.take_epoch(time_ns)
        if not len(epoch.satellite):
            return
        if self._source not in (None, rows):
            epoch.flags[np.isfinite(epoch.phase_cycles)] |= LOST_LOCK
        self._source, self._epoch_ns, self.has_epochs = rows, time_ns, True
        self._records.insert(len(self._records) if place is None else place, epoch)

    def _is_wanted(self, rows: EpochRows, time_ns: int) -> bool:
        if self._source is None:
            return True
        apart_ns = abs(time_ns - self._epoch_ns)
        if rows is self._source:
            return apart_ns > 0
        is_better = rows.preference > self._source.preference
        if apart_ns < (_SAME_EPOCH_NS if is_better else _TAKEOVER_NS):
            return False
        rows.break_lock()
        return True

    def add_ephemeris(self, ephemeris: Ephemeris | None) -> None:
        if ephemeris is None:
            return
        issue: tuple[float, ...] = (ephemeris.toe_ns, ephemeris.health)
        if isinstance(ephemeris, GlonassEphemeris):
            self.channels[ephemeris.satellite] = ephemeris.channel
            key, issue = (ephemeris.satellite, ""), (*issue, ephemeris.clock_s)
        else:
            key, issue = (ephemeris.satellite, ephemeris.message), (*issue, ephemeris.af0)
        if self._issues.get(key) != issue:
            self._issues[key] = issue
            self._records.append(ephemeris)

    def add_klobuchar(self, klobuchar: Klobuchar) -> None:
        is_sound = all(abs(value) < 1e8 for value in (*klobuchar.alpha, *klobuchar.beta))
        if is_sound and klobuchar != self._klobuchar:
            self._klobuchar = klobuchar
            self._records.append(klobuchar)

    def add_event_mark(self, time_ns: int) -> None:
        self._records.append(EventMark(time_ns))

    def declare(self, preference: int, *, afresh: bool = False, **fields: Any) -> None:
        """Take Station fields. A higher preference overrules a lower; blanks say nothing."""
        if afresh or preference not in self._declared:
            self._declared[preference] = {}
        self._declared[preference] |= {name: v for name, v in fields.items() if v not in ("", None)}
        merged: dict[str, Any] = {}
        for _, declared in sorted(self._declared.items()):
            merged |= declared
        station = Station(**merged)
        if station != self._station:
            self._station = station
            self._records.append(station)

    def warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            logger.warning("%s: %s", self.name, message)
