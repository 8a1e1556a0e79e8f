"""Bytes of any supported protocol in, records out. No I/O, and no clock."""

import struct
from collections import Counter, deque

import numpy as np

from phasecal.arrays import Integers
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.dating import Calendar, UndatedError
from phasecal.drivers.decoding.driver import Handler
from phasecal.drivers.foreign import ForeignMessages
from phasecal.drivers.framing import Framer, FrameSpans
from phasecal.drivers.makes import DRIVERS
from phasecal.errors import InputError
from phasecal.gnss.records import Record
from phasecal.gnss.signals import UNKNOWN_CHANNEL

_MAX_UNDATED_BYTES = 2_000_000
_FOREIGN_PATIENCE_BYTES = 30_000  # some seconds of a live stream, in which RTCM may yet come


class StreamDecoder:
    """Decodes one receiver's stream. Any split of the bytes into chunks gives the same records.

    `near_ns` dates a stream that never states its week, and must be right within three days.
    An epoch comes out with its last message. With `whole_log`, where latency is of no concern,
    records may be held back until later messages have settled their date and content. With
    `date_binds`, only the week in the observations themselves outranks `near_ns`. `warned` holds
    what an earlier pass over the same stream has said already.
    """

    def __init__(
        self,
        name: str,
        near_ns: int | None = None,
        *,
        whole_log: bool = False,
        date_binds: bool = False,
        warned: set[str] | None = None,
    ) -> None:
        self.name = name
        self.framer = Framer()
        self._calendar = Calendar(name, near_ns, whole_log and not date_binds, date_binds)
        self._collector = Collector(name, self._calendar, whole_log, warned)
        self._drivers = [driver(self._collector) for driver in DRIVERS]
        self._handlers: dict[int, Handler] = {}
        self._date_readers: dict[int, Handler] = {}
        for index, driver in enumerate(self._drivers):
            self._handlers |= {index << 16 | kind: h for kind, h in driver.handlers.items()}
            self._date_readers |= {index << 16 | kind: r for kind, r in driver.date_readers.items()}
        self._undated: deque[tuple[Handler, bytes]] = deque()
        self._undated_bytes = 0
        self._foreign = ForeignMessages()

    @property
    def near_ns(self) -> int | None:
        """The stream's current time as far as known. Setting it cannot overrule a proven week."""
        return self._calendar.best_ns

    @near_ns.setter
    def near_ns(self, time_ns: int | None) -> None:
        self._calendar.hint(time_ns)

    @property
    def week_is_known(self) -> bool:
        """Whether the stream itself has shown its date."""
        return self._calendar.is_proven

    @property
    def message_counts(self) -> Counter[str]:
        """The number of frames of each message type, decoded or not."""
        counts: Counter[str] = Counter()
        for key, count in sorted(self.framer.key_counts.items()):
            counts[DRIVERS[key >> 16].message_name(key & 0xFFFF)] += count
        return counts

    def foreign_format(self) -> str | None:
        """Say what a stream without observations holds in their place, if that is known."""
        return None if self._collector.has_epochs or self._undated else self._foreign.explanation()

    def learn_channels(self, channels: Integers) -> None:
        """Take GLONASS channels by satellite, for messages without them, until the stream tells."""
        known = self._collector.channels
        np.copyto(known, channels, where=known == UNKNOWN_CHANNEL, casting="unsafe")

    def feed(self, data: bytes) -> list[Record]:
        """Return the records that these bytes complete."""
        self._release(is_last_chance=False)  # a date may have been set from outside
        for batch in self.framer.batches(data):
            self._decode(batch)
        if not self._collector.has_epochs:
            self._foreign.search(data)
            is_overdue = self.framer.dropped_bytes > _FOREIGN_PATIENCE_BYTES
            if is_overdue and not self._collector.whole_log and (cause := self.foreign_format()):
                self._collector.warn_once(cause)
        return self._collector.take_records()

    def flush(self) -> list[Record]:
        """End the stream and return what was held back."""
        self._decode(self.framer.last_batch())
        self._release(is_last_chance=True)
        for driver in self._drivers:
            driver.finish()
        return self._collector.take_records()

    def _decode(self, batch: FrameSpans) -> None:
        data, handlers, calendar = batch.data, self._handlers, self._calendar
        undated = self._undated
        for key, start, end in zip(batch.keys, batch.starts, batch.ends, strict=True):
            if not calendar.is_proven and key in self._date_readers:
                _is_handled(self._date_readers[key], data[start:end])
                if undated:
                    self._release(is_last_chance=False)
            if (handler := handlers.get(key)) and (
                undated or not _is_handled(handler, data[start:end])
            ):
                undated.append((handler, data[start:end]))
                self._undated_bytes += end - start
                if self._undated_bytes > _MAX_UNDATED_BYTES:
                    self._release(is_last_chance=True)

    def _release(self, is_last_chance: bool) -> None:
        """Decode the frames that waited for a date, in their order, as far as now possible."""
        self._calendar.is_last_chance = is_last_chance
        while self._undated and _is_handled(*self._undated[0]):
            self._undated_bytes -= len(self._undated.popleft()[1])
        self._calendar.is_last_chance = False
        if self._undated and is_last_chance:
            self._undated.clear()
            self._undated_bytes = 0
            raise InputError(
                f"{self.name}: its messages hold no full week number; "
                "pass --date YYYY-MM-DD, right within three days"
            )


def _is_handled(handler: Handler, frame: bytes) -> bool:
    try:
        handler(frame)
    except UndatedError:
        return False
    except struct.error:
        pass  # shorter than its type requires
    return True


def warm_up() -> None:
    """Compile or load every kernel, so that no live epoch waits for the compiler."""
    decoder = StreamDecoder("warm-up")
    decoder.flush()
    for driver in decoder._drivers:
        driver.warm_up()
