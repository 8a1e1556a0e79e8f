"""Observation records that break RINEX's columns, number formats or counts, put back in form.

The compiled parser reads only the standard's layout. What it refuses is rewritten here, as far as
the meaning is plain, and given to it again.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby, zip_longest

from phasecal.files.numbers import read_number, with_plain_signs
from phasecal.formats.rinex.observation_header import ObservationHeader
from phasecal.formats.rinex.observation_parser import FIELD_WIDTH, NUMBER_WIDTH, POINT_COLUMN
from phasecal.gnss.signals import SYSTEM_LETTERS, satellite_id
from phasecal.gnss.time import from_calendar

_APART = r"[-/:T \t]+"
TAG = _APART.join([r"(\d{1,4})", *[r"(\d\d?)"] * 4, r"(\d\d?(?:[.,]\d*(?:[Ee][-+]\d+)?)?)"])
# Lines that a logger or a person has put among the records.
REMARK = r"[^\n]{0,70}COMMENT *|\$[A-Z]{4}[^\n]*"

_EPOCH_LINE = re.compile(
    rf" *>? *(?:{TAG} +)?(?:([0-6])(?=\d{{3}}|\D|$))? *(\d{{1,3}}(?![\d.]))?(.*)"
)
_NAME = re.compile(r" *([A-Za-z]) ?(\d{3}(?= )|\d\d?)")
_LISTED_NAME = re.compile(r"(?:([A-Za-z]) ?|(?<![\d.]))(\d{1,3})(?![\d.])")
_CLOCK_OFFSET = re.compile(r"[-+]?\d?\.\d+ *$")
_STANDARD_FIELDS = re.compile(r"(?:(?:(?=[ \d-]{10}\.) *-?\d*\.\d{3}| {14})[ \d]{2})*+")
_TOO_WIDE = re.compile(r"(?=[-\d]{11})-?\d+\.\d{3}.{0,2}")
_TO_THE_LEFT = re.compile(r"(?:-?\d*\.\d{3})? *")
_FLAGS = re.compile(r"[ \d]{2}")
_THREE_DECIMALS = re.compile(r"\.\d{3}(?!\S)")
_BLANK = " " * FIELD_WIDTH
_OTHER_WIDTHS = 14, 15, 17, 18, 19, 20  # of a field, in writers that miscount
_LARGEST_SHIFT = 3  # columns by which a whole line may be displaced
_FIRST_PRN = {"S": 101, "J": 193}  # where three digits are written for RINEX's two
# What a value of each type can be. A phase may be anything, and a column without a type nothing.
_SIZES = {"C": (1e7, 1e8), "P": (1e7, 1e8), "D": (0.0, 1e5), "S": (0.0, 256.0), "": (0.0, 0.0)}
_NAMES_ON_A_LINE, FIELDS_ON_A_LINE = 12, 5  # in RINEX 2


@dataclass(slots=True)
class TidyRecord:
    """A record in the standard's layout, and what it took to get there."""

    lines: list[str] = field(default_factory=list)
    stated_satellites: int = 0
    found_satellites: int = 0
    bad_fields: int = 0
    # Those with fields that could not be read, which may have held a loss of lock.
    damaged_satellites: set[int] = field(default_factory=set)
    has_lost_blank_lines: bool = False
    has_foreign_lines: bool = False  # such as those of an epoch whose first line is lost


def tidy_record(lines: list[str], header: ObservationHeader) -> TidyRecord | None:
    """Rewrite an epoch line and the lines up to the next one. None means that it is not plain."""
    found = _EPOCH_LINE.fullmatch(with_plain_signs(lines[0]).replace("\t", " "))
    if found is None:
        return None
    *tag, flag, count, rest = found.groups()
    flag = flag or "0"
    record = TidyRecord(stated_satellites=int(count or 0))
    if not tag[0] and (flag < "2" or rest.strip()):  # only an event may lack its date
        return None
    try:
        start = _epoch_line(tag, flag, header.version < 3)
    except ValueError:
        return None
    if flag > "1":
        record.lines = [f"{start}{record.stated_satellites:3d}", *lines[1:]]
        record.found_satellites = record.stated_satellites
        return record
    body = [with_plain_signs(line).rstrip() for line in lines[1:] if not re.fullmatch(REMARK, line)]
    if header.version >= 3:
        unrepeated = [line for line, _ in groupby(body)]
        _add_version_3(record, start, _in_standard_widths(unrepeated, 3), header)
    elif not _add_version_2(record, start, [rest, *_in_standard_widths(body, 0)], header):
        return None
    return record


def _in_standard_widths(lines: list[str], indent: int) -> list[str]:
    """Rewrite a record whose numbers all keep to other columns, or to the left of their own."""
    numbers = [line[indent:] for line in lines if "." in line]
    points = {found.start() for text in numbers for found in re.finditer(r"\.", text)}
    if len({point % FIELD_WIDTH for point in points}) < 2:
        return lines
    cells = [cell[:NUMBER_WIDTH] for text in numbers for cell in _in_pieces(text, FIELD_WIDTH)]
    widths = [width for width in _OTHER_WIDTHS if len({point % width for point in points}) == 1]
    if all(_TO_THE_LEFT.fullmatch(cell) for cell in cells):
        width, start = FIELD_WIDTH, 0
    elif len(widths) == 1 and len(points) > 2 and min(points) % widths[0] >= POINT_COLUMN:
        width, start = widths[0], min(points) % widths[0] - POINT_COLUMN
    else:
        return lines

    def rewritten(line: str) -> str:
        cells = _in_pieces(line[indent + start :], width)
        return line[:indent] + "".join(
            f"{cell[:NUMBER_WIDTH].strip():>{NUMBER_WIDTH}}{cell[NUMBER_WIDTH:FIELD_WIDTH]:2}"
            for cell in cells
        )

    return [rewritten(line).rstrip() if "." in line else line for line in lines]


def _epoch_line(tag: list[str], flag: str, is_version_2: bool) -> str:
    """Return an epoch line up to its count. An impossible date raises ValueError."""
    if not tag[0]:
        return flag.rjust(29) if is_version_2 else ">" + flag.rjust(31)
    year, *others = map(int, tag[:5])
    from_calendar(year or 2000, *others[:2])
    start = f" {year % 100:02d}" if is_version_2 else f"> {year:4d}"
    return start + "".join(f"{part:3d}" for part in others) + f"{float(tag[5]):11.7f}  {flag}"


def _add_version_3(
    record: TidyRecord, start: str, body: list[str], header: ObservationHeader
) -> None:
    satellites: dict[str, str] = {}
    for line in filter(None, body):
        found = _NAME.match(line)
        name = found and _name(found[1], found[2])
        is_surplus = record.found_satellites >= record.stated_satellites > 0
        if (found is None or name in satellites) and is_surplus:
            record.has_foreign_lines = True
            break
        record.found_satellites += 1
        if found is None:
            record.bad_fields += 1
        elif name and name not in satellites:
            count = int(header.field_counts[SYSTEM_LETTERS.index(name[0])])
            satellites[name] = _fields(line[found.end() :], count, record, name)
    if record.has_foreign_lines:
        satellites = dict(list(satellites.items())[: record.stated_satellites])
    record.lines = [f"{start}{len(satellites):3d}", *map("".join, satellites.items())]


def _add_version_2(
    record: TidyRecord, start: str, lines: list[str], header: ObservationHeader
) -> bool:
    """`lines` begins with what follows the count. Return whether lines and names tally."""
    listed = _CLOCK_OFFSET.sub("", lines[0])
    body = lines[1:]
    while body and _NAME.match(body[0].lstrip()) and "." not in body[0]:
        listed += " " + body.pop(0)
    unnamed = SYSTEM_LETTERS[header.unnamed_system]
    names = [_name(letter or unnamed, prn) for letter, prn in _LISTED_NAME.findall(listed)]
    count = int(header.field_counts[0])
    wrapped = -(-count // FIELDS_ON_A_LINE)
    filled = max((index + 1 for index, line in enumerate(body) if line), default=0)
    is_wrapped = all(len(line.split()) <= 3 * FIELDS_ON_A_LINE for line in body) and all(
        line.count(".") <= FIELDS_ON_A_LINE for line in body
    )
    each = wrapped if is_wrapped else 1
    tallies = filled <= each * len(names) <= len(body)
    if is_wrapped and (placed := _by_kind_of_value(body, len(names), header.types_of("G"))):
        is_in_place = tallies and placed[::each] == body[: len(placed) : each]
        record.has_lost_blank_lines, body = not is_in_place, body if is_in_place else placed
    elif not tallies:
        return False
    record.found_satellites, kept, fields = len(names), [], []
    for index, name in enumerate(names):
        if name:
            kept.append(name)
            room = FIELDS_ON_A_LINE if is_wrapped else count
            text = "".join(
                _fields(line, min(room, count - room * part), record, name)
                for part, line in enumerate(body[each * index : each * (index + 1)])
            )
            fields += _in_pieces(text, FIELDS_ON_A_LINE * FIELD_WIDTH)
    first, *further = _in_pieces("".join(kept), 3 * _NAMES_ON_A_LINE) or [""]
    record.lines = [
        f"{start}{len(kept):3d}{first}",
        *(" " * 32 + line for line in further),
        *fields,
    ]
    return True


def _by_kind_of_value(body: list[str], satellites: int, types: list[str]) -> list[str] | None:
    """Put back the blank lines of RINEX 2, if the sizes of the values show where each line goes."""
    parts = [types[at : at + FIELDS_ON_A_LINE] for at in range(0, len(types), FIELDS_ON_A_LINE)]
    codes_at = [FIELD_WIDTH * at for at, name in enumerate(parts[0]) if name[0] in "CP"]
    groups: list[list[str]] = []
    for line in filter(None, body):
        if _suits(line, parts[0]) and any(line[at : at + NUMBER_WIDTH].strip() for at in codes_at):
            groups.append([])
        if groups:
            groups[-1].append(line)
    if len(groups) != satellites:
        return None
    placed = []
    for first, *others in groups:
        if len(others) != len(parts) - 1:
            fits = {line: [part for part in parts[1:] if _suits(line, part)] for line in others}
            others = [next((k for k in fits if fits[k] == [part]), "") for part in parts[1:]]
        placed += [first, *others]
    return placed


def _suits(line: str, types: list[str]) -> bool:
    for cell, name in zip_longest(_in_pieces(line, FIELD_WIDTH), types, fillvalue=""):
        with suppress(ValueError):
            least, most = _SIZES.get(name[:1], (0.0, 1e10))
            size = abs(float(cell[:NUMBER_WIDTH]))
            if size and not least <= size <= most:
                return False
    return True


def _in_pieces(text: str, width: int) -> list[str]:
    return [text[at : at + width] for at in range(0, len(text), width)]


def _name(letter: str, digits: str) -> str:
    """Return such as G01, or nothing for a satellite that is not of a known system."""
    letter, number = letter.upper(), int(digits)
    if number > 99:
        number -= _FIRST_PRN.get(letter, 0) - 1
    return f"{letter}{number:02d}" if letter in SYSTEM_LETTERS and 0 < number < 100 else ""


def _fields(text: str, count: int, record: TidyRecord, name: str) -> str:
    """Return `count` fields in the standard's columns. One that cannot be read is blank."""
    width = count * FIELD_WIDTH
    aligned = _without_shift(text).ljust(width)
    if _STANDARD_FIELDS.fullmatch(aligned, 0, width):
        return aligned[:width]
    cells, is_whole = _by_columns(aligned, count)
    if not is_whole and (words := _by_words(text, count)):
        cells = words
    elif not is_whole:
        cells += [None] * (count - len(cells))
        record.damaged_satellites.add(satellite_id(name))
    record.bad_fields += cells.count(None)
    return "".join(cell or _BLANK for cell in cells)


def _without_shift(text: str) -> str:
    """Move a line whose numbers all miss their columns by the same little."""
    columns = {found.start() % FIELD_WIDTH for found in re.finditer(r"\.", text)}
    shift = columns.pop() - POINT_COLUMN if len(columns) == 1 else 0
    # Other numbers of decimals move the point too.
    if not (0 < abs(shift) <= _LARGEST_SHIFT and _THREE_DECIMALS.search(text)):
        return text
    if shift < 0:
        return " " * -shift + text
    return text if text[:shift].strip() else text[shift:]


def _by_columns(text: str, count: int) -> tuple[list[str | None], bool]:
    """Return the cells and whether all keep to their columns; if not, only the first that do."""
    cells: list[str | None] = []
    at = aligned = 0
    while len(cells) < count:
        if wide := _TOO_WIDE.match(text, at):  # it pushes the rest of the line along
            cells.append(None)
            at = wide.end()
            continue
        cell = text[at : at + FIELD_WIDTH].ljust(FIELD_WIDTH)
        word, flags = cell[:NUMBER_WIDTH].strip(), cell[NUMBER_WIDTH:]
        ends_in_place = not word or cell[NUMBER_WIDTH - 1] != " "
        goes_on = at > 0 and cell[0] != " " != text[at - 1] and not ends_in_place
        is_flagged = _FLAGS.fullmatch(flags) if ends_in_place else flags.isspace()
        if len(word.split()) > 1 or goes_on or "\t" in cell or not is_flagged:
            return cells[:aligned], False
        aligned += ends_in_place and aligned == len(cells)
        cells.append(_cell(word, flags[0]) if ends_in_place or "." in word else None)
        at += FIELD_WIDTH
    return cells, True


def _by_words(text: str, count: int) -> list[str | None] | None:
    """Read fields that blanks or tabs separate. That is plain only if none is left out."""
    if "\t" in text and len(parts := text.removeprefix("\t").split("\t")) <= count:
        groups = [part.split() for part in parts] + [[]] * (count - len(parts))
    else:
        groups = []
        for word in text.split():
            if groups and word.isdigit() and len(word) <= 2:
                groups[-1].append(word)
            else:
                groups.append([word])
    if len(groups) != count:
        return None
    has_three_decimals = _THREE_DECIMALS.search(text) is not None
    cells = []
    for word, *flags in (group or [""] for group in groups):
        whole, _, decimals = word.partition(".")
        lock = "".join(flags)[:-1]  # a lone digit after a blank is the signal strength
        if has_three_decimals and decimals.isdigit() and len(decimals) in (4, 5):
            word, lock = f"{whole}.{decimals[:3]}", decimals[3]
        cells.append(_cell(word, lock[:1] if lock[:1].isdigit() else " "))
    return cells


def _cell(word: str, lock: str) -> str | None:
    try:
        text = f"{read_number(word, 1e10):{NUMBER_WIDTH}.3f}{lock} " if word else _BLANK
    except ValueError:
        return None
    return text if len(text) == FIELD_WIDTH else None
