"""SP3 orbits (versions a to d) and clock RINEX (versions 2 and 3)."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from phasecal.files.numbers import read_number
from phasecal.formats.products.lines import (
    MALFORMED,
    Lines,
    calendar_ns,
    product_lines,
    satellite,
    time_scale,
)
from phasecal.gnss.orbits.precise import SatelliteSamples, Tracks

_NO_CLOCK_US = 999_999.0
_LOWEST_ORBIT_KM = 6_400.0
_NO_POSITION = (math.nan,) * 3
# A satellite's clock record: its instant and the count of values, and then the clock.
_CLOCK_RECORD = re.compile(rb"AS ...( +\d+(?: +[\d.]+){6})( +[-+.\dEe]+)(?: |$)")


def read_sp3(path: Path | str) -> tuple[Tracks, Tracks]:
    """Return positions and clocks. The header's list is not needed, so any count is read."""
    positions_m: dict[int, dict[int, tuple[float, ...]]] = defaultdict(dict)
    clocks_s: dict[int, dict[int, float]] = defaultdict(dict)
    with product_lines(path, "an SP3 orbit file") as lines:
        if lines.first()[:2] not in ("#a", "#b", "#c", "#d"):
            raise lines.refusal("it does not begin as SP3 does")
        to_gps, time_ns = None, None
        for line in lines:
            try:
                if line.startswith("%c"):
                    to_gps = to_gps or time_scale(lines, line[9:12])
                elif line[0] == "*":
                    time_ns = None  # a damaged epoch line takes its positions with it
                    time_ns = (to_gps or int)(calendar_ns(line[1:].split()))
                elif line[0] == "P" and time_ns is not None and (vehicle := satellite(line[1:4])):
                    if time_ns in positions_m[vehicle]:  # the next epoch's line is lost
                        raise ValueError(line)
                    positions_m[vehicle][time_ns], clocks_s[vehicle][time_ns] = _sp3_record(
                        line, lines
                    )
            except MALFORMED:
                lines.skip("a damaged orbit record")
        if not any(positions_m.values()):
            raise lines.refusal("it holds no positions of navigation satellites")
    return _tracks(positions_m), _tracks(clocks_s)


def _sp3_record(line: str, lines: Lines) -> tuple[tuple[float, ...], float]:
    fields = [line[start : start + 14] for start in (4, 18, 32, 46)]
    if line[11:40:14] != "..." and len(words := line[4:].split()) >= 4:
        fields = words[:4]
        lines.interpret()
    position_km = [read_number(field, 1e6) for field in fields[:3]]
    try:
        clock_us = read_number(fields[3], 1e7) if fields[3].strip() else _NO_CLOCK_US
    except ValueError:
        lines.skip("a damaged clock")
        clock_us = _NO_CLOCK_US
    manoeuvred, clock_jumped = line[78:79] == "M", line[74:75] == "E"
    absent = manoeuvred or math.hypot(*position_km) < _LOWEST_ORBIT_KM
    return (
        _NO_POSITION if absent else tuple(1000 * km for km in position_km),
        math.nan if clock_jumped or abs(clock_us) >= _NO_CLOCK_US else clock_us * 1e-6,
    )


def read_clocks(path: Path | str) -> Tracks:
    """Return the satellite clocks. Fields are split at blanks, as 3.04 moved the columns."""
    clocks_s: dict[int, dict[int, float]] = defaultdict(dict)
    with product_lines(path, "a clock RINEX file") as lines:
        first = lines.first()
        if "RINEX VERSION" not in first or not first[20:40].strip().upper().startswith("C"):
            raise lines.refusal("it does not begin as clock RINEX does")
        scale = ""
        for line in lines:
            if line.endswith("END OF HEADER"):
                break
            if line.endswith("TIME SYSTEM ID"):
                scale = line[:10]
        to_gps = time_scale(lines, scale)
        instant_ns = lru_cache(maxsize=1)(lambda *words: to_gps(calendar_ns(list(words))))
        vehicle_of = lru_cache(maxsize=1024)(satellite)
        lines.shortcut = partial(_take_aligned_clocks, clocks_s, instant_ns)
        for line in lines:
            if line.startswith("AS "):
                try:
                    words = line[6:].split()
                    if vehicle := vehicle_of(line[3:6]):
                        clocks_s[vehicle][instant_ns(*words[:6])] = read_number(words[7], 1.0)
                except MALFORMED:
                    lines.skip("a damaged clock record")
        if not any(clocks_s.values()):
            raise lines.refusal("it holds no satellite clocks")
    return _tracks(clocks_s)


def _take_aligned_clocks(
    clocks_s: dict[int, dict[int, float]], instant_ns: Callable[..., int], block: bytes
) -> bool:
    """Read a block at once, if all its satellites' records are sound and in the same columns."""
    records = [line for line in block.split(b"\n") if line[:3] == b"AS "]
    if not records or b"," in block or not block.isascii() or b"\0" in block:
        return False
    if (first := _CLOCK_RECORD.match(records[0])) is None:
        return False
    start, stop = first.span(2)
    columns = [("name", "S6"), ("instant", f"S{start - 6}"), ("clock", f"S{stop - start}")]
    table = np.array(records, f"S{stop + 1}").view([*columns, ("next", "S1")])
    names, name_of_row = np.unique(table["name"], return_inverse=True)
    is_new = np.append(True, table["instant"][1:] != table["instant"][:-1])
    instants = [each.decode().split() for each in table["instant"][is_new].tolist()]
    try:
        vehicles = [satellite(name[3:].decode()) for name in names.tolist()]
        time_ns = np.array([instant_ns(*words[:6]) for words in instants])[np.cumsum(is_new) - 1]
        clock_s = table["clock"].astype(float)
    except MALFORMED:
        return False
    stands_apart = (table["clock"].astype("S1") == b" ") & np.isin(table["next"], (b" ", b""))
    if {*map(len, instants)} != {7} or not (stands_apart & (np.abs(clock_s) < 1.0)).all():
        return False
    for number, vehicle in enumerate(vehicles):
        if vehicle:
            rows = name_of_row == number
            clocks_s[vehicle].update(
                zip(time_ns[rows].tolist(), clock_s[rows].tolist(), strict=True)
            )
    return True


def _tracks(values: Mapping[int, Mapping[int, float | tuple[float, ...]]]) -> Tracks:
    tracks = {}
    for vehicle, by_time in values.items():
        if times_ns := sorted(by_time):
            table = np.array([by_time[time_ns] for time_ns in times_ns]).reshape(len(times_ns), -1)
            tracks[vehicle] = SatelliteSamples(np.array(times_ns, dtype=np.int64), table)
    return tracks
