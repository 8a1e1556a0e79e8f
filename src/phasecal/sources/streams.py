"""Decoding the byte streams of one or two receivers in the order in which they arrived.

A live run and the replay of its recording both go through here, so they give the same records.
"""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Protocol

from phasecal.arrays import Integers
from phasecal.drivers.decoder import StreamDecoder
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.time import SECOND_NS, WEEK_NS, to_iso
from phasecal.sources.source import Source, SourceOptions

log = logging.getLogger(__name__)

_HELD_CHUNKS = 1024
_SAME_DATE_NS = 3600 * SECOND_NS


class Feed(Protocol):
    """Chunks of bytes, each with the role of its sender: rover, base or source."""

    live: bool
    names: Mapping[str, str]  # by role; the first is the one whose time leads
    near_ns: int  # the date to assume until a stream shows its own

    @property
    def fraction_done(self) -> float | None: ...

    def __iter__(self) -> Iterator[tuple[str, bytes]]: ...

    def close(self) -> None: ...


class Streams:
    """The records of a feed. A stream that states no week takes its date from the other."""

    def __init__(self, feed: Feed, channels: Integers | None) -> None:
        self.feed = feed
        self.decoders = {
            role: StreamDecoder(name, feed.near_ns) for role, name in feed.names.items()
        }
        self._channels = channels
        self._leader = next(iter(feed.names))
        self._leader_ns: int | None = None

    def __iter__(self) -> Iterator[tuple[str, Record]]:
        held: deque[tuple[str, bytes]] = deque(maxlen=_HELD_CHUNKS)
        for role, data in self.feed:
            if role != self._leader and self._leader_ns is None:
                held.append((role, data))
                continue
            records = self._decode(role, data)
            while held and self._leader_ns is not None:
                yield from self._well_dated(self._decode(*held.popleft()))
            yield from self._well_dated(records)
        for role, decoder in reversed(self.decoders.items()):
            yield from ((role, record) for record in decoder.flush())

    def _decode(self, role: str, data: bytes) -> list[tuple[str, Record]]:
        if self._channels is not None:
            self.decoders[role].learn_channels(self._channels)
        records = self.decoders[role].feed(data)
        for record in records:
            if role == self._leader and isinstance(record, Epoch):
                self._leader_ns = record.time_ns
        if records and (now_ns := self._now_ns()) is not None:
            self._share_date(now_ns)
        return [(role, record) for record in records]

    def _now_ns(self) -> int | None:
        proven = (decoder.near_ns for decoder in self.decoders.values() if decoder.week_is_known)
        return next(proven, self._leader_ns)

    def _share_date(self, now_ns: int) -> None:
        for role, decoder in self.decoders.items():
            error_ns = abs((decoder.near_ns or 0) - now_ns)
            if error_ns > _SAME_DATE_NS and not decoder.week_is_known:
                decoder.near_ns = now_ns
                if role == self._leader and error_ns > WEEK_NS // 2:
                    log.warning(
                        "%s: going by the base's date, %s", decoder.name, to_iso(now_ns)[:10]
                    )

    def _well_dated(self, records: list[tuple[str, Record]]) -> Iterator[tuple[str, Record]]:
        """Leave out epochs that were dated by a guess which has just turned out wrong."""
        now_ns = self._now_ns()
        for role, record in records:
            if now_ns and isinstance(record, Epoch) and not self.decoders[role].week_is_known:
                if abs(record.time_ns - now_ns) <= WEEK_NS // 2:
                    yield role, record
            else:
                yield role, record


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
