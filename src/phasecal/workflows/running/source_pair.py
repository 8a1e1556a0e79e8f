"""A rover and a base as one sequence of records, whether each is a file, live or a recording."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING, Self, TypeAlias, cast

from phasecal.errors import InputError
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.pairing import SAME_INSTANT_NS, Role, interleave
from phasecal.sources.opening import is_live, open_sources
from phasecal.sources.read_ahead import read_ahead
from phasecal.sources.source import NO_OBSERVATIONS, Selection, Source, SourceOptions
from phasecal.sources.stored import StoredSource

if TYPE_CHECKING:
    from phasecal.sources.live import LiveFeed
    from phasecal.sources.streams import Streams

Arrivals: TypeAlias = Iterable[tuple[Role, Record]]

_HELD_RECORDS = 4096


class SourcePair:
    """Iterates `(role, record)` in the order that the engine wants. Use it in a `with` block."""

    def __init__(
        self,
        rover: str,
        base: str,
        options: SourceOptions,
        max_age_s: float,
        navigation: Navigation | None,
    ) -> None:
        guess_ns = latest_toe_ns(navigation) if is_live(rover) or is_live(base) else None
        # The engine selects signals itself.
        options = replace(options, signals=None)
        sources = open_sources({"rover": rover, "base": base}, options, guess_ns)
        self.rover, self.base = sources["rover"], sources["base"]
        # The rover's span decides; the base has to reach a little beyond it.
        lead_ns = round(max_age_s * SECOND_NS)
        start_ns = None if options.start_ns is None else options.start_ns - lead_ns
        self.base.selection = Selection(SourceOptions(start_ns=start_ns))
        self.feed = live_feed(self.rover) or live_feed(self.base)
        # Sees all records as they come, and may reorder them.
        self.before_pairing: Callable[[Arrivals], Arrivals] = lambda records: records
        # Sees them last, in the engine's order, and may change them.
        self.amend: Callable[[Arrivals], Iterator[tuple[Role, Record]]] = iter
        self.outlasts_rover = False  # whether the base is read on after the rover's last record
        if self.feed is not None and not self.rover.live:
            self.feed.patience_s = max(max_age_s, 5.0)
        for source in sources.values():
            if isinstance(source, StoredSource) and source.first_time_ns() is None:
                raise InputError(_without_observations(source))
        base_decoder = self.base.decoder
        if isinstance(self.base, StoredSource) and base_decoder and not base_decoder.week_is_known:
            # It has no ephemerides, so it may need the GLONASS channels that the rover brings.
            self.base.rewind()

    def __iter__(self) -> Iterator[tuple[Role, Record]]:
        return self.amend(self._in_order())

    def _in_order(self) -> Iterator[tuple[Role, Record]]:
        streams = _streams_of(self.rover)
        if streams is not None and streams is _streams_of(self.base):
            return as_arrived(self.before_pairing(self._selected(streams)))
        records = iter(self.before_pairing(self._interleaved()))
        feed = self.feed
        if feed is None or self.rover.live:
            return records
        return takewhile(lambda _: not feed.stopped, records)  # Ctrl-C also ends the rover's file

    def _interleaved(self) -> Iterator[tuple[Role, Record]]:
        base_records, base_epochs = _records_of(self.base), 0
        for role, record in interleave(_records_of(self.rover), base_records):
            base_epochs += role == "base" and isinstance(record, Epoch)
            yield role, record
        if self.outlasts_rover and not (self.rover.selection.finished or self.rover.live):
            yield from (("base", record) for record in base_records)
        elif base_epochs == 1 and not self.base.live and self.rover.selection.epochs > 1:
            # The rover ended before the base began. The error that says so needs the base's span.
            for last in deque((each for each in base_records if isinstance(each, Epoch)), 1):
                yield "base", last

    def _selected(self, streams: "Streams") -> Iterator[tuple[Role, Record]]:
        for role, record in streams:
            source = self.rover if role == "rover" else self.base
            for screened in source.screen.admit(record) if source.screen else [record]:
                if (admitted := source.selection.admit(screened)) is not None:
                    yield cast(Role, role), admitted
                if self.rover.selection.finished:
                    return

    def report_position(self, solution: Solution) -> None:
        """Give a caster the rover's position, which a network service needs."""
        if self.feed is not None:
            self.feed.report_position(solution)

    def close(self) -> None:
        self.rover.close()
        self.base.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def as_arrived(records: Iterable[tuple[Role, Record]]) -> Iterator[tuple[Role, Record]]:
    """Pass rover records on at once. Base epochs that are ahead wait for the rover's time."""
    held: deque[Record] = deque()
    base_time_ns = -1
    for role, record in records:
        if role == "base" and isinstance(record, Epoch | Station):
            held.append(record)
            if len(held) > _HELD_RECORDS:
                yield "base", held.popleft()
            continue
        if isinstance(record, Epoch):
            now_ns = record.time_ns
            # Counting, rather than stopping at the first later tag, survives a tag that is wrong.
            due = sum(_is_due(each, now_ns) for each in held)
            while held and (due or isinstance(held[0], Station) or _is_short(base_time_ns, now_ns)):
                released = held.popleft()
                due -= _is_due(released, now_ns)
                base_time_ns = released.time_ns if isinstance(released, Epoch) else base_time_ns
                yield "base", released
        yield role, record


def _is_due(record: Record, now_ns: int) -> bool:
    return isinstance(record, Epoch) and record.time_ns <= now_ns + SAME_INSTANT_NS


def _is_short(base_time_ns: int, now_ns: int) -> bool:
    """Tell whether the base has not reached the rover yet, so that its next epoch may be nearer."""
    return base_time_ns < now_ns - SAME_INSTANT_NS


def latest_toe_ns(navigation: Navigation | None) -> int | None:
    ephemerides = navigation.ephemerides() if navigation else []
    return max((ephemeris.toe_ns for ephemeris in ephemerides), default=None)


def live_feed(source: Source) -> "LiveFeed | None":
    streams = _streams_of(source)
    return cast("LiveFeed", streams.feed) if streams and source.live else None


def _streams_of(source: Source) -> "Streams | None":
    return getattr(source, "streams", None)


def _records_of(source: Source) -> Iterator[Record]:
    if isinstance(source, StoredSource) and source.is_log:
        return source.wanted(read_ahead(source.all_records()))
    return iter(source)


def _without_observations(source: StoredSource) -> str:
    if source.is_log:
        return f"{source.name}: {NO_OBSERVATIONS}"
    return f"{source.name}: it holds no observations; a navigation file goes after --nav"
