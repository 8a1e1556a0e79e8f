"""Decoding the byte streams of one or two receivers in the order in which they arrived.

A live run and the replay of its recording both go through here, so they give the same records.
"""

from collections.abc import Iterator, Mapping
from typing import Protocol

from phasecal.arrays import Integers
from phasecal.drivers.decoder import StreamDecoder
from phasecal.gnss.records import Record
from phasecal.gnss.time import SECOND_NS
from phasecal.sources.source import Source, SourceOptions

_UNDATED_FRAMES = 25  # a few epochs
_SAME_DATE_NS = 3600 * SECOND_NS


class ByteFeed(Protocol):
    """Chunks of bytes, each with the role of its sender: rover, base or source."""

    live: bool
    names: Mapping[str, str]  # by role; the first is the one whose time leads
    date_ns: int | None  # as the user or a file gave it
    clock_ns: int  # the host's, at the start

    @property
    def fraction_done(self) -> float | None: ...

    def __iter__(self) -> Iterator[tuple[str, bytes]]: ...

    def close(self) -> None: ...


class Streams:
    """The records of a feed.

    A stream that states no week takes its date from the other. The host's clock, which may be
    years off, is the last resort. Until it has a date, a decoder holds its messages back.
    """

    def __init__(self, feed: ByteFeed, channels: Integers | None) -> None:
        self.feed = feed
        self.decoders = {
            role: StreamDecoder(name, feed.date_ns) for role, name in feed.names.items()
        }
        self._channels = channels
        self._is_dated = feed.date_ns is not None
        self._leader = self.decoders[next(iter(feed.names))]

    def __iter__(self) -> Iterator[tuple[str, Record]]:
        for role, data in self.feed:
            decoder = self.decoders[role]
            if self._channels is not None:
                decoder.learn_channels(self._channels)
            records = decoder.feed(data)
            for dated in reversed(self._date_streams()):
                released = self.decoders[dated].feed(b"")
                if dated == role:
                    records += released
                else:
                    yield from ((dated, record) for record in released)
            yield from ((role, record) for record in records)
        self._date_streams(is_over=True)
        for role, decoder in reversed(self.decoders.items()):
            yield from ((role, record) for record in decoder.flush())

    def _date_streams(self, is_over: bool = False) -> list[str]:
        """Give a date to the decoders that need one, and return their roles."""
        unproven = {role: each for role, each in self.decoders.items() if not each.week_is_known}
        proven_ns = [each.near_ns for each in self.decoders.values() if each.week_is_known]
        if proven_ns or self._is_dated:
            now_ns = (proven_ns[0] if proven_ns else self._leader.near_ns) or 0
        elif is_over or any(map(self._has_waited, unproven.values())):
            now_ns = self.feed.clock_ns
        else:
            return []
        dated = [
            role
            for role, decoder in unproven.items()
            if not self._is_dated or abs((decoder.near_ns or 0) - now_ns) > _SAME_DATE_NS
        ]
        for role in dated:
            self.decoders[role].near_ns = now_ns
        self._is_dated = True
        return dated

    def _has_waited(self, decoder: StreamDecoder) -> bool:
        # Counted in frames, not seconds, so that a replay decides alike.
        counts = decoder.framer.frame_counts
        patience = _UNDATED_FRAMES if decoder is self._leader else 50 * _UNDATED_FRAMES
        return counts["rtcm3"] + counts["trimble"] > patience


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
