"""Decoding the byte streams of one or two receivers in the order in which they arrived.

A live run and the replay of its recording both go through here, so they give the same records.
"""

import logging
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from typing import Protocol

from phasecal.drivers.decoder import StreamDecoder
from phasecal.gnss.ephemeris import KeplerEphemeris
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.time import DAY_NS, WEEK_NS, to_iso
from phasecal.sources.source import Source, SourceOptions, StreamDate

log = logging.getLogger(__name__)

_HELD_CHUNKS = 1024
_VOTES_FOR_A_WEEK = 3  # so that one stale ephemeris cannot move the date


class Feed(Protocol):
    """Chunks of bytes, each with the role of its sender: rover, base or source."""

    live: bool
    names: Mapping[str, str]  # by role; the first is the one whose time leads
    date: StreamDate

    @property
    def fraction_done(self) -> float | None: ...

    def __iter__(self) -> Iterator[tuple[str, bytes]]: ...

    def close(self) -> None: ...


class Streams:
    """The records of a feed. A base takes its date from the rover."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._now_ns = feed.date.near_ns
        self.decoders = {role: StreamDecoder(feed.names[role], self._now_ns) for role in feed.names}
        self._leader = next(iter(feed.names))
        self._leader_has_begun = False
        self._week_votes: Counter[int] | None = Counter() if feed.date.is_guess else None

    def __iter__(self) -> Iterator[tuple[str, Record]]:
        held: deque[tuple[str, bytes]] = deque(maxlen=_HELD_CHUNKS)
        for role, data in self.feed:
            if role != self._leader and not self._leader_has_begun:
                held.append((role, data))
                continue
            records = self._decode(role, data)
            while held and self._leader_has_begun:
                yield from self._decode(*held.popleft())
            yield from records
        for role, decoder in reversed(self.decoders.items()):
            yield from ((role, record) for record in decoder.flush())

    def _decode(self, role: str, data: bytes) -> list[tuple[str, Record]]:
        records = self.decoders[role].feed(data)
        for record in records:
            if isinstance(record, Epoch) and role == self._leader:
                self._leader_has_begun = True
                self._set_date(record.time_ns)
            elif isinstance(record, KeplerEphemeris):
                self._vote(record.toe_ns)
            elif isinstance(record, Epoch) and abs(record.time_ns - self._now_ns) > WEEK_NS // 2:
                self._vote(record.time_ns)  # only a base that knows its week can be this far off
        return [(role, record) for record in records]

    def _set_date(self, now_ns: int) -> None:
        self._now_ns = now_ns
        for decoder in self.decoders.values():
            if decoder.near_ns is None or abs(decoder.near_ns - now_ns) > DAY_NS:
                decoder.near_ns = now_ns

    def _vote(self, witness_ns: int) -> None:
        """Let records that hold a week confirm or correct a guessed date."""
        if self._week_votes is None:
            return
        weeks = round((witness_ns - self._now_ns) / WEEK_NS)
        self._week_votes[weeks] += 1
        if self._week_votes[weeks] < _VOTES_FOR_A_WEEK:
            return
        self._week_votes = None
        if weeks:
            if self._leader_has_begun:
                log.warning(
                    "the streams show that the date is %s, not %s; going on with theirs",
                    *(to_iso(time_ns)[:10] for time_ns in (witness_ns, self._now_ns)),
                )
            self._set_date(self._now_ns + weeks * WEEK_NS)


class StreamSource(Source):
    """One receiver of a feed."""

    def __init__(self, streams: Streams, role: str, options: SourceOptions) -> None:
        super().__init__(streams.feed.names[role], options)
        self.streams = streams
        self.live = streams.feed.live
        self.decoder = streams.decoders[role]
        self._role = role

    @property
    def fraction_done(self) -> float | None:
        return super().fraction_done or self.streams.feed.fraction_done

    def all_records(self) -> Iterator[Record]:
        return (record for role, record in self.streams if role == self._role)

    def close(self) -> None:
        self.streams.feed.close()
