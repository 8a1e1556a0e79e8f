"""Streaming reader of RINEX 2, 3 and 4 observation files."""

import logging
import re
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from phasecal.errors import InputError
from phasecal.files import limits
from phasecal.files.reading import OUT_OF_FORM, DamageLog, InputPath, Progress, read_line_blocks
from phasecal.formats.rinex import observation_parser as parser
from phasecal.formats.rinex.header import VERSION_LABEL, read_header
from phasecal.formats.rinex.loose_observations import FIELDS_ON_A_LINE, REMARK, TAG, tidy_record
from phasecal.formats.rinex.observation_header import ObservationHeader
from phasecal.formats.rinex.signal_layout import NO_FIELD
from phasecal.gnss.records import LOST_LOCK, Epoch, EventMark, Record
from phasecal.gnss.signals import SATELLITE_COUNT
from phasecal.gnss.time import from_calendar

_log = logging.getLogger(__name__)

_NEW_FILE = rb".{0,70}" + VERSION_LABEL.encode()
_RECORD_START_2 = re.compile(
    rb"^(?: {0,3}" + TAG.encode() + rb"[ \t]+\d| {28}[2-5][ \d]{2}\d|" + _NEW_FILE + rb")", re.M
)
_RECORD_START_3 = re.compile(rb"^(?: {0,3}>|" + _NEW_FILE + rb")", re.M)
_CUT_NUMBER = re.compile(r"(?<!\S)(?!\S*[.,]\d{3})\S+$")
_IDLE_LINES = re.compile(rb"(?:(?:[ \t]*|" + REMARK.encode() + rb")\n)++")
_EXTERNAL_EVENT, _SLIP_RECORDS = 5, 6


def read_observations(
    path: InputPath, progress: Progress | None = None
) -> Generator[Record, None, None]:
    """Yield the Station, then each Epoch, and the Station again whenever the file changes it."""
    with closing(read_line_blocks(path, progress)) as blocks:
        yield from _Reader(blocks, str(path)).records()


class _Reader:
    """A window on the text. The compiled parser takes the epochs, and this class all else."""

    def __init__(self, blocks: Iterator[bytes], name: str) -> None:
        self._blocks = blocks
        self._name = name
        self._text = b""
        self._at = 0
        self._counted = (0, 1)  # a place in the text, and its line number
        self._ends_in_mid_line = self._is_at_end = self._has_wrong_counts = False
        self._has_lost_blank_lines = False  # then those of the last epoch may be anywhere in it
        self._damage = DamageLog(name)
        self._tidied_at = -1  # the place of the last record that was rewritten
        # What was skipped may have held a loss of lock: of every satellite, or of these.
        self._locks_unknown = False
        self._damaged_satellites: set[int] = set()
        self._next_locks_unknown = False  # for the epoch after the one that was rewritten
        self._header = self._read_header()

    def records(self) -> Iterator[Record]:
        station = self._header.station
        yield station
        while True:
            reason, epochs = self._parse()
            yield from epochs
            if reason == parser.EVENT:
                yield from self._read_event()
            elif reason == parser.DAMAGE:
                self._read_other_lines()
            elif not (self._extend() or self._pad_the_end() or self._tidy()):
                break
            if self._header.station != station:
                station = self._header.station
                yield station
        if self._text[self._at :].strip():
            self._warn_of_cut()
        elif self._ends_in_mid_line:
            _log.warning("%s: the last line has no end, so it may be cut off", self._name)
        self._damage.summarise()

    def _parse(self) -> tuple[int, list[Epoch]]:
        header, room = self._header, (len(self._text) - self._at) // 14 + 1
        tags = np.empty((room, 2), np.int64)
        identities = np.empty((2, room), np.int16)
        measured, flags = np.empty((4, room)), np.empty(room, np.uint8)
        form = parser.RecordForm(
            header.version < 3,
            header.unnamed_system,
            header.field_counts,
            header.divisors,
            header.layout,
            header.half_cycles,
        )
        scratch = parser.Scratch(
            np.full(NO_FIELD + 1, np.nan),
            np.zeros(NO_FIELD + 1, np.uint8),
            np.full(SATELLITE_COUNT, -1, np.int64),
        )
        text, out = (
            np.frombuffer(self._text, np.uint8),
            parser.ParsedRows(tags, identities, measured, flags),
        )
        reason, self._at, count = parser.parse_epochs(text, self._at, form, scratch, out)
        rows = tags[count - 1, 1] if count else 0
        # Each epoch is a view of these, so the unused room is dropped first.
        satellite, signal = identities[:, :rows].copy()
        code, phase, doppler, strength = measured[:, :rows].copy()
        flags, channel = flags[:rows].copy(), header.channels[satellite]
        epochs, first = [], 0
        for tag_ns, last in tags[:count].tolist():
            if last > first:
                own = slice(first, last)
                epoch = Epoch(
                    header.to_gps_time(tag_ns), satellite[own], signal[own], code[own],
                    phase[own], doppler[own], strength[own], flags[own], channel[own],
                )  # fmt: skip
                epochs.append(epoch)
            first = last
        for epoch in epochs:
            if not (self._locks_unknown or self._next_locks_unknown or self._damaged_satellites):
                break
            self._flag_unknown_locks(epoch)
        return reason, epochs

    def _flag_unknown_locks(self, epoch: Epoch) -> None:
        rows = self._locks_unknown | np.isin(epoch.satellite, list(self._damaged_satellites))
        epoch.flags[rows] |= LOST_LOCK
        self._damaged_satellites -= set(epoch.satellite[np.isfinite(epoch.phase_cycles)].tolist())
        self._locks_unknown, self._next_locks_unknown = self._next_locks_unknown, False

    def _read_header(self) -> ObservationHeader:
        first_line_number = self._line_number()
        file_type, lines = read_header(self._lines(), self._name, "observations")
        header = ObservationHeader(self._name, file_type)
        header.update(lines, first_line_number)
        return header

    def _read_event(self) -> Iterator[EventMark]:
        """Apply the header lines of an event. Slip records describe repairs already made."""
        start, line_number = self._at, self._line_number()
        flag_at = 28 if self._header.version < 3 else 31
        line = next(self._lines())
        if not re.fullmatch(r"\d *\d* *", line[flag_at : flag_at + 4]):
            self._at = start
            self._read_other_lines()
        elif int(line[flag_at]) == _SLIP_RECORDS:
            self._seek_record()
        else:
            count = int(line[flag_at + 1 : flag_at + 4].strip() or 0)
            self._header.update(self._event_lines(count), line_number + 1)
            if int(line[flag_at]) == _EXTERNAL_EVENT:
                yield from self._event_mark(line[:flag_at], line_number)

    def _event_mark(self, tag: str, line_number: int) -> Iterator[EventMark]:
        """The standard puts marks on the receiver's clock, but RTKLIB writes them in GPS time.

        They are read as GPS time: only its u-blox files have clocks over a millisecond off.
        """
        try:
            *fields, second = tag.lstrip("> ").split()
            year, month, day, hour, minute = map(int, fields)
            year += 0 if year >= 100 else 2000 if year < 80 else 1900
            time_ns = from_calendar(year, month, day, hour, minute, float(second))
        except (ValueError, OverflowError):
            self._damage.interpret(line_number, "an event mark has no time, and is left out")
        else:
            yield EventMark(self._header.to_gps_time(time_ns))

    def _event_lines(self, count: int) -> Iterator[str]:
        for _ in range(count):
            if self._at == len(self._text) and not self._extend():
                self._warn_of_cut()
                return
            line = self._text[self._at : self._text.index(b"\n", self._at)]
            has_label = line[60:61].isalpha() or line[60:61] == b"#"
            if not has_label and self._record_start.match(line):
                return  # the count was too high
            self._at += len(line) + 1
            yield line.decode("latin-1")

    def _read_other_lines(self) -> None:
        """Pass blank lines and remarks, the header of a joined file, or a record out of form."""
        if idle := _IDLE_LINES.match(self._text, self._at):
            self._at = idle.end()
        elif VERSION_LABEL.encode() in self._text[self._at : self._at + 84].partition(b"\n")[0]:
            self._header = self._read_header()
        elif not self._tidy():
            line_number = self._line_number()
            next(self._lines())
            self._skip_to_next_record(line_number)

    def _tidy(self) -> bool:
        """Rewrite the record that begins here in the standard's layout, if its meaning is plain."""
        if self._at == self._tidied_at or not self._record_start.match(self._text, self._at):
            return False
        end = self._end_of_record()
        line_number, is_last = self._line_number(), end == len(self._text)
        lines = self._text[self._at : end - 1].decode("latin-1").split("\n")
        if is_last and self._ends_in_mid_line:
            last = max(index for index, line in enumerate(lines) if line)
            lines[last] = _CUT_NUMBER.sub("", lines[last])
        record = tidy_record(lines, self._header)
        if record is None or (record.stated_satellites and not record.found_satellites):
            return False
        missing = record.stated_satellites - record.found_satellites
        if missing > 0 and is_last and not self._has_wrong_counts:
            self._warn_of_cut()
            self._at = end
            return True
        self._has_wrong_counts |= missing != 0
        self._has_lost_blank_lines |= record.has_lost_blank_lines
        self._damaged_satellites |= record.damaged_satellites
        if record.has_foreign_lines:
            self._damage.skip(line_number + record.found_satellites + 1, "a damaged epoch")
            self._next_locks_unknown = True
        elif record.bad_fields:
            self._damage.interpret(line_number, "a field is unreadable, and is left out")
        elif missing:
            self._damage.interpret(line_number, "the count of satellites is wrong, and is ignored")
        elif not (is_last and self._ends_in_mid_line):
            self._damage.interpret(line_number, OUT_OF_FORM)
        tidied = "\n".join([*record.lines, "\n"]).encode("latin-1")
        self._text, self._at, self._tidied_at = tidied + self._text[end:], 0, 0
        self._counted = (0, line_number + len(lines) - len(record.lines) - 1)
        return True

    def _end_of_record(self) -> int:
        """Read on until the text holds the start of the next record, and return its place."""
        while True:
            found = self._record_start.search(self._text, self._text.index(b"\n", self._at) + 1)
            if found or not (self._extend() or self._pad_the_end()):
                return found.start() if found else len(self._text)

    def _pad_the_end(self) -> bool:
        """Put back, once, the blank lines that may have been trimmed from the end of the file."""
        if self._is_at_end:
            return False
        self._is_at_end = True
        wrapped = -(-int(self._header.field_counts[0]) // FIELDS_ON_A_LINE)
        is_wrapped = self._header.version < 3 and not self._has_lost_blank_lines
        self._text += b"\n" * (max(wrapped, 1) if is_wrapped else 1)
        return True

    def _skip_to_next_record(self, line_number: int) -> None:
        if not self._seek_record() and self._ends_in_mid_line:
            self._warn_of_cut()
        else:
            self._damage.skip(line_number, "a damaged epoch")
            self._locks_unknown = True

    def _seek_record(self) -> bool:
        while not (found := self._record_start.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._extend():
                return False
        self._at = found.start()
        return True

    @property
    def _record_start(self) -> re.Pattern[bytes]:
        return _RECORD_START_2 if self._header.version < 3 else _RECORD_START_3

    def _lines(self) -> Iterator[str]:
        while self._at < len(self._text) or self._extend():
            start, self._at = self._at, self._text.index(b"\n", self._at) + 1
            yield self._text[start : self._at - 1].decode("latin-1")

    def _extend(self) -> bool:
        """Drop the text that has been read and add a block. Return False at the file's end."""
        block = next(self._blocks, b"")
        if not block:
            return False
        if len(self._text) - self._at > limits.MAX_RECORD_BYTES:
            raise InputError(
                f"{self._name}, line {self._line_number()}: an epoch is longer than "
                f"{limits.MAX_RECORD_BYTES >> 20} MiB; the file is damaged"
            )
        if not block.endswith(b"\n"):
            self._ends_in_mid_line = True
            block += b"\n"
        self._counted = (0, self._line_number())
        self._text, self._at = self._text[self._at :] + block, 0
        self._tidied_at = -1
        return True

    def _line_number(self) -> int:
        place, line_number = self._counted
        is_line_end = np.frombuffer(self._text, np.uint8)[place : self._at] == ord("\n")
        self._counted = (self._at, line_number + int(np.count_nonzero(is_line_end)))
        return self._counted[1]

    def _warn_of_cut(self) -> None:
        _log.warning("%s: the last record is cut off; using all before it", self._name)
        self._ends_in_mid_line = False
