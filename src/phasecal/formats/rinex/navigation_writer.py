"""Writer of RINEX 3.04 navigation files."""

import logging
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from phasecal.files.writing import atomic_output, check_output, scratch_file
from phasecal.formats.rinex.header import END_LABEL, header_line, opening_lines
from phasecal.formats.rinex.navigation_records import LEGACY_MESSAGES, UNKNOWN
from phasecal.gnss import time
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris, Klobuchar
from phasecal.gnss.records import Record
from phasecal.gnss.signals import BEIDOU, GALILEO, QZSS, satellite_name, system_of

_log = logging.getLogger(__name__)

_GALILEO_INAV_SOURCE, _GALILEO_FNAV_SOURCE = 0x205, 0x102
_REMEMBERED = 20_000  # ephemerides; about a week of all systems


class NavigationWriter:
    """Takes any records, and keeps each ephemeris once however often a stream repeats it."""

    def __init__(self, body: BinaryIO) -> None:
        self.count = 0
        self.left_out = 0
        self.klobuchar: Klobuchar | None = None
        self._body = body
        self._written: dict[tuple[object, ...], None] = {}

    def add(self, record: Record) -> None:
        if isinstance(record, Klobuchar):
            self.klobuchar = self.klobuchar or record
        elif isinstance(record, GlonassEphemeris):
            if self._is_new(record.satellite, record.toe_ns, record.health):
                self._write(record.satellite, time.to_utc(record.toe_ns), _glonass_numbers(record))
        elif isinstance(record, KeplerEphemeris):
            identity = record.satellite, record.toe_ns, record.iode, record.health, record.message
            if not self._is_new(*identity):
                return
            if record.message not in LEGACY_MESSAGES:
                self.left_out += 1
                return
            lag_ns = time.BEIDOU_LAG_NS if system_of(record.satellite) == BEIDOU else 0
            self._write(record.satellite, record.toc_ns - lag_ns, _kepler_numbers(record, lag_ns))

    def _is_new(self, *identity: object) -> bool:
        if identity in self._written:
            return False
        self._written[identity] = None
        if len(self._written) > _REMEMBERED:
            del self._written[next(iter(self._written))]
        return True

    def _write(self, satellite: int, tag_ns: int, numbers: Sequence[float]) -> None:
        date = "{:4d} {:02d} {:02d} {:02d} {:02d} {:02.0f}".format(*time.to_calendar(tag_ns))
        fields = [date, *(f"{0.0 if abs(value) < 1e-99 else value:19.12E}" for value in numbers)]
        lines = ["".join(fields[at : at + 4]) for at in range(0, len(fields), 4)]
        self._body.write((satellite_name(satellite) + " " + "\n    ".join(lines) + "\n").encode())
        self.count += 1


@contextmanager
def open_navigation_writer(path: Path | str) -> Iterator[NavigationWriter]:
    """Collect records, and write the file when the block ends without an error."""
    check_output(path)
    with scratch_file(path) as body:  # the header's ionosphere model may come last
        writer = NavigationWriter(body)
        yield writer
        body.seek(0)
        with atomic_output(path, "wb") as file:
            file.write(_header(writer.klobuchar).encode())
            shutil.copyfileobj(body, file)
    if writer.left_out:
        _log.warning(
            "%s: left out %d CNAV ephemerides, which RINEX 3 cannot hold", path, writer.left_out
        )


def write_navigation(path: Path | str, records: Iterable[Record]) -> int:
    """Write the ephemerides and the first ionosphere model. Return the number of ephemerides."""
    with open_navigation_writer(path) as writer:
        for record in records:
            writer.add(record)
    return writer.count


def _header(klobuchar: Klobuchar | None) -> str:
    parts = (("GPSA", klobuchar.alpha), ("GPSB", klobuchar.beta)) if klobuchar else ()
    ionosphere = "".join(
        header_line(f"{name} " + "".join(f"{value:12.4E}" for value in values), "IONOSPHERIC CORR")
        for name, values in parts
    )
    return opening_lines("N: GNSS NAV DATA") + ionosphere + header_line("", END_LABEL)


def _kepler_numbers(record: KeplerEphemeris, lag_ns: int) -> list[float]:
    system = system_of(record.satellite)
    week, toe_s = time.to_week(record.toe_ns - lag_ns)
    sent_s = UNKNOWN
    if record.transmitted_ns is not None:
        sent_s = toe_s + (record.transmitted_ns - record.toe_ns) / time.SECOND_NS
    source, last_on_line_6, after_sent = 0, float(record.iodc), record.fit_interval_h
    if system == GALILEO:
        source = _GALILEO_FNAV_SOURCE if record.message == "FNAV" else _GALILEO_INAV_SOURCE
        last_on_line_6, after_sent = record.group_delay_s[1], 0.0
    elif system == BEIDOU:
        week -= time.BEIDOU_FIRST_WEEK
        last_on_line_6, after_sent = record.group_delay_s[1], record.iodc
    elif system == QZSS:
        after_sent = float(record.fit_interval_h > 2)
    return [
        record.af0, record.af1, record.af2,
        record.iode, record.crs, record.delta_n, record.m0,
        record.cuc, record.eccentricity, record.cus, record.sqrt_a,
        toe_s, record.cic, record.omega0, record.cis,
        record.i0, record.crc, record.omega, record.omega_dot,
        record.i_dot, source, week, 0.0,
        record.accuracy_m, record.health, record.group_delay_s[0], last_on_line_6,
        sent_s, after_sent,
    ]  # fmt: skip


def _glonass_numbers(record: GlonassEphemeris) -> list[float]:
    sent_ns = record.toe_ns if record.transmitted_ns is None else record.transmitted_ns
    numbers = [record.clock_s, record.clock_drift, time.to_week(time.to_utc(sent_ns))[1]]
    for axis, last in enumerate((record.health, record.channel, record.age_days)):
        state = record.position_m, record.velocity_mps, record.acceleration_mps2
        numbers += [*(vector[axis] / 1e3 for vector in state), last]
    return numbers
