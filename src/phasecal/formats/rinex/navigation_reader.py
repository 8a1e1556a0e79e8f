"""Streaming reader of RINEX 2, 3 and 4 navigation files."""

import struct
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cache
from itertools import chain
from pathlib import Path

from phasecal.files.reading import DamageLog, read_lines
from phasecal.formats.rinex import navigation_records as records
from phasecal.formats.rinex.header import VERSION_LABEL, FileType, number, read_header
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.signals import GLONASS, satellite_id, system_of
from phasecal.gnss.time import from_calendar

_WIDTH = 19
_MAX_LINES = 12
_MAX_NUMBERS = 4 * _MAX_LINES
_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"EE")
_BLANK_FIELD = b" " * _WIDTH
_SYSTEM_OF_FILE_LETTER = {"G": "R", "H": "S", "E": "E", "L": "E", "J": "J"}


def read_navigation(path: Path | str) -> Generator[Ephemeris | Klobuchar, None, None]:
    """Yield the ephemerides of the five positioning systems, and the GPS ionosphere model."""
    damage = DamageLog(str(path))
    with closing(read_lines(path)) as source:
        lines: Iterator[str] | None = source
        line_number = 1
        while lines is not None:  # once for each file that was joined into this one
            file_type, header = read_header(lines, str(path), "navigation data")
            yield from _header_ionosphere(header, file_type, line_number, damage)
            line_number += len(header)
            lines = None
            for record, length in _group_lines(source, file_type):
                if VERSION_LABEL in record[0]:
                    lines = chain(record, source)
                    break
                try:
                    if parsed := _parse_record(record, file_type):
                        yield parsed
                except (ValueError, OverflowError):
                    damage.skip(line_number, "a navigation record that is damaged or cut off")
                line_number += length
    damage.summarise()


def _group_lines(lines: Iterator[str], file_type: FileType) -> Iterator[tuple[list[str], int]]:
    """Yield each record's lines, and the number of lines that it took up in the file."""
    record: list[str] = []
    length = 0
    marked = file_type.version >= 4
    for line in lines:
        is_header = line.startswith(VERSION_LABEL, 60)
        if is_header or (line[:1] == ">" if marked else line[:2].strip()):
            if record:
                yield record, length
                length = 0
            record = [line]
            if is_header:
                break
        elif len(record) < _MAX_LINES and (record or line.strip()):
            record.append(line)
        length += 1
    if record:
        yield record, length


def _parse_record(lines: list[str], file_type: FileType) -> Ephemeris | Klobuchar | None:
    message = ""
    if file_type.version >= 4:
        kind, name, message = lines[0][1:].split()[:3]
        lines = lines[1:] or [""]
        if (kind, name[0], message) == ("ION", "G", "LNAV"):
            return _klobuchar(_numbers(lines, indent=4, needed=8))
        if kind != "EPH":
            return None
    first = lines[0]
    indent = 4 if first[:1].isalpha() else 3
    name = first[:3] if indent == 4 else _unnamed_system(file_type) + first[:2]
    if name[0] in "SI":
        return None
    satellite = satellite_id(name)
    tag_ns = _tag_ns(first[indent - 1 : indent + _WIDTH])
    if system_of(satellite) == GLONASS:
        if message not in ("", "FDMA"):
            return None
        values = _numbers(lines, indent, records.GLONASS_LENGTH)
        return records.glonass_ephemeris(satellite, tag_ns, values)
    needed = records.MODERN_LENGTHS.get((system_of(satellite), message))
    if needed is None and message not in records.LEGACY_MESSAGES:
        return None
    values = _numbers(lines, indent, needed or records.LEGACY_LENGTH)
    return records.kepler_ephemeris(satellite, tag_ns, values, message)


def _unnamed_system(file_type: FileType) -> str:
    named = file_type.system if file_type.system in ("R", "E", "C", "J", "S") else "G"
    return _SYSTEM_OF_FILE_LETTER.get(file_type.letter, named)


def _tag_ns(text: str) -> int:
    *whole, second = text.split()
    year, month, day, hour, minute = map(int, whole)
    if year < 100:
        year += 2000 if year < 80 else 1900
    if not (1980 <= year < 2100 and 0 <= hour <= 24 and 0 <= minute <= 60):
        raise ValueError("no such time")
    if not 0 <= float(second) < 61:
        raise ValueError("no such time")
    return from_calendar(year, month, day, hour, minute, float(second))


def _numbers(lines: list[str], indent: int, needed: int) -> list[float]:
    """Return the numbers after the date, followed by zeros."""
    end = indent + 4 * _WIDTH
    text = "".join([line[indent:end].ljust(4 * _WIDTH) for line in lines])[_WIDTH:].rstrip()
    count, cut = divmod(len(text), _WIDTH)
    if cut and _is_whole_number(text[-cut:]):  # a column short, which some writers are
        count, cut, text = count + 1, 0, text.ljust((count + 1) * _WIDTH)
    if cut or count < needed:
        raise ValueError("cut off")
    fields = _splitter(count).unpack(text.encode("latin-1").translate(_FORTRAN_EXPONENTS))
    values = [0.0 if field == _BLANK_FIELD else float(field) for field in fields]
    if not sum(map(abs, values)) < 1e12:
        raise ValueError("out of range")
    return values + [0.0] * (_MAX_NUMBERS - count)


def _is_whole_number(field: str) -> bool:
    return field[-4:-3] in ("D", "E", "d", "e") and field[-3:-2] in "+-"


@cache
def _splitter(count: int) -> struct.Struct:
    return struct.Struct(f"{_WIDTH}s" * count)


def _header_ionosphere(
    header: list[str], file_type: FileType, first_line_number: int, damage: DamageLog
) -> Iterator[Klobuchar]:
    is_gps = _unnamed_system(file_type) == "G"
    fields = {}
    for line_number, line in enumerate(header, first_line_number):
        label = line[60:].strip()
        if label == "IONOSPHERIC CORR" and line[:4] in ("GPSA", "GPSB"):
            part, start = line[3], 5
        elif label in ("ION ALPHA", "ION BETA") and is_gps:
            part, start = label[4], 2
        else:
            continue
        try:
            fields[part] = [number(line[at : at + 12]) for at in range(start, start + 48, 12)]
        except ValueError:
            damage.skip(line_number, "unreadable ionosphere coefficients")
    if len(fields) == 2 and (model := _klobuchar(fields["A"] + fields["B"])):
        yield model


def _klobuchar(values: list[float]) -> Klobuchar | None:
    a0, a1, a2, a3, b0, b1, b2, b3 = values[:8]
    return Klobuchar((a0, a1, a2, a3), (b0, b1, b2, b3)) if any(values[:8]) else None
