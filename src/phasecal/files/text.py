"""Text, JSON, TOML and tables as editors and spreadsheets save them."""

import csv
import io
import json
import logging
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from phasecal.errors import InputError
from phasecal.files import limits
from phasecal.files.reading import open_input

_log = logging.getLogger(__name__)

_DELIMITERS = ",;\t|"
_MAX_TITLE_ROWS = 50
# For the bytes that are no part of a UTF-8 character.
_WINDOWS_1252 = {
    0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))


def read_text(path: Path | str) -> str:
    """Return a whole text file with LF line ends."""
    with open_input(path) as file:
        data = file.read(limits.MAX_DOCUMENT_BYTES + 1)
    if len(data) > limits.MAX_DOCUMENT_BYTES:
        raise InputError(
            f"{path}: larger than {limits.MAX_DOCUMENT_BYTES >> 20} MiB, "
            "so this is not the text file that was expected; check the path"
        )
    data = data.rstrip(b"\0\x1a")
    if data.startswith((b"\xd0\xcf\x11\xe0", b"{\\rtf")) or b"\0" in data:
        raise InputError(f"{path}: this is not plain text; check the path, or save it as UTF-8")
    if not data.strip():
        raise InputError(f"{path}: the file is empty; check the path")
    try:
        text = data.decode()
    except UnicodeDecodeError as error:
        text = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
        _log.warning(
            "%s, line %d: not UTF-8, so read as Western European (Windows-1252); "
            "save it as UTF-8 if names come out wrong",
            path,
            data.count(b"\n", 0, error.start) + 1,
        )
    return re.sub(r"\r\r?\n?", "\n", text)


def read_json(path: Path | str) -> dict[str, Any]:
    """Return the object in a JSON file."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path}: the key {key!r} appears twice in one object; keep one")
        return members

    text = read_text(path)
    try:
        document = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: "
            f"{error.msg.removesuffix(' at').lower()}; {_advice(text, error.lineno)}"
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: nested too deeply, or a number too long; correct it") from None
    if not isinstance(document, dict):
        raise InputError(f"{path}: a JSON object, {{...}}, is expected; check the path")
    return document


def read_toml(path: Path | str) -> dict[str, Any]:
    text = read_text(path)
    # The parser's cost grows with the square of the parts in a dotted key.
    if re.search(r"(?:\.[^.,=\n]++){64}", text):
        raise InputError(f"{path}: nested too deeply; correct it")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        advice = _advice(text, int(place[1]) if place else 0)
        raise InputError(f"{path}: not valid TOML: {error}; {advice}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: nested too deeply, or a number too long; correct it") from None


def read_table(
    path: Path | str, required: Sequence[str], optional: Sequence[str] = ()
) -> list[dict[str, str]]:
    """Return the named columns (in lower case) of each row. An absent cell is empty text.

    The header is the first row that has all the required names, whatever the separator.
    """
    text = read_text(path)
    delimiter, header_line, header = _find_header(text, required, str(path))
    wanted = [*required, *optional]
    if repeated := [name for name in wanted if header.count(name) > 1]:
        raise InputError(f"{path}, line {header_line}: two columns are named {repeated[0]!r}")
    table = []
    try:
        for line, cells in _rows(text, delimiter, strict=True):
            is_note = cells[0].startswith("#") and not any(cells[1:])
            if line <= header_line or is_note or _column_names(cells) == header:
                continue
            if any(cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line}: more cells than the header has columns; "
                    f"put text that contains {delimiter!r} in double quotes"
                )
            row = dict(zip(header, cells, strict=False))
            table.append({name: row.get(name, "") for name in wanted})
    except csv.Error as error:
        raise InputError(f"{path}: not a valid table: {error}; check its double quotes") from None
    return table


def _find_header(text: str, required: Sequence[str], name: str) -> tuple[str, int, list[str]]:
    missing = list(required)
    for delimiter in _DELIMITERS:
        try:
            for line, cells in islice(_rows(text, delimiter, strict=False), _MAX_TITLE_ROWS):
                header = _column_names(cells)
                lacking = [column for column in required if column not in header]
                if not lacking:
                    return delimiter, line, header
                missing = min(missing, lacking, key=len)
        except csv.Error:
            continue
    raise InputError(
        f"{name}: no column named {', '.join(missing)}; "
        f"the table needs a header row with {', '.join(required)}"
    )


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not empty, each with the number of its last line."""
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text.translate(_INVISIBLE)))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def _column_names(cells: list[str]) -> list[str]:
    return ["_".join(cell.lstrip("#").lower().split()) for cell in cells]


def _advice(text: str, line_number: int) -> str:
    line = "".join(text.split("\n", line_number)[line_number - 1 : line_number])
    if re.search("[“”‘’]", line):
        return "replace the curly quotes with straight ones"
    if re.search("[\xa0−–]", line):
        return "retype its spaces and minus signs, which a word processor has replaced"
    if "\\" in line:
        return "write paths with / or with \\\\"
    if re.match(r"\s*(//|/\*|```)", line):
        return "remove the comment or fence"
    if re.search(r"(^|,)\s*[]}]", line):
        return "check for a comma after the last item"
    if re.search(r"\d,\d", line):
        return "write decimals with a point"
    return "correct it, or check the path"
