"""Solutions as CSV, RTKLIB's .pos, NMEA or GeoJSON, chosen by the output's name."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasecal.files.writing import atomic_output, check_output, direct_output, spreadsheet_text
from phasecal.formats import nmea
from phasecal.formats.local_position import local_position
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_iso

Cell: TypeAlias = float | int | str | None

# Each column of the CSV, with the decimals of its numbers.
_COLUMNS = {
    "time": 0, "status": 0, "x_m": 4, "y_m": 4, "z_m": 4,
    "latitude_deg": 9, "longitude_deg": 9, "height_m": 4,
    "sigma_e_m": 4, "sigma_n_m": 4, "sigma_u_m": 4, "satellites": 0, "ratio": 2, "age_s": 3,
}  # fmt: skip
_EXTRA_DECIMALS = 4
_MAX_RATIO = 999.9  # the widest that a .pos column holds; beyond it a ratio says nothing more


class _Csv:
    closing = ""

    def __init__(self, extra_columns: Sequence[str]) -> None:
        self.decimals = _COLUMNS | dict.fromkeys(extra_columns, _EXTRA_DECIMALS)

    def opening(self) -> str:
        return ",".join(self.decimals) + "\n"

    def row(self, solution: Solution, extra: Sequence[Cell]) -> str:
        cells = self.cells(solution, extra)
        return ",".join(map(_csv_text, cells, self.decimals.values())) + "\n"

    def cells(self, solution: Solution, extra: Sequence[Cell]) -> list[Cell]:
        position: list[Cell] = [None] * 9
        if solution.xyz_m is not None and (place := local_position(solution)):
            geodetic = place.latitude_deg, place.longitude_deg, place.height_m
            position = [*solution.xyz_m.tolist(), *geodetic, *place.sigma_enu_m]
        quality = solution.satellites, min(solution.ratio, _MAX_RATIO), solution.age_s
        cells = [to_iso(solution.time_ns), solution.status, *position, *quality, *extra]
        return cells + [None] * (len(self.decimals) - len(cells))


class _GeoJson(_Csv):
    """A point for each epoch, with the CSV's columns as its properties."""

    closing = "\n]}\n"
    _separator = "\n"

    def opening(self) -> str:
        return '{"type": "FeatureCollection", "features": ['

    def row(self, solution: Solution, extra: Sequence[Cell]) -> str:
        values = map(_json_value, self.cells(solution, extra), self.decimals.values())
        properties = dict(zip(self.decimals, values, strict=True))
        point = [properties.pop(name) for name in ("longitude_deg", "latitude_deg", "height_m")]
        geometry = None if None in point else {"type": "Point", "coordinates": point}
        separator, self._separator = self._separator, ",\n"
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        return separator + json.dumps(feature)


class _Pos:
    """RTKLIB's layout, which has no row for an epoch without a solution."""

    closing = ""
    _QUALITY = ("fixed", "float", None, None, "single")

    def opening(self) -> str:
        return (
            "% program   : phasecal\n"
            "% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,5:single,ns=# of satellites)\n"
            "%  GPST                  latitude(deg) longitude(deg)  height(m)   Q  ns"
            "   sdn(m)   sde(m)   sdu(m)  sdne(m)  sdeu(m)  sdun(m) age(s)  ratio\n"
        )

    def row(self, solution: Solution, extra: Sequence[Cell]) -> str:
        place = local_position(solution)
        if place is None:
            return ""
        east_m, north_m, up_m = place.sigma_enu_m
        roots_m = [math.copysign(abs(term) ** 0.5, term) for term in place.covariance_en_eu_nu_m2]
        errors = " ".join(f"{value:8.4f}" for value in (north_m, east_m, up_m, *roots_m))
        return (
            f"{to_iso(solution.time_ns).replace('-', '/').replace('T', ' ')} "
            f"{place.latitude_deg:14.9f} {place.longitude_deg:14.9f} {place.height_m:10.4f} "
            f"{self._QUALITY.index(solution.status) + 1:3d} {solution.satellites:3d} {errors} "
            f"{solution.age_s or 0.0:6.2f} {min(solution.ratio, _MAX_RATIO):6.1f}\n"
        )


class _Nmea:
    closing = ""

    def opening(self) -> str:
        return ""

    def row(self, solution: Solution, extra: Sequence[Cell]) -> str:
        return nmea.sentences(solution).decode()


class SolutionWriter:
    """Writes one row for each solution. The file is opened at the first."""

    def __init__(
        self, layout: _Csv | _Pos | _Nmea, open_file: Callable[[], TextIO], live: bool
    ) -> None:
        self._layout = layout
        self._open_file = open_file
        self._live = live
        self._file: TextIO | None = None

    def write(self, solution: Solution, extra: Sequence[Cell] = ()) -> None:
        """`extra` holds the values of the extra columns, which only CSV and GeoJSON have."""
        file = self._started()
        file.write(self._layout.row(solution, extra))
        if self._live:
            file.flush()

    def finish(self, failed: bool) -> None:
        if not failed or self._file is not None:
            self._started().write(self._layout.closing)

    def _started(self) -> TextIO:
        if self._file is None:
            self._file = self._open_file()
            self._file.write(self._layout.opening())
        return self._file


@contextmanager
def open_solution_writer(
    path: Path | str | None,
    inputs: Iterable[Path | str] = (),
    extra_columns: Sequence[str] = (),
    live: bool = False,
) -> Iterator[SolutionWriter]:
    """Open a solution file; None is CSV on standard output.

    The file replaces an earlier one when the block ends without an error. A live file replaces
    it at the first row instead, and shows each row at once.
    """
    target = "-" if path is None else path
    check_output(target, inputs)
    layouts: dict[str, _Csv | _Pos | _Nmea] = {
        ".pos": _Pos(),
        ".nmea": _Nmea(),
        ".geojson": _GeoJson(extra_columns),
    }
    layout = layouts.get(Path(target).suffix.lower(), _Csv(extra_columns))
    with ExitStack() as stack:

        def open_file() -> TextIO:
            return stack.enter_context(direct_output(target) if live else atomic_output(target))

        writer = SolutionWriter(layout, open_file, live)
        try:
            yield writer
        except BaseException:
            writer.finish(failed=True)
            raise
        writer.finish(failed=False)


def solution_columns(
    rows: Iterable[tuple[Solution, Sequence[Cell]]], extra_columns: Sequence[str] = ()
) -> dict[str, NDArray[Any]]:
    """Return the CSV's columns unrounded. An empty cell is NaN, or empty text in a text column."""
    layout = _Csv(extra_columns)
    table = [layout.cells(solution, extra) for solution, extra in rows]
    columns = {name: _array([row[i] for row in table]) for i, name in enumerate(layout.decimals)}
    return columns | {"time": columns["time"].astype("datetime64[ns]")}


def _array(cells: list[Cell]) -> NDArray[Any]:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([cell or "" for cell in cells])
    return np.array([math.nan if cell is None else cell for cell in cells])


def _csv_text(cell: Cell, decimals: int) -> str:
    if isinstance(cell, float):
        return f"{cell:z.{decimals}f}" if math.isfinite(cell) else ""
    if isinstance(cell, str):
        text = spreadsheet_text(cell)
        return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text
    return "" if cell is None else str(cell)


def _json_value(cell: Cell, decimals: int) -> Cell:
    if isinstance(cell, float):
        return round(cell, decimals) if math.isfinite(cell) else None
    return cell if cell is None or isinstance(cell, str) else int(cell)
