"""The Timestamp.MRK file of a DJI drone: each photo's time, and its camera's lever arm."""

import re
from pathlib import Path

from phasecal.errors import InputError
from phasecal.files.numbers import with_plain_signs
from phasecal.files.text import read_text
from phasecal.gnss.records import EventMark
from phasecal.gnss.time import from_week

_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"
# Number, second of the GPS week, [week], then millimetres north, east and down.
_LINE = re.compile(
    rf"\W*\d+[\s,;]+{_NUMBER}[\s,;]+\[ *(\d{{1,4}}) *\]"
    + "".join(rf'[\s,;"]+{_NUMBER} *, *{axis}' for axis in "NEV"),
    re.IGNORECASE,
)
_LONGEST_ARM_MM = 10_000


def read_dji_marks(path: Path) -> list[EventMark]:
    """Return a mark for each line. A bad line is refused: without it, photos would be misnamed."""
    marks = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip(" \t\0\x1a"):
            continue
        found = _LINE.match(line)
        numbers = [float(with_plain_signs(each)) for each in found.groups()] if found else None
        second, week, north, east, down = numbers or [-1.0] * 5
        if not 0 <= second <= 604_800 or max(map(abs, (north, east, down))) > _LONGEST_ARM_MM:
            raise InputError(
                f"{path}, line {number}: this is no line of a DJI .MRK file, which begins like "
                "1  271041.743178  [2097]  -4,N  -15,E  194,V"
            )
        arm_enu_m = east / 1000, north / 1000, -down / 1000
        marks.append(EventMark(from_week(int(week), second), arm_enu_m))
    if not marks:
        raise InputError(f"{path}: it lists no photo; give the flight's Timestamp.MRK")
    return marks


def marks_beside(observations: Path) -> Path | None:
    """Return the .MRK file that a drone saved with these observations, if it is there."""
    flight = re.match(r"(.+_)(?:Rinex|PPKRAW|PPKOBS)\.", observations.name, re.IGNORECASE)
    if flight is None:
        return None
    wanted = f"{flight[1]}Timestamp.MRK".casefold()
    return next((p for p in observations.parent.iterdir() if p.name.casefold() == wanted), None)
