"""What the headers of all RINEX files have in common."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from phasecal.errors import InputError
from phasecal.files import limits
from phasecal.files.numbers import read_number, with_plain_signs

VERSION_LABEL = "RINEX VERSION / TYPE"
END_LABEL = "END OF HEADER"

_KINDS = {
    "O": "observations",
    "M": "meteorological data",
    **dict.fromkeys("NGHELJ", "navigation data"),
}


@dataclass(frozen=True, slots=True)
class FileType:
    """The first line of a RINEX file."""

    version: float
    letter: str  # O for observations, N for navigation, and so on
    system: str

    @property
    def kind(self) -> str:
        return _KINDS.get(self.letter, "data of another kind")


def is_rinex(head: bytes) -> bool:
    """Tell whether the first bytes of a decompressed file are RINEX of any kind."""
    return _kind_of(head) is not None


def is_rinex_navigation(head: bytes) -> bool:
    """Tell whether the first bytes of a decompressed file are RINEX navigation data."""
    return _kind_of(head) == "navigation data"


def is_rinex_observations(head: bytes) -> bool:
    """Tell whether the first bytes of a decompressed file are RINEX observations."""
    return _kind_of(head) == "observations"


def _kind_of(head: bytes) -> str | None:
    lines = (line.decode("latin-1") for line in head.splitlines())
    first = next(filter(_may_be_first, lines), "")
    return _first_line(first).kind if VERSION_LABEL in first.lstrip()[:100] else None


def _may_be_first(line: str) -> bool:
    return bool(line.strip()) and not line.rstrip().endswith("COMMENT")


def read_header(lines: Iterator[str], name: str, kind: str) -> tuple[FileType, list[str]]:
    """Consume a header, and return its type and all its lines. Refuse a file of another kind."""
    header: list[str] = []
    file_type = None
    size = 0
    for line in lines:
        header.append(line)
        size += len(line) + 1
        if size > limits.MAX_HEADER_BYTES:
            raise InputError(
                f"{name}: no {END_LABEL} within {limits.MAX_HEADER_BYTES >> 20} MiB; "
                "the file is damaged"
            )
        if file_type is None:
            file_type = _file_type(line, name, kind) if _may_be_first(line) else None
        elif split_label(line, [END_LABEL])[1] == END_LABEL:
            return file_type, header
    if file_type is None:
        raise InputError(f"{name}: the file is empty; RINEX {kind} expected")
    raise InputError(f"{name}: the file ends before {END_LABEL}; fetch it again")


def split_label(line: str, labels: Collection[str]) -> tuple[str, str]:
    """Return a header line's content and label, also where the label has missed its column."""
    if not line.isascii() and line[60:].strip() not in labels:
        line = as_typed(line)  # some writers count characters and not bytes
    content, label = line[:60], line[60:].strip()
    if label not in labels:
        ending = line.rstrip().upper()
        if found := next((known for known in labels if ending.endswith(known)), None):
            content, label = line.rstrip()[: -len(found)], found
    return content.ljust(60), label


def as_typed(text: str) -> str:
    """Return text that was read byte by byte as UTF-8, if it is that."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def number(text: str) -> float:
    """Read a Fortran number, where blank is zero. Anything else raises ValueError."""
    return read_number(text, 1e100) if text.strip() else 0.0


def header_line(content: str, label: str) -> str:
    return f"{content:<60}{label:<20}\n"


def opening_lines(kind: str) -> str:
    """Return the first lines of a file that is written. They hold no date, so runs repeat."""
    return header_line(f"{3.04:9.2f}{'':11}{kind:<20}M: Mixed", VERSION_LABEL) + header_line(
        "phasecal", "PGM / RUN BY / DATE"
    )


def _first_line(line: str) -> FileType:
    content = with_plain_signs(line.partition(VERSION_LABEL)[0]).upper()
    found = re.match(r"\s*(\d\.?\d*)?\s*(\S?)", content)
    assert found is not None
    system = content[40:41]
    if found.start(2) != 20:  # out of its columns, so go by the words
        named = re.search(r"DATA\s+([A-Z])", content)
        system = named[1] if named else "M"
    return FileType(float(found[1] or 0), found[2], system)


def _file_type(line: str, name: str, kind: str) -> FileType:
    if VERSION_LABEL not in line:
        raise InputError(f"{name}: this is not a RINEX file; RINEX {kind} expected")
    file_type = _first_line(line)
    if not 2 <= file_type.version < 5:
        raise InputError(
            f"{name}: RINEX version {line[:20].strip()!r} is not read; convert it to 2, 3 or 4"
        )
    if file_type.kind != kind:
        hint = "pass it with --nav" if file_type.kind == "navigation data" else "check the path"
        raise InputError(f"{name}: this RINEX file holds {file_type.kind}, not {kind}; {hint}")
    return file_type
