"""Troposphere inputs: RINEX met, SINEX troposphere, the GPT2 grid and the GMF table."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from phasecal.errors import InputError
from phasecal.files.numbers import read_number
from phasecal.files.text import read_table
from phasecal.formats.products.lines import (
    MALFORMED,
    Lines,
    calendar_ns,
    product_lines,
    series,
    sinex_ns,
    time_scale,
)
from phasecal.gnss.corrections.troposphere import (
    GMF_DEGREE,
    GPT2_COLUMNS,
    Gmf,
    Gpt2,
    MeasuredWeather,
    ZenithDelays,
)
from phasecal.gnss.frames import to_geodetic

# Values outside these ranges, such as -999.9, stand for no measurement.
_PLAUSIBLE = {"PR": (300.0, 1100.0), "TD": (-90.0, 65.0), "HR": (0.0, 105.0)}
_GMF_COLUMNS = [
    f"{term}{part}_{kind}" for part in "hw" for kind in ("mean", "amp") for term in "ab"
]
_UNSTATED_SIGMA_M = 0.01


def read_met(path: Path | str) -> MeasuredWeather:
    values: dict[str, dict[int, float]] = defaultdict(dict)
    with product_lines(path, "a RINEX meteorological file") as lines:
        types, barometer_height_m = _met_header(lines)
        for line in lines:
            start = 20 if line[1:5].isdigit() else 18  # version 3.05 has four-digit years
            parts = [line[start:], *(lines.first()[4:] for _ in range(8, len(types), 10))]
            text = parts[0].ljust(56)[:56] + "".join(part.ljust(70)[:70] for part in parts[1:])
            date, fields = (
                line[:start].split(),
                [text[at : at + 7] for at in range(0, len(text), 7)],
            )
            words = " ".join([line, *parts[1:]]).split()
            if len(words) == 6 + len(types) and words[6:] != " ".join(fields).split():
                date, fields = words[:6], words[6:]
                lines.interpret()
            try:
                time_ns = calendar_ns(date)
            except MALFORMED:
                lines.skip("a damaged weather record")
                continue
            for name, field in zip(types, fields, strict=False):
                try:
                    if name in _PLAUSIBLE and field.strip():
                        low, high = _PLAUSIBLE[name]
                        if low <= (value := float(field)) <= high:
                            values[name][time_ns] = value
                except ValueError:
                    lines.skip("a damaged weather value")
        if not values["PR"]:
            raise lines.refusal("it holds no air pressure")
    pressure, temperature, humidity = (series(values[name]) for name in _PLAUSIBLE)
    return MeasuredWeather(pressure, temperature, humidity, barometer_height_m)


def _met_header(lines: Lines) -> tuple[list[str], float | None]:
    first = lines.first()
    if "RINEX VERSION" not in first or first[20:21] != "M":
        raise lines.refusal("it does not begin as RINEX met does")
    types, height_m = list[str](), None
    for line in lines:
        if line[60:] == "END OF HEADER":
            break
        if line[60:] == "# / TYPES OF OBSERV" and len(types) < 100:
            types += line[6:60].split()
        elif line[57:] == "PR SENSOR POS XYZ/H":
            *xyz_m, height_m = (
                read_number(line[k : k + 14].strip() or "0", 1e7) for k in (0, 14, 28, 42)
            )
            if not height_m and any(xyz_m):
                height_m = to_geodetic(np.array(xyz_m))[2]
    return types, height_m if height_m and abs(height_m) < 10_000 else None


def read_zenith_delays(path: Path | str) -> dict[str, ZenithDelays]:
    """Return the total zenith delays of SINEX_TRO 0.01 to 2.00, by station name."""
    totals_m: dict[str, dict[int, float]] = defaultdict(dict)
    sigmas_m: dict[str, dict[int, float]] = defaultdict(dict)
    with product_lines(path, "a SINEX troposphere file") as lines:
        names, units, scale = _troposphere_header(lines)
        to_gps, column = time_scale(lines, scale), names.index("TROTOT")
        per_m = [units[k] if k < len(units) else 1000.0 for k in (column, column + 1)]
        has_sigma = names[column + 1 : column + 2] in (["STDDEV"], ["STDEV"])
        for line in lines:
            if line.startswith("-TROP/SOLUTION"):
                break
            if line.lstrip()[0] == "*":
                continue
            try:
                station, epoch, *fields = line.split()
                time_ns, total_m = to_gps(sinex_ns(epoch)), float(fields[column]) / per_m[0]
                sigma_m = float(fields[column + 1]) / per_m[1] if has_sigma else _UNSTATED_SIGMA_M
                if not (0 < total_m < 3.5 and 0 <= sigma_m < 10):
                    raise ValueError(line)
                totals_m[station][time_ns], sigmas_m[station][time_ns] = total_m, sigma_m
            except MALFORMED:
                lines.skip("a damaged zenith delay")
        if not totals_m:
            raise lines.refusal("it holds no zenith delays")
    return {name: ZenithDelays(series(totals_m[name]), series(sigmas_m[name])) for name in totals_m}


def _troposphere_header(lines: Lines) -> tuple[list[str], list[float], str]:
    """Return the names of the solution's columns, their units per metre and the time system."""
    if not lines.first().startswith("%=TRO"):
        raise lines.refusal("it does not begin as SINEX troposphere does")
    names, units, scale = list[str](), list[float](), ""
    for line in lines:
        words = line.split()
        if words[0] == "+TROP/SOLUTION":
            break
        if words[0].startswith("SOLUTION_FIELDS"):
            names += words[1:]
        elif words[0] == "TROPO" and words[2:3] == ["NAMES"]:
            names += words[3:]
        elif words[0] == "TROPO" and words[2:3] == ["UNITS"]:
            units += [read_number(word, 1e10) or 1.0 for word in words[3:]]
        elif words[:2] == ["TIME", "SYSTEM"]:
            scale = "".join(words[2:])
    if names and "TROTOT" not in names:
        raise lines.refusal("it has no total zenith delay (TROTOT)")
    return names or ["TROTOT", "STDDEV"], units, scale


def read_gpt2(path: Path | str) -> Gpt2:
    """Read gpt2_5.grd. The finer grids and further columns of GPT2w and GPT3 are accepted."""
    with product_lines(path, "the GPT2 grid, gpt2_5.grd") as lines:
        table = np.array([
            [read_number(word, 2e5) for word in line.split()[: GPT2_COLUMNS + 2]]
            for line in lines
            if not line.startswith("%")
        ])  # fmt: skip
        rows = round((len(table) / 2) ** 0.5)
        if rows < 2 or table.shape != (2 * rows**2, GPT2_COLUMNS + 2):
            raise lines.refusal("it is no whole grid of the earth")
        grid = table.reshape(rows, 2 * rows, -1)
        centres_deg = (np.arange(2 * rows) + 0.5) * 180 / rows
        in_order = np.allclose(grid[:, :, 0].T, 90 - centres_deg[:rows])
        if not (in_order and np.allclose(grid[:, :, 1] % 360, centres_deg)):
            raise lines.refusal("its cells are not in the order of GPT2")
        # The mean pressure (Pa), temperature (K) and humidity (g/kg), each above its seasons.
        for first, least in ((2, 30_000), (7, 150), (12, -10)):
            if (
                table[:, first] - np.abs(table[:, first + 1 : first + 5]).sum(axis=1) < least
            ).any():
                raise lines.refusal("it holds impossible weather")
    return Gpt2(grid[:, :, 2:])


def read_gmf(path: Path | str) -> Gmf:
    table = np.zeros((GMF_DEGREE + 1, GMF_DEGREE + 1, len(_GMF_COLUMNS)))
    wanted = {(n, m) for n in range(GMF_DEGREE + 1) for m in range(n + 1)}
    for row in read_table(path, ["n", "m", *_GMF_COLUMNS]):
        try:
            term = int(row["n"]), int(row["m"])
            wanted.remove(term)
            table[term] = [read_number(row[name], 1e3) for name in _GMF_COLUMNS]
        except (ValueError, KeyError):
            raise InputError(
                f"{path}: the row with n={row['n'][:9]!r} and m={row['m'][:9]!r} is damaged or "
                f"repeated; give each degree and order up to {GMF_DEGREE} once"
            ) from None
    if wanted:
        raise InputError(f"{path}: it lacks the term (n, m) = {min(wanted)}; give the whole table")
    return Gmf(table)
