"""Writer of RINEX 3.04 observation files.

The header lists every signal and channel, which a stream reveals only as it goes. So the epochs
wait in a scratch file until the last has come.
"""

import pickle
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Triple
from phasecal.files.writing import atomic_output, check_output, scratch_file
from phasecal.formats.rinex.header import END_LABEL, header_line, opening_lines
from phasecal.formats.rinex.observation_formatter import (
    KINDS,
    EpochBatch,
    format_batch,
    written_calendar,
)
from phasecal.formats.rinex.observation_header import BIASES_REMOVED_COMMENT
from phasecal.gnss.ephemeris import GlonassEphemeris
from phasecal.gnss.records import Epoch, EventMark, Record, Station
from phasecal.gnss.signals import (
    GLONASS,
    SATELLITE_COUNT,
    SIGNAL_COUNT,
    SYSTEM_LETTERS,
    UNKNOWN_CHANNEL,
    band_of,
    satellite_name,
    signal_name,
    system_of,
    system_of_band,
)
from phasecal.gnss.station_changes import completes

_BATCH_ROWS = 16_384
_EVENT_LINE = "> {:4d} {:02d} {:02d} {:02d} {:02d} {:010.7f}  5  0\n"


def write_observations(
    path: Path | str, records: Iterable[Record], comments: Sequence[str] = ()
) -> int:
    """Write stations, epochs and marks; return the number of epochs. With none, write nothing."""
    check_output(path)
    with scratch_file(path) as scratch:
        spool = _Spool(scratch)
        for record in records:
            spool.add(record)
        spool.flush()
        if spool.epoch_count:
            with atomic_output(path, "wb") as file:
                _write(file, spool, comments)
    return spool.epoch_count


class _Spool:
    """Keeps epochs and changes of station on disk, and what the header needs in memory."""

    def __init__(self, file: BinaryIO) -> None:
        self.first_station = Station()
        self.epoch_count = 0
        self.first_ns = self.last_ns = 0
        self.channels = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
        self.seen = np.zeros((len(KINDS), SIGNAL_COUNT), np.bool_)  # by kind and signal
        self._file = file
        self._stored = 0
        self._station_changed = False
        self._epochs: list[Epoch] = []
        self._rows = 0

    def add(self, record: Record) -> None:
        if isinstance(record, Epoch):
            if rows := len(record.satellite):
                self._epochs.append(record)
                self._rows += rows
            if self._rows >= _BATCH_ROWS:
                self.flush()
        elif isinstance(record, EventMark):
            self.flush()
            self._store(record)
        elif isinstance(record, GlonassEphemeris):
            self.channels[record.satellite] = record.channel
        elif isinstance(record, Station):
            observed = self.epoch_count or self._epochs
            if self._station_changed or (observed and not completes(record, self.first_station)):
                self._station_changed = True
                self.flush()
                self._store(record)
            else:
                self.first_station = record

    def flush(self) -> None:
        if not self._epochs:
            return
        batch = EpochBatch.of(self._epochs)
        if not (is_seen := self.seen.take(batch.signal, axis=1) | np.isnan(batch.measured)).all():
            kind, row = np.nonzero(~is_seen)
            self.seen[kind, batch.signal[row]] = True
        channel = np.concatenate([epoch.channel for epoch in self._epochs])
        known = (channel != UNKNOWN_CHANNEL) & (system_of(batch.satellite) == GLONASS)
        self.channels[batch.satellite[known]] = channel[known]
        if not self.epoch_count:
            self.first_ns = batch.times_ns[0]
        self.last_ns = batch.times_ns[-1]
        self.epoch_count += len(self._epochs)
        self._store(batch)
        self._epochs, self._rows = [], 0

    def replay(self) -> Iterator[EpochBatch | Station | EventMark]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._stored))

    def _store(self, item: EpochBatch | Station | EventMark) -> None:
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._stored += 1


def _write(file: BinaryIO, spool: _Spool, comments: Sequence[str]) -> None:
    field_of = np.zeros(spool.seen.shape, np.int64)
    station_lines = _station_lines(spool.first_station)
    if spool.first_station.has_biases_removed:
        comments = [*comments, BIASES_REMOVED_COMMENT]
    header = [
        opening_lines("OBSERVATION DATA"),
        *(header_line(_field(comment, 60), "COMMENT") for comment in comments),
        header_line("", "OBSERVER / AGENCY"),
        *station_lines,
        *_signal_lines(spool.seen, field_of),
        header_line("DBHZ", "SIGNAL STRENGTH UNIT"),
        _time_line(spool.first_ns, "TIME OF FIRST OBS"),
        _time_line(spool.last_ns, "TIME OF LAST OBS"),
        *_channel_lines(spool.channels),
        header_line("", END_LABEL),
    ]
    file.write("".join(header).encode())
    for item in spool.replay():
        if isinstance(item, EpochBatch):
            file.write(format_batch(item, field_of))
        elif isinstance(item, EventMark):
            file.write(_EVENT_LINE.format(*written_calendar(item.time_ns)).encode())
        elif (lines := _station_lines(item)) != station_lines:
            station_lines = lines
            file.write(f">{'':30}4{len(lines):3d}\n{''.join(lines)}".encode())


def _station_lines(station: Station) -> list[str]:
    marker = station.marker or ("" if station.station_id is None else f"{station.station_id:04d}")
    receiver = (station.serial, station.receiver, station.firmware)
    antenna = (station.antenna_serial, station.antenna)
    east_m, north_m, up_m = station.antenna_offset_enu_m
    biases = "".join(
        f" C{tracking} " + _bias_text(station.glonass_biases_m.get("R" + tracking))
        for tracking in ("1C", "1P", "2C", "2P")
    )
    return [
        header_line(_field(marker, 60), "MARKER NAME"),
        header_line("".join(_field(text, 20) for text in receiver), "REC # / TYPE / VERS"),
        header_line("".join(_field(text, 20) for text in antenna), "ANT # / TYPE"),
        header_line(_metres(station.marker_xyz_m or (0.0, 0.0, 0.0)), "APPROX POSITION XYZ"),
        header_line(_metres((up_m, east_m, north_m)), "ANTENNA: DELTA H/E/N"),
        header_line(biases, "GLONASS COD/PHS/BIS"),
    ]


def _signal_lines(seen: NDArray[np.bool_], field_of: NDArray[np.int64]) -> list[str]:
    """Return the lines that list the observation types, and note each one's place in `field_of`."""
    types: dict[str, list[str]] = {}
    for signal, kind in np.argwhere(seen.T).tolist():
        names = types.setdefault(SYSTEM_LETTERS[system_of_band(band_of(signal))], [])
        field_of[kind, signal] = len(names)
        names.append(KINDS[kind] + signal_name(signal)[1:].ljust(2))
    lines = []
    for letter, names in types.items():
        lines += _list_lines(f"{letter}  {len(names):3d}", names, 13, "SYS / # / OBS TYPES")
    # The shifts are left blank, for not known: the phases are as the source gave them.
    return lines + [
        header_line(f"{letter} {name}", "SYS / PHASE SHIFT")
        for letter, names in types.items()
        for name in names
        if name[0] == "L"
    ]


def _channel_lines(channels: NDArray[np.int8]) -> list[str]:
    known = np.flatnonzero(channels != UNKNOWN_CHANNEL).tolist()
    slots = [f"{satellite_name(satellite)} {channels[satellite]:2d}" for satellite in known]
    return _list_lines(f"{len(slots):3d}", slots, 8, "GLONASS SLOT / FRQ #")


def _list_lines(lead: str, items: list[str], per_line: int, label: str) -> list[str]:
    return [
        header_line(" ".join([" " * len(lead) if at else lead, *items[at : at + per_line]]), label)
        for at in range(0, max(len(items), 1), per_line)
    ]


def _time_line(time_ns: int, label: str) -> str:
    return header_line(
        "{:6d}{:6d}{:6d}{:6d}{:6d}{:13.7f}     GPS".format(*written_calendar(time_ns)), label
    )


def _metres(values: Triple) -> str:
    return "".join(f"{value:z14.4f}"[:14] for value in values)


def _bias_text(bias_m: float | None) -> str:
    return " " * 8 if bias_m is None else f"{bias_m:z8.3f}"[:8]


def _field(text: str, width: int) -> str:
    """Return users' text as printable ASCII that stays in its columns."""
    letters = (
        each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each)
    )
    return "".join(each if " " <= each <= "~" else "?" for each in letters)[:width].ljust(width)
