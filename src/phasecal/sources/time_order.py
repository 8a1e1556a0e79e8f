"""Putting a receiver's epochs in the order of time, each of them once."""

import logging
import pickle
import tempfile
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator

import numpy as np

from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.station_changes import completes
from phasecal.gnss.time import ERA_NS, HOUR_NS, nearest, to_iso
from phasecal.sources.source import TAG_TOLERANCE_NS

log = logging.getLogger(__name__)

_OVERLAP_TOLERANCE_NS = 20_000_000  # two forms of one epoch may be tagged 10 ms apart


class Repeats:
    """Drops the epochs that were already given, and headers that say nothing new."""

    def __init__(self) -> None:
        self.count = 0
        self.first_step_back: tuple[int, int] | None = None  # from and to, into a span not seen
        self._tags_ns = array("q")  # rising

    def removed_from(self, records: Iterable[Record]) -> Iterator[Record]:
        station, previous_ns = None, None
        for record in records:
            if isinstance(record, Epoch):
                if not self._is_new(record.time_ns, previous_ns):
                    self.count += 1
                    continue
                if previous_ns and record.time_ns < previous_ns and not self.first_step_back:
                    self.first_step_back = previous_ns, record.time_ns
                previous_ns = record.time_ns
            elif isinstance(record, Station):
                if record == station:
                    continue
                station = record
            yield record

    def _is_new(self, time_ns: int, previous_ns: int | None) -> bool:
        tags_ns = self._tags_ns
        if tags_ns and time_ns >= tags_ns[-1] + _OVERLAP_TOLERANCE_NS:
            tags_ns.append(time_ns)
            return True
        place = bisect_left(tags_ns, time_ns)
        for tag_ns in tags_ns[max(place - 1, 0) : place + 1]:
            follows = tag_ns == previous_ns and time_ns > tag_ns
            if abs(time_ns - tag_ns) < (TAG_TOLERANCE_NS if follows else _OVERLAP_TOLERANCE_NS):
                return False
        tags_ns.insert(place, time_ns)
        return True


def in_time_order(name: str, records: Iterable[Record], is_log: bool) -> Iterator[Record]:
    """Yield the navigation records, then the rest sorted. It waits in a temporary file."""
    tags_ns, places = array("q"), array("q")
    station: Station | None = None
    since_epoch: list[Record] = []
    with tempfile.TemporaryFile() as spool:
        for record in records:
            if isinstance(record, Ephemeris | Klobuchar):
                yield record
            elif isinstance(record, Station):
                station = record
            elif isinstance(record, Epoch):
                # A week count that rolls over in mid-file does not move the epochs after it.
                tags_ns.append(nearest(record.time_ns, ERA_NS, (tags_ns or [record.time_ns])[0]))
                places.append(spool.tell())
                pickle.dump((station, [*since_epoch, record]), spool)
                since_epoch.clear()
            else:
                since_epoch.append(record)
        station = None
        for index in _order(name, tags_ns):
            spool.seek(places[index])
            declared, waiting = pickle.load(spool)
            # A log describes itself bit by bit, so its first piece may know less than is known.
            is_known = is_log and declared and station and completes(station, declared)
            if declared not in (None, station) and not is_known:
                yield (station := declared)
            yield from waiting
    yield from since_epoch


def _order(name: str, tags_ns: "array[int]") -> list[int]:
    tags = np.array(tags_ns, np.int64)
    before, own, after = tags[:-2], tags[1:-1], tags[2:]
    is_stray = np.zeros(len(tags), np.bool_)
    is_stray[1:-1] = (np.abs(after - before) < HOUR_NS) & (np.abs(own - before) > HOUR_NS)
    if is_stray.any():
        log.warning(
            "%s: skipped %d epochs whose time tags are far from their neighbours', first at %s",
            name,
            is_stray.sum(),
            to_iso(tags_ns[is_stray.argmax() - 1]),
        )
    kept = np.flatnonzero(~is_stray)
    if (np.diff(tags[kept]) < 0).any():
        log.warning("%s: its pieces are not in the order of time, and are sorted", name)
    order: list[int] = kept[np.argsort(tags[kept], kind="stable")].tolist()
    return order
