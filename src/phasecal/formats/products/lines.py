"""What the readers of product files share: numbered lines, checked numbers and instants."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from phasecal.errors import InputError
from phasecal.files.numbers import read_number, with_plain_signs
from phasecal.files.reading import OUT_OF_FORM, DamageLog, read_line_blocks
from phasecal.gnss import time
from phasecal.gnss.corrections.troposphere import Series
from phasecal.gnss.signals import SYSTEM_LETTERS, satellite_id

log = logging.getLogger(__name__)

MALFORMED = (ValueError, IndexError, OverflowError)

# A comma in prose, or in a list of satellites, is no decimal comma.
_PROSE = re.compile(r"^\s*[#$%/]|[A-Za-z]{2}.*,|,.*[A-Za-z]{2}")
_LAST_LINES = ("EOF", "%=END", "%END", "$$")
_TO_GPS_TIME: dict[str, Callable[[int], int]] = {
    **dict.fromkeys(("", "CCC", "GPS", "GAL", "QZS", "IRN", "G", "E", "J", "I"), int),
    **dict.fromkeys(("UTC", "GLO", "R"), time.from_utc),
    **dict.fromkeys(("BDT", "BDS", "C"), lambda time_ns: time_ns + time.BEIDOU_LAG_NS),
    "TAI": lambda time_ns: time_ns - 19 * time.SECOND_NS,
}


class Lines:
    """The lines of one file that are not blank. Iterating again goes on where it stopped."""

    def __init__(self, path: Path | str, kind: str, blocks: Iterator[bytes]) -> None:
        self._path, self._kind = path, kind
        self.damage = DamageLog(str(path))
        self.number = 0
        # May take a whole block of lines, which is then passed over, and says whether it has.
        self.shortcut: Callable[[bytes], bool] = lambda _: False
        self._lines = self._split(blocks)

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def first(self) -> str:
        return next(self._lines, "")

    def skip(self, what: str) -> None:
        self.damage.skip(self.number, what)

    def interpret(self) -> None:
        self.damage.interpret(self.number, OUT_OF_FORM)

    def _plain(self, line: str) -> str:
        plain = with_plain_signs(line)
        if (
            plain != line
            and not _PROSE.search(line[:1] + line[11:60])
            and not line.endswith("COMMENT")
        ):
            self.interpret()
        return plain

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self._path}: {cause}; give {self._kind}")

    def _split(self, blocks: Iterator[bytes]) -> Iterator[str]:
        previous = ""
        for block in blocks:
            if block.endswith(b"\n") and self.shortcut(block):
                self.number += block.count(b"\n")
                previous = block[block.rfind(b"\n", 0, -1) + 1 :].decode("latin-1").rstrip()
                continue
            *whole, unfinished = block.decode("latin-1").split("\n")
            for line in whole:
                self.number += 1
                if line := line.rstrip():
                    previous = line
                    yield self._plain(line) if "," in line or not line.isascii() else line
            if unfinished := unfinished.rstrip():
                self.number += 1
                # A number that lost its last digits would still be read, and be wrong.
                if len(unfinished) >= len(previous) or unfinished.startswith(_LAST_LINES):
                    yield self._plain(unfinished)
                else:
                    log.warning("%s: its last line is cut off; using all before", self._path)


@contextmanager
def product_lines(path: Path | str, kind: str) -> Iterator[Lines]:
    """Open a file of `kind`. A malformed line that its reader does not skip refuses the file."""
    with closing(read_line_blocks(path)) as blocks:
        lines = Lines(path, kind, blocks)
        try:
            yield lines
        except MALFORMED:
            raise lines.refusal(f"line {lines.number} cannot be read") from None
        lines.damage.summarise()


def satellite(name: str) -> int | None:
    """Read G01, G 1 or a bare GPS number. Other vehicles, such as low orbiters, give None."""
    letter = name[0].replace(" ", "G")
    if letter not in SYSTEM_LETTERS and letter.isalpha():
        return None
    return satellite_id(letter + name[1:3])


def calendar_ns(words: list[str]) -> int:
    """Read year, month, day, hour, minute and second."""
    year, month, day, hour, minute = map(int, words[:5])
    if not (0 <= hour <= 24 and 0 <= minute <= 60):
        raise ValueError(words)
    return time.from_calendar(_full_year(year), month, day, hour, minute, read_number(words[5], 61))


def sinex_ns(text: str) -> int:
    """Read YYYY:DDD:SSSSS, or the same with a two-digit year."""
    year, day, second = map(int, text.split(":"))
    if not (0 <= day <= 367 and 0 <= second <= 86_400):
        raise ValueError(text)
    return time.from_calendar(_full_year(year), 1, 1, second=second) + (day - 1) * time.DAY_NS


def _full_year(year: int) -> int:
    if 0 <= year < 100:
        return year + (2000 if year < 80 else 1900)
    if not 1970 <= year < 2200:
        raise ValueError(year)
    return year


def time_scale(lines: Lines, name: str) -> Callable[[int], int]:
    """Return the conversion from a named time system to GPS time."""
    if (convert := _TO_GPS_TIME.get(name.strip().upper())) is None:
        raise lines.refusal(f"its time system {name.strip()!r} is unknown")
    return convert


def series(values: dict[int, float]) -> Series:
    times_ns = sorted(values)
    return Series(np.array(times_ns, dtype=np.int64), np.array([values[t] for t in times_ns]))


def same_station(first: str, second: str) -> bool:
    """Compare names, of which one may be the four-letter form of a nine-letter name."""
    short, long = sorted((first.strip().upper(), second.strip().upper()), key=len)
    return short == long or ((len(short), len(long)) == (4, 9) and long.startswith(short))
