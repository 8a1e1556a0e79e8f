"""Sources on disk: RINEX files and binary logs, alone or as the consecutive files of a glob."""

import glob
import logging
import os
from collections.abc import Generator, Iterator
from itertools import chain
from pathlib import Path

from phasecal.errors import InputError
from phasecal.files.reading import open_input
from phasecal.formats.rinex import is_rinex, is_rinex_navigation, read_navigation, read_observations
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.sources.source import TAG_TOLERANCE_NS, Source, SourceOptions

log = logging.getLogger(__name__)

_HEAD_BYTES = 4096
_CHUNK_BYTES = 1 << 16
_SEARCH_BYTES = 1 << 21  # a log shows its first message long before this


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


class StoredSource(Source):
    """The records of one receiver's files, in time order."""

    def __init__(self, spec: str, options: SourceOptions) -> None:
        super().__init__(spec, options)
        self.paths = find_files(spec)
        self.near_ns = options.date_ns  # may be set until reading begins
        # Among several files an empty one is harmless: a logger may just have opened it.
        self._heads = {path: head for path in self.paths if (head := _read_head(path))}
        if not self._heads:
            raise InputError(f"{self.paths[0]}: the file is empty")
        self.is_log = not all(is_rinex(head) for head in self._heads.values())
        self._files_done = 0
        self._epochs = 0
        self._fraction_read = self._fraction_per_epoch = 0.0
        self._records = self._read_files()
        self._peeked: list[Record] = []

    @property
    def fraction_done(self) -> float | None:
        """Files are read far ahead in blocks, so go by the epochs that earlier blocks held."""
        estimates = [super().fraction_done or 0.0]
        if self._fraction_per_epoch:
            estimates.append(min(self._fraction_read, self._fraction_per_epoch * self._epochs))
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
        self.close()
        self._epochs = 0
        self._records, self._peeked, self.decoder = self._read_files(), [], None

    def all_records(self) -> Iterator[Record]:
        return chain(self._peeked, self._records)

    def close(self) -> None:
        self._records.close()

    def _read_files(self) -> Generator[Record, None, None]:
        yield from _without_repeats(self.name, self._read_in_time_order())

    def _read_in_time_order(self) -> Iterator[Record]:
        paths = sorted(self._heads, key=self._start_of) if len(self._heads) > 1 else self._heads
        for self._files_done, path in enumerate(paths):
            for record in self._read_file(path):
                self._epochs += isinstance(record, Epoch)
                yield record
        if self.decoder is not None:
            yield from self.decoder.flush()

    def _start_of(self, path: Path) -> int:
        """Return a file's first epoch; a file with none, which may hold orbits, goes first."""
        with StoredSource(str(path), SourceOptions(date_ns=self.near_ns)) as single:
            return single.first_time_ns() or 0

    def _read_file(self, path: Path) -> Iterator[Record]:
        head = self._heads[path]
        if not is_rinex(head):
            return self._read_log(path)
        if is_rinex_navigation(head):
            return read_navigation(path)
        return read_observations(path, self._note_progress)

    def _read_log(self, path: Path) -> Iterator[Record]:
        from phasecal.drivers.decoder import StreamDecoder

        # One decoder serves all the files, since a logger may cut them in mid-message.
        decoder = self.decoder = self.decoder or StreamDecoder(
            self.name, self.near_ns, whole_log=True, date_binds=self.options.date_ns is not None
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
                raise InputError(
                    f"{path}: this is neither RINEX nor a UBX, SBF, Trimble or RTCM 3 log"
                )

    def _note_progress(self, fraction: float) -> None:
        fraction = (self._files_done + fraction) / len(self._heads)
        if fraction > self._fraction_read and self._epochs:
            self._fraction_per_epoch = self._fraction_read / self._epochs
        self._fraction_read = fraction


def _read_head(path: Path) -> bytes:
    if exists(path) and (path.is_char_device() or path.is_fifo()):
        raise InputError(
            f"{path}: this is a device or a pipe, not a file; name a receiver as serial://{path}"
        )
    with open_input(path) as file:
        return file.read(_HEAD_BYTES)


def _without_repeats(name: str, records: Iterator[Record]) -> Iterator[Record]:
    """Drop the epochs of a span already given, and headers that say nothing new.

    The newest epoch does not extend the span yet, so that one wrong tag cannot hide the rest.
    """
    first_ns = previous_ns = newest_ns = -1
    station, repeats = None, 0
    for record in records:
        if isinstance(record, Epoch):
            time_ns = record.time_ns
            if first_ns <= time_ns <= previous_ns or abs(time_ns - newest_ns) < TAG_TOLERANCE_NS:
                repeats += 1
                continue
            if first_ns < 0 or time_ns < first_ns:
                first_ns = newest_ns = time_ns
            previous_ns, newest_ns = min(newest_ns, time_ns), time_ns
        elif isinstance(record, Station):
            if record == station:
                continue
            station = record
        yield record
    if repeats:
        log.info("%s: skipped %d epochs that overlap earlier ones", name, repeats)
