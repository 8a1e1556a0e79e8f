"""Streaming reader of RINEX 2, 3 and 4 navigation files."""

import math
import re
import struct
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cache
from itertools import chain

from phasecal.files.numbers import read_number, with_plain_signs
from phasecal.files.reading import OUT_OF_FORM, DamageLog, InputPath, read_lines
from phasecal.formats.rinex import navigation_records as records
from phasecal.formats.rinex.header import VERSION_LABEL, FileType, number, read_header, split_label
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.signals import GLONASS, satellite_id, system_of
from phasecal.gnss.time import from_calendar

_WIDTH = 19
_MAX_LINES = 12
_MAX_NUMBERS = 4 * _MAX_LINES
_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"EE")
_BLANK_FIELD = b" " * _WIDTH
_LARGEST = 2.0**31
_IONOSPHERE_LABELS = ("IONOSPHERIC CORR", "ION ALPHA", "ION BETA")
_DATE = r"(\d{1,4})\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d\d?(?:\.\d{1,7})?)"
_FIRST_LINE = re.compile(rf"\s{{0,3}}([A-Za-z]?) ?(\d{{1,3}})\s+{_DATE}")
_STARTS_RECORD = re.compile(r"\s{0,3}[A-Za-z]? ?\d{1,3}\s+\d{1,4}\s+\d\d?\s|[A-Za-z][ \d]\d")
# A number ends with its exponent, so the next one may touch it. Other words are kept as they are.
_WORD = re.compile(
    r"[-+]?\d*\.\d+(?:[DEde][-+]?\d{1,3}(?![\d.])|[DEde][-+]\d\d|[-+]\d{3}(?![\d.]))?"
    r"(?=[-+.\s]|\d\.|$)|\S+"
)
_SYSTEM_OF_FILE_LETTER = {"G": "R", "H": "S", "E": "E", "L": "E", "J": "J"}


def read_navigation(path: InputPath) -> Generator[Ephemeris | Klobuchar, None, None]:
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
            for record, length in _group_lines(source):
                if VERSION_LABEL in record[0]:
                    lines = chain(record, source)
                    break
                try:
                    parsed, is_loose = _parse_record(record, file_type)
                except (ValueError, OverflowError):
                    damage.skip(line_number, "a navigation record that is damaged or cut off")
                else:
                    if is_loose:
                        damage.interpret(line_number, OUT_OF_FORM)
                    if parsed:
                        yield parsed
                line_number += length
    damage.summarise()


def _group_lines(lines: Iterator[str]) -> Iterator[tuple[list[str], int]]:
    """Yield each record's lines, and the number of lines that it took up in the file."""
    record: list[str] = []
    length = 0
    is_marked = False  # as in RINEX 4, whatever version the header states
    for line in lines:
        if line.rstrip().endswith("COMMENT"):
            length += 1
            continue
        is_header = VERSION_LABEL in line
        is_marked = is_marked or line[:1] == ">"
        if is_header or (line[:1] == ">" if is_marked else _STARTS_RECORD.match(line)):
            if record:
                yield record, length
                length = 0
            record = [line]
            if is_header:
                break
        elif len(record) < _MAX_LINES and line.strip():
            record.append(line)
        length += 1
    if record:
        yield record, length


def _parse_record(
    lines: list[str], file_type: FileType
) -> tuple[Ephemeris | Klobuchar | None, bool]:
    """Return what a record holds, if that is of use, and whether it broke the layout."""
    message = ""
    if lines[0][0] == ">":
        kind, name, message = lines[0][1:].split()[:3]
        lines = lines[1:] or [""]
        if (kind, name[0], message) == ("ION", "G", "LNAV"):
            date = re.search(_DATE, lines[0])
            values, is_loose = _numbers(lines, 4, date.end() if date else 0, needed=8)
            return _klobuchar(values), is_loose
        if kind != "EPH":
            return None, False
    lines[0] = with_plain_signs(lines[0])
    first = _FIRST_LINE.match(lines[0])
    if first is None:
        raise ValueError("no satellite and date")
    letter = first[1].upper() or _unnamed_system(file_type)
    if letter in "SI":
        return None, False
    prn = int(first[2])
    satellite = satellite_id(f"{letter}{prn - 192 if letter == 'J' and prn > 192 else prn}")
    indent, tag_ns = 4 if first[1] else 3, _tag_ns(first.groups()[2:])
    if system_of(satellite) == GLONASS:
        if message not in ("", "FDMA"):
            return None, False
        values, is_loose = _numbers(lines, indent, first.end(), records.GLONASS_LENGTH)
        return records.glonass_ephemeris(satellite, tag_ns, values), is_loose
    needed = records.MODERN_LENGTHS.get((system_of(satellite), message))
    if needed is None and message not in records.LEGACY_MESSAGES:
        return None, False
    values, is_loose = _numbers(lines, indent, first.end(), needed or records.LEGACY_LENGTH)
    return records.kepler_ephemeris(satellite, tag_ns, values, message), is_loose


def _unnamed_system(file_type: FileType) -> str:
    named = file_type.system if file_type.system in ("R", "E", "C", "J", "S") else "G"
    return _SYSTEM_OF_FILE_LETTER.get(file_type.letter, named)


def _tag_ns(date: tuple[str, ...]) -> int:
    *whole, second = date
    year, month, day, hour, minute = map(int, whole)
    if year < 100:
        year += 2000 if year < 80 else 1900
    if not (1980 <= year < 2100 and 0 <= hour <= 24 and 0 <= minute <= 60):
        raise ValueError("no such time")
    if not 0 <= float(second) < 61:
        raise ValueError("no such time")
    return from_calendar(year, month, day, hour, minute, float(second))


def _numbers(lines: list[str], indent: int, date_end: int, needed: int) -> tuple[list[float], bool]:
    """Return the numbers after the date, then zeros; and whether the needed ones broke the layout.

    NaN marks a number that cannot be read.
    """
    try:
        values, is_loose = _in_columns(lines, indent, date_end, _MAX_NUMBERS), False
    except ValueError:
        values = _line_by_line(lines, indent, date_end)
        try:
            is_loose = not _in_columns(lines, indent, date_end, needed)
        except ValueError:
            is_loose = True
    if len(values) < needed:
        raise ValueError("cut off")
    return values + [0.0] * (_MAX_NUMBERS - len(values)), is_loose


def _in_columns(lines: list[str], indent: int, date_end: int, most: int) -> list[float]:
    margins = [lines[0][date_end : indent + _WIDTH], *(line[:indent] for line in lines[1:])]
    end = indent + 4 * _WIDTH
    if "".join(margins).strip() or any(
        line[end : end + 1].isdigit() for line in lines[: most // 4 + 1]
    ):
        raise ValueError("a number would lose its sign, or the end of its exponent")
    text = "".join([line[indent:end].ljust(4 * _WIDTH) for line in lines])
    text = text[_WIDTH : _WIDTH * (most + 1)].rstrip()
    count, cut = divmod(len(text), _WIDTH)
    if cut and _has_whole_exponent(text[-cut:]):  # a column short, which some writers are
        count, cut, text = count + 1, 0, text.ljust((count + 1) * _WIDTH)
    if cut:
        raise ValueError("cut off")
    fields = _splitter(count).unpack(text.encode("latin-1").translate(_FORTRAN_EXPONENTS))
    values = [0.0 if field == _BLANK_FIELD else float(field) for field in fields]
    if not (sum(map(abs, values)) < _LARGEST or all(abs(value) < _LARGEST for value in values)):
        raise ValueError("out of range")
    return values


def _line_by_line(lines: list[str], indent: int, date_end: int) -> list[float]:
    rows = [_words(lines[0][date_end:], 0, 3)]
    rows += [_words(with_plain_signs(line), indent, 4) for line in lines[1:]]
    rows[:-1] = [row + [""] * (4 - (row is rows[0]) - len(row)) for row in rows[:-1]]
    words = [word for row in rows for word in row]
    if words and _is_cut(words[-1]) and all(map(_has_whole_exponent, filter(None, words[:-1]))):
        words.pop()
    return [_number_or_nan(word) for word in words]


def _words(line: str, indent: int, room: int) -> list[str]:
    """Split a line at its columns if each word keeps within one, so that blank fields count."""
    found = list(_WORD.finditer(line.rstrip()))
    places = [(word.end() - 1 - indent) // _WIDTH for word in found]
    starts = [(word.start() - indent) // _WIDTH for word in found]
    if found and places == starts == sorted(set(places)) and places[0] >= 0:
        by_place = dict(zip(places, found, strict=True))
        words = [by_place[at][0] if at in by_place else "" for at in range(places[-1] + 1)]
        return words[:room]
    return [word[0] for word in found[:room]]


def _number_or_nan(word: str) -> float:
    try:
        return read_number(word, _LARGEST) if word else 0.0
    except ValueError:
        return math.nan


def _has_whole_exponent(word: str) -> bool:
    return re.search(r"[DEde][-+]\d\d$|[-+]\d{3}$", word) is not None


def _is_cut(word: str) -> bool:
    return re.fullmatch(r"[-+]?\d*\.?\d*(?:[DEde][-+]?\d?)?", word) is not None


@cache
def _splitter(count: int) -> struct.Struct:
    return struct.Struct(f"{_WIDTH}s" * count)


def _header_ionosphere(
    header: list[str], file_type: FileType, first_line_number: int, damage: DamageLog
) -> Iterator[Klobuchar]:
    is_gps = _unnamed_system(file_type) == "G"
    fields = {}
    for line_number, line in enumerate(header, first_line_number):
        content, label = split_label(with_plain_signs(line), _IONOSPHERE_LABELS)
        if label == "IONOSPHERIC CORR" and content[:4] in ("GPSA", "GPSB"):
            part, content = content[3], content[4:]
        elif label in _IONOSPHERE_LABELS[1:] and is_gps:
            part = label[4]
        else:
            continue
        try:
            a, b, c, d = map(number, _WORD.findall(content)[:4])
        except ValueError:
            damage.skip(line_number, "unreadable ionosphere coefficients")
        else:
            fields[part] = [a, b, c, d]
    if len(fields) == 2 and (model := _klobuchar(fields["A"] + fields["B"])):
        yield model


def _klobuchar(values: list[float]) -> Klobuchar | None:
    a0, a1, a2, a3, b0, b1, b2, b3 = values[:8]
    is_sound = any(values[:8]) and not math.isnan(sum(values[:8]))
    return Klobuchar((a0, a1, a2, a3), (b0, b1, b2, b3)) if is_sound else None
