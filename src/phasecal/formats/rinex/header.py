"""What the headers of all RINEX files have in common."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

from phasecal.errors import InputError
from phasecal.files import limits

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
    return VERSION_LABEL.encode() in head.lstrip()[:100]


def is_rinex_navigation(head: bytes) -> bool:
    """Tell whether the first bytes of a decompressed file are RINEX navigation data."""
    lines = [line for line in head.splitlines() if line.strip()]
    return is_rinex(head) and _KINDS.get(lines[0][20:21].decode("latin-1")) == "navigation data"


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
            file_type = _file_type(line, name, kind) if line.strip() else None
        elif line[55:].strip() == END_LABEL:
            return file_type, header
    if file_type is None:
        raise InputError(f"{name}: the file is empty; RINEX {kind} expected")
    raise InputError(f"{name}: the file ends before {END_LABEL}; fetch it again")


def split_label(line: str, labels: Container[str]) -> tuple[str, str]:
    """Return a header line's content and label. Some writers count characters and not bytes."""
    if not line.isascii() and line[60:].strip() not in labels:
        line = as_typed(line)
    return line[:60].ljust(60), line[60:].strip()


def as_typed(text: str) -> str:
    """Return text that was read byte by byte as UTF-8, if it is that."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def number(text: str) -> float:
    """Read a Fortran number, where blank is zero. Anything else raises ValueError."""
    value = float(text.replace("D", "E").replace("d", "e")) if text.strip() else 0.0
    if not abs(value) < 1e100:
        raise ValueError(f"{text.strip()} is out of range")
    return value


def header_line(content: str, label: str) -> str:
    return f"{content:<60}{label:<20}\n"


def opening_lines(kind: str) -> str:
    """Return the first lines of a file that is written. They hold no date, so runs repeat."""
    return header_line(f"{3.04:9.2f}{'':11}{kind:<20}M: Mixed", VERSION_LABEL) + header_line(
        "phasecal", "PGM / RUN BY / DATE"
    )


def _file_type(line: str, name: str, kind: str) -> FileType:
    if VERSION_LABEL not in line:
        raise InputError(f"{name}: this is not a RINEX file; RINEX {kind} expected")
    try:
        version = float(line[:20])
    except ValueError:
        version = 0.0
    if not 2 <= version < 5:
        raise InputError(
            f"{name}: RINEX version {line[:20].strip()!r} is not read; convert it to 2, 3 or 4"
        )
    file_type = FileType(version, line[20:21].upper(), line[40:41].upper())
    if file_type.kind != kind:
        hint = "pass it with --nav" if file_type.kind == "navigation data" else "check the path"
        raise InputError(f"{name}: this RINEX file holds {file_type.kind}, not {kind}; {hint}")
    return file_type
