"""The columns of a solution, which CSV, GeoJSON and the Python API share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasecal.formats.solutions.local_position import LocalPosition, local_position
from phasecal.gnss.maps.geoid import geoid_height_m
from phasecal.gnss.maps.grids import GeoidGrid, Projection
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_iso

Cell: TypeAlias = float | int | str | None
Row: TypeAlias = tuple[Solution, Sequence[Cell]]  # with the cells of a job's own columns

MAX_RATIO = 999.9  # the widest that a .pos column holds; beyond it a ratio says nothing more

# Each column, with the decimals of its numbers.
_COLUMNS = {
    "time": 0, "status": 0, "x_m": 4, "y_m": 4, "z_m": 4,
    "latitude_deg": 9, "longitude_deg": 9, "height_m": 4,
    "sigma_e_m": 4, "sigma_n_m": 4, "sigma_u_m": 4, "satellites": 0, "ratio": 2, "age_s": 3,
}  # fmt: skip
_LATER_DECIMALS = 4


class SolutionTable:
    """The usual columns, a job's own, the velocity, and then those of a projection and a geoid."""

    def __init__(
        self,
        own_columns: Sequence[str] = (),
        projection: Projection | None = None,
        geoid: GeoidGrid | None = None,
    ) -> None:
        self.projection, self.geoid, self._own_count = projection, geoid, len(own_columns)
        self.grid_columns = ["easting_m", "northing_m"] if projection else []
        self.grid_columns += ["orthometric_height_m"] if geoid else []
        later = *own_columns, "ve_mps", "vn_mps", "vu_mps", *self.grid_columns
        self.decimals = _COLUMNS | dict.fromkeys(later, _LATER_DECIMALS)

    def cells(self, solution: Solution, own: Sequence[Cell] = ()) -> list[Cell]:
        position: list[Cell] = [None] * 9
        later: list[Cell] = [None] * (3 + len(self.grid_columns))
        if solution.xyz_m is not None and (place := local_position(solution)):
            geodetic = place.latitude_deg, place.longitude_deg, place.height_m
            position = [*solution.xyz_m.tolist(), *geodetic, *place.sigma_enu_m]
            later = [*(place.velocity_enu_mps or later[:3]), *self.grid_cells(*geodetic)]
        return [
            *(to_iso(solution.gps_time_ns), solution.status, *position),
            *(solution.satellites, min(solution.ratio, MAX_RATIO), solution.age_s),
            *(own or [None] * self._own_count),
            *later,
        ]

    def grid_cells(
        self, latitude_deg: float, longitude_deg: float, height_m: float
    ) -> list[float | None]:
        """Return the cells under `grid_columns`."""
        cells: list[float | None] = []
        if self.projection:
            projected_m = self.projection.project_m(latitude_deg, longitude_deg)
            cells += [value if math.isfinite(value) else None for value in projected_m]
        if self.geoid:
            geoid_m = self.geoid.height_m(latitude_deg, longitude_deg)
            cells.append(None if geoid_m is None else height_m - geoid_m)
        return cells

    def separation_m(self, place: LocalPosition) -> float:
        """Return the geoid's height for formats that need one: the given grid's, or EGM96's."""
        angles = place.latitude_deg, place.longitude_deg
        given_m = self.geoid.height_m(*angles) if self.geoid else None
        return geoid_height_m(*angles) if given_m is None else given_m

    def columns(self, rows: Iterable[Row]) -> dict[str, NDArray[Any]]:
        """Return each column unrounded. An empty cell is NaN, or empty text in a text column."""
        table = [self.cells(*row) for row in rows]
        columns = {name: _array([row[i] for row in table]) for i, name in enumerate(self.decimals)}
        return columns | {"time": columns["time"].astype("datetime64[ns]")}


def _array(cells: list[Cell]) -> NDArray[Any]:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([cell or "" for cell in cells])
    return np.array([math.nan if cell is None else cell for cell in cells])
