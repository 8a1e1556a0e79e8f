"""What files and attached receivers have in common, and the choice of epochs and signals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

from phasecal.arrays import Integers
from phasecal.errors import InputError
from phasecal.gnss.records import Epoch, EventMark, Record
from phasecal.gnss.signals import select_bands

if TYPE_CHECKING:
    from phasecal.drivers.decoder import StreamDecoder
    from phasecal.gnss.orbits.navigation import Navigation
    from phasecal.gnss.orbits.states import Orbits
    from phasecal.sources.screening.screen import ReceiverScreen

# Times are shown to the millisecond, so a tag that prints as a limit lies within it.
TAG_TOLERANCE_NS = 500_000
NO_OBSERVATIONS = (
    "it holds no observations; log UBX RXM-RAWX or RXM-RAW, SBF MeasEpoch, Trimble RT27 or RTCM MSM"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceOptions:
    """How a source is read."""

    date_ns: int | None = None  # approximate, for a stream that holds no week number
    signals: str | None = None  # such as "G1,R1,E"; None is all
    start_ns: int | None = None
    end_ns: int | None = None
    epochs: int | None = None
    listen_only: bool = False
    event_marks: bool = False  # whether to pass them on
    record: Path | None = None  # the folder that takes the raw bytes of live sources
    # What the observations are held against. The navigation may fill in as a run goes.
    navigation: "Navigation | None" = field(default=None, compare=False)
    orbits: "Orbits | None" = field(default=None, compare=False)
    as_recorded: bool = False  # keep the order, and the values of inconsistent signals

    def __post_init__(self) -> None:
        select_bands(self.signals)
        if self.start_ns is not None and self.end_ns is not None and self.end_ns < self.start_ns:
            raise InputError("--end is before --start, which leaves no epochs")

    @property
    def channels(self) -> Integers | None:
        """GLONASS channels by satellite, for messages that lack them."""
        return None if self.navigation is None else self.navigation.channels


class Selection:
    """Applies the signals, the time span and the epoch count of the options to one source."""

    def __init__(self, options: SourceOptions) -> None:
        self._options = options
        self._bands = None if options.signals is None else select_bands(options.signals)
        self.epochs = 0
        self.finished = False

    def admit(self, record: Record) -> Record | None:
        """Return what is wanted of a record, if anything."""
        options = self._options
        if isinstance(record, EventMark):
            is_within = (options.start_ns or 0) <= record.time_ns <= (options.end_ns or math.inf)
            return record if options.event_marks and is_within else None
        if not isinstance(record, Epoch):
            return record
        if options.end_ns is not None and record.time_ns > options.end_ns + TAG_TOLERANCE_NS:
            self.finished = True
            return None
        if options.start_ns is not None and record.time_ns < options.start_ns - TAG_TOLERANCE_NS:
            return None
        self.epochs += 1
        self.finished = self.epochs == options.epochs
        return record if self._bands is None else record.take(self._bands[record.band])

    def apply(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            admitted = self.admit(record)
            if admitted is not None:
                yield admitted
            if self.finished:
                return


class Source(ABC):
    """The records of one receiver. Use it in a `with` block, and iterate it once."""

    live = False
    is_log = True  # False for RINEX

    def __init__(self, name: str, options: SourceOptions) -> None:
        self.name = name  # safe to show: it holds no password
        self.options = options
        self.paths: tuple[Path, ...] = ()  # the files it reads or records to
        self.decoder: StreamDecoder | None = None  # with its counts; None for RINEX
        self.selection = Selection(options)
        self.screen: ReceiverScreen | None = None

    @property
    def fraction_done(self) -> float | None:
        """How much has been read, where the end is known."""
        wanted = self.options.epochs
        return self.selection.epochs / wanted if wanted else None

    def __iter__(self) -> Iterator[Record]:
        return self.wanted(self.all_records())

    def wanted(self, records: Iterable[Record]) -> Iterator[Record]:
        """Screen records of this source, then select among them by their true time and band."""
        return self.selection.apply(self.screen.apply(records) if self.screen else records)

    @abstractmethod
    def all_records(self) -> Iterator[Record]:
        """Yield the records before any are screened or selected."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
