"""Sources on disk: RINEX files and binary logs, alone or as the files of a glob or an archive."""

import glob
import logging
import os
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from itertools import chain, pairwise
from pathlib import Path

from phasecal.errors import InputError
from phasecal.files.reading import InputPath, open_input
from phasecal.formats.rinex import is_rinex, is_rinex_navigation, read_navigation, read_observations
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.sources.receiver_files import ReceiverFiles
from phasecal.sources.source import Source, SourceOptions
from phasecal.sources.time_order import Repeats, in_time_order

log = logging.getLogger(__name__)

_CHUNK_BYTES = 1 << 16
_SEARCH_BYTES = 1 << 21  # a log shows its first message long before this
_KEPT_ROWS = 400_000  # 16 MB: a source of up to so many observations is read only once
_RECORD_ROWS = 30  # that take as much memory as a record's objects
_HANDOVER_NS = 5 * SECOND_NS  # by which a logger lets consecutive files overlap
_READERS_THAT_WARN = (
    "files.reading", "formats.rinex.observation_header", "formats.rinex.observation_reader",
    "drivers.decoding.collector", "drivers.decoding.dating",
)  # fmt: skip


def find_files(spec: str) -> tuple[Path, ...]:
    """Return the file of this name, or else the files that it matches as a pattern."""
    path = Path(spec)
    if not glob.has_magic(spec) or exists(path):
        return (path,)
    # The shell leaves the ~ of a quoted pattern alone, and pathlib takes no absolute pattern.
    matches = sorted(map(Path, glob.glob(os.path.expanduser(spec))))  # noqa: PTH111, PTH207
    files = tuple(match for match in matches if not match.is_dir())
    if not files:
        raise InputError(f"{spec}: no file has this name or matches it as a pattern")
    return files


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a name too long, or one that Windows refuses for its * or ?
        return False


class _TooLongToKeepError(Exception):
    pass


class StoredSource(Source):
    """The records of one receiver's files, in time order."""

    def __init__(self, spec: str, options: SourceOptions, wants_observations: bool = True) -> None:
        super().__init__(spec, options)
        self.paths = find_files(spec)
        self.near_ns = options.date_ns  # may be set until reading begins
        self._files = ReceiverFiles(self.paths, wants_observations)
        self._heads = self._files.heads
        self.is_log = not all(is_rinex(head) for head in self._heads.values())
        self._warned: set[str] = set()
        self._start_reading()

    def _start_reading(self) -> None:
        self._files_done = self._epochs = self._epochs_passed = 0
        self._fraction_read = self._fraction_per_epoch = 0.0
        self._records, self.decoder = self._read_files(), None
        self._peeked: deque[Record] = deque()

    @property
    def fraction_done(self) -> float | None:
        """Files are read far ahead in blocks, so go by the epochs that earlier blocks held."""
        estimates = [super().fraction_done or 0.0]
        if self._fraction_per_epoch:
            estimates.append(
                min(self._fraction_read, self._fraction_per_epoch * self._epochs_passed)
            )
        return max(estimates) or None

    def first_time_ns(self) -> int | None:
        """Look ahead to the first epoch. After an error, reading starts again from the top."""
        try:
            while not (self._peeked and isinstance(self._peeked[-1], Epoch)):
                self._peeked.append(next(self._records))
        except StopIteration:
            return None
        except InputError:
            self.rewind()
            raise
        return self._peeked[-1].time_ns

    def rewind(self) -> None:
        self._records.close()
        self._start_reading()

    def all_records(self) -> Iterator[Record]:
        repeats = Repeats()
        is_sorted = not self.options.as_recorded and self._is_out_of_order()
        records = repeats.removed_from(self._from_the_top())
        yield from in_time_order(self.name, records, self.is_log) if is_sorted else records
        if repeats.count:
            log.info("%s: skipped %d epochs that overlap earlier ones", self.name, repeats.count)
        if repeats.first_step_back and not is_sorted:
            message = "%s: its epochs are not in the order of time: %s is followed by %s"
            log.warning(message, self.name, *map(to_iso, repeats.first_step_back))

    def close(self) -> None:
        self._records.close()
        self._files.close()

    @contextmanager
    def _preview(self, *paths: InputPath) -> Iterator[Iterator[Record]]:
        """Read files apart from the main pass, which alone warns of what is wrong with them."""
        other = copy(self)
        other._heads = {path: self._heads[path] for path in paths}
        other._warned = set()
        other._start_reading()
        with _without_warnings():
            try:
                yield other._records
            finally:
                other._records.close()

    def _is_out_of_order(self) -> bool:
        """Read through the epochs that are wanted. Rows once written could not be sorted later."""
        try:
            return self._steps_back(self._kept_records())
        except _TooLongToKeepError:
            pass
        with suppress(InputError), self._preview(*self._heads) as records:
            return self._steps_back(records)
        return False

    def _steps_back(self, records: Iterable[Record]) -> bool:
        repeats, options, wanted = Repeats(), self.options, 0
        for record in repeats.removed_from(records):
            if isinstance(record, Epoch):
                is_late = options.end_ns is not None and record.time_ns > options.end_ns
                if repeats.first_step_back or wanted == options.epochs or (wanted and is_late):
                    break
                wanted += not is_late and record.time_ns >= (options.start_ns or 0)
        return repeats.first_step_back is not None

    def _kept_records(self) -> Iterator[Record]:
        """Read on in the main pass, and keep the records for it."""
        yield from list(self._peeked)
        # RTCM may need the GLONASS channels that only the run, as it goes, brings from elsewhere.
        may_keep = not self.is_log or (
            self.decoder and not self.decoder.framer.frame_counts["rtcm3"]
        )
        rows = 0
        while may_keep and rows < _KEPT_ROWS:
            if (record := next(self._records, None)) is None:
                return
            self._peeked.append(record)
            rows += _RECORD_ROWS + (len(record) if isinstance(record, Epoch) else 0)
            yield record
        raise _TooLongToKeepError

    def _from_the_top(self) -> Iterator[Record]:
        peeked = (self._peeked.popleft() for _ in range(len(self._peeked)))
        for record in chain(peeked, self._records):
            self._epochs_passed += isinstance(record, Epoch)
            yield record

    def _read_files(self) -> Generator[Record, None, None]:
        for files in self._files.archived:
            if len(files) > 1 and self._heads is self._files.heads:
                self._check_one_receiver(files)
        paths = sorted(self._heads, key=self._start_of) if len(self._heads) > 1 else self._heads
        for self._files_done, path in enumerate(paths):
            for record in self._read_file(path):
                self._epochs += isinstance(record, Epoch)
                yield record
        if self.decoder is not None:
            yield from self.decoder.flush()
            if cause := self.decoder.foreign_format():
                raise InputError(f"{self.name}: {cause}")

    def _start_of(self, path: InputPath) -> int:
        """Return a file's first epoch; a file with none, which may hold orbits, goes first."""
        if is_rinex_navigation(self._heads[path]):
            return 0
        with self._preview(path) as records:
            return next((each.time_ns for each in records if isinstance(each, Epoch)), 0)

    def _check_one_receiver(self, files: list[InputPath]) -> None:
        """Nobody has chosen the files of an archive, which may well hold a rover and its base."""
        spans = []
        for file in files:
            station, tags_ns = Station(), list[int]()
            with self._preview(file) as records:
                for record in records:
                    if isinstance(record, Station):
                        station = record
                    elif isinstance(record, Epoch):
                        tags_ns[1:] = [record.time_ns]
            if tags_ns:
                # What is not named cannot be shown to be the same.
                identity = (station.marker, station.serial) if not self.is_log else str(file)
                spans.append((tags_ns[0], tags_ns[-1], station.marker, identity, str(file)))
        for one, other in pairwise(sorted(spans, key=lambda span: span[0])):
            overlaps = other[0] < one[1] - _HANDOVER_NS or other[0] == one[0]
            if one[2] != other[2] or (overlaps and one[3] != other[3]):
                raise InputError(
                    f"{one[4]} and {other[4]} are of different receivers; unpack the archive, and "
                    "name the files of one"
                )

    def _read_file(self, path: InputPath) -> Iterator[Record]:
        head = self._heads[path]
        if not is_rinex(head):
            return self._read_log(path)
        if is_rinex_navigation(head):
            return read_navigation(path)
        return read_observations(path, self._note_progress)

    def _read_log(self, path: InputPath) -> Iterator[Record]:
        from phasecal.drivers.decoder import StreamDecoder

        # One decoder serves all the files, since a logger may cut them in mid-message.
        decoder = self.decoder = self.decoder or StreamDecoder(
            self.name,
            self.near_ns,
            whole_log=True,
            date_binds=self.options.date_ns is not None,
            warned=self._warned,
        )
        dropped_before, size, recognised = decoder.framer.dropped_bytes, 0, False
        with open_input(path, self._note_progress) as file:
            while (recognised or size < _SEARCH_BYTES) and (chunk := file.read(_CHUNK_BYTES)):
                size += len(chunk)
                if self.options.channels is not None:
                    decoder.learn_channels(self.options.channels)
                records = decoder.feed(chunk)
                recognised = recognised or bool(records)
                # Chance alone forms a valid frame now and then, but not many.
                recognised = recognised or sum(decoder.framer.frame_counts.values()) > 2
                yield from records
        if not recognised:
            yield from (records := decoder.flush())
            if not records and decoder.framer.dropped_bytes - dropped_before > size // 2:
                cause = "this is neither RINEX nor a UBX, SBF, Trimble or RTCM 3 log"
                raise InputError(f"{path}: {decoder.foreign_format() or cause}")

    def _note_progress(self, fraction: float) -> None:
        fraction = (self._files_done + fraction) / len(self._heads)
        if fraction > self._fraction_read and self._epochs:
            self._fraction_per_epoch = self._fraction_read / self._epochs
        self._fraction_read = fraction


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence the readers, on this thread only."""
    thread = threading.get_ident()
    loggers = [logging.getLogger(f"phasecal.{name}") for name in _READERS_THAT_WARN]

    def is_of_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for logger in loggers:
        logger.addFilter(is_of_another_thread)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_of_another_thread)
