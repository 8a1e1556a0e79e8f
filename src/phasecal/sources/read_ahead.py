"""Reading a log a little ahead, so that its first epochs have what it declares only later."""

from collections import deque
from collections.abc import Iterable, Iterator

from phasecal.gnss.records import Epoch, EventMark, Record, Station
from phasecal.gnss.station_changes import completes
from phasecal.gnss.time import SECOND_NS

# Satellites repeat their orbits within a minute, and casters cycle through them in about two.
_WINDOW_NS = 150 * SECOND_NS
_WINDOW_RECORDS = 1500


def read_ahead(records: Iterable[Record]) -> Iterator[Record]:
    """Let navigation records overtake epochs, and begin with the station fully described."""
    waiting: deque[Epoch | Station | EventMark] = deque()
    first: Station | None = None
    opening = True  # until an epoch is let out, or the station becomes another
    for record in records:
        if isinstance(record, Station) and opening and completes(record, first or Station()):
            first = record
        elif isinstance(record, Station):
            waiting.append(record)
            opening = False
        elif isinstance(record, Epoch | EventMark):
            waiting.append(record)
        else:
            yield record
        while waiting and _is_due(waiting):
            if first is not None:
                yield first
            first, opening = None, False
            yield waiting.popleft()
    if first is not None:
        yield first
    yield from waiting


def _is_due(waiting: deque[Epoch | Station | EventMark]) -> bool:
    oldest, newest = waiting[0], waiting[-1]
    if isinstance(oldest, Station) or len(waiting) > _WINDOW_RECORDS:
        return True
    return isinstance(newest, Epoch) and newest.time_ns - oldest.time_ns > _WINDOW_NS
