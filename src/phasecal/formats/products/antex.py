"""ANTEX 1.x antenna calibrations."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from phasecal.arrays import Vector
from phasecal.files.numbers import read_number
from phasecal.formats.products.lines import (
    MALFORMED,
    Lines,
    calendar_ns,
    product_lines,
    satellite,
)
from phasecal.gnss.corrections.antennas import Antenna, Pattern
from phasecal.gnss.signals import band_id

_LARGEST_MM = 20_000.0
_MOST_LINES = 100_000  # of one antenna
_LABELS = (
    "PCV TYPE / REFANT", "END OF HEADER", "START OF ANTENNA", "END OF ANTENNA", "TYPE / SERIAL NO",
    "DAZI", "ZEN1 / ZEN2 / DZEN", "VALID FROM", "VALID UNTIL", "START OF FREQUENCY",
    "NORTH / EAST / UP",
)  # fmt: skip


def read_antex(path: Path | str) -> list[Antenna]:
    antennas = []
    with product_lines(path, "an ANTEX 1.4 file, such as igs20.atx") as lines:
        _check_header(lines)
        entry: list[str] = []
        for line in _with_labels_in_place(lines):
            if line[60:] == "START OF ANTENNA":
                entry = []
            elif line[60:] == "END OF ANTENNA":
                try:
                    antennas += _antenna(entry)
                except MALFORMED:
                    lines.skip("a damaged antenna, which ends here")
                entry = []
            elif len(entry) < _MOST_LINES:
                entry.append(line)
        if not antennas:
            raise lines.refusal("it holds no antennas")
        if entry:
            lines.skip("the last antenna, which is cut off")
    return antennas


def _with_labels_in_place(lines: Lines) -> Iterator[str]:
    """Entries that users have typed in often miss the column of their labels."""
    for line in lines:
        if line.endswith(_LABELS) and line[60:] not in _LABELS:
            label = next(filter(line.endswith, _LABELS))
            lines.interpret()
            yield line.removesuffix(label).ljust(60)[:60] + label
        else:
            yield line


def _check_header(lines: Lines) -> None:
    first = lines.first()
    if "ANTEX VERSION" not in first:
        raise lines.refusal("it does not begin as ANTEX does")
    if (version := read_number(first[:8], 100)) >= 2:
        raise lines.refusal(f"ANTEX {version:g} is not read")
    for line in _with_labels_in_place(lines):
        if line[60:].startswith("PCV TYPE") and line[0] == "R":
            raise lines.refusal("its calibrations are relative, and absolute ones are needed")
        if line[60:] == "END OF HEADER":
            return


def _antenna(entry: list[str]) -> list[Antenna]:
    """Return the entry's antenna, or nothing where it serves no known satellite or band."""
    fields = {line[60:]: line[:60] for line in entry}
    if not {"TYPE / SERIAL NO", "ZEN1 / ZEN2 / DZEN"} <= fields.keys():
        raise ValueError(entry)
    model, serial = (fields["TYPE / SERIAL NO"][start : start + 20].strip() for start in (0, 20))
    in_orbit = re.fullmatch(r"[A-Z][ \d]\d", serial) is not None
    vehicle = satellite(serial) if in_orbit else None
    first, last, step = (read_number(word, 181) for word in fields["ZEN1 / ZEN2 / DZEN"].split())
    if not (step >= 0.1 and last > first):
        raise ValueError(entry)
    angle_deg = np.linspace(first, last, max(round((last - first) / step) + 1, 2))
    azimuth_step = read_number(fields.get("DAZI", "0"), 361)
    azimuths = round(360 / azimuth_step) + 1 if azimuth_step > 0 else 0
    patterns = {}
    for start, line in enumerate(entry):
        if (
            line[60:] == "START OF FREQUENCY"
            and (band := _band(line[:60].strip().rjust(3))) is not None
        ):
            block = entry[start + 1 : start + 3 + azimuths]
            patterns[band] = _pattern(block, angle_deg, azimuths, in_orbit)
    if not patterns or (in_orbit and vehicle is None):
        return []
    valid_ns = (
        calendar_ns(fields.get("VALID FROM", "1970 1 1 0 0 0").split()),
        calendar_ns(fields.get("VALID UNTIL", "2199 1 1 0 0 0").split()),
    )
    return [Antenna(model, patterns, vehicle, "" if in_orbit else serial, valid_ns)]


def _band(name: str) -> int | None:
    try:
        return band_id(f"{name[0].replace(' ', 'G')}{int(name[1:])}")
    except ValueError:
        return None


def _pattern(block: list[str], angle_deg: Vector, azimuths: int, in_orbit: bool) -> Pattern:
    north, east, up = (read_number(word, _LARGEST_MM) for word in block[0][:60].split())
    rows = block[2:] if azimuths else block[1:2]
    if len(rows) != (azimuths or 1):
        raise ValueError(block)
    # Some files give satellites more angles than their header counts.
    variation_mm = np.loadtxt(rows, comments=None, usecols=range(1, 1 + len(angle_deg)), ndmin=2)
    if len(variation_mm) != len(rows) or not (np.abs(variation_mm) < _LARGEST_MM).all():
        raise ValueError(block)
    offset_mm = np.array([north, east, up] if in_orbit else [east, north, up])
    return Pattern(offset_mm / 1000, np.radians(angle_deg), variation_mm / 1000)
