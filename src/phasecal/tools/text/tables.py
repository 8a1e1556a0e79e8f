"""Plain text that is safe to show, and aligned columns of it."""

from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Return text from a file or a receiver without characters that could steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return aligned columns; those that hold only numbers are aligned right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    columns = []
    for column in zip(*lines, strict=True):
        width = max(map(len, column))
        align = str.rjust if is_numeric(column[1:]) else str.ljust
        columns.append([align(cell, width) for cell in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def is_numeric(cells: Iterable[str]) -> bool:
    return all(set(cell) <= set("0123456789+-.% ") for cell in cells)
