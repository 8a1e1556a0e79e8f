"""Solutions as the text of CSV, GeoJSON, RTKLIB's .pos and NMEA."""

import json
import math
from collections.abc import Sequence

from phasecal.files.writing import spreadsheet_text
from phasecal.formats.solutions import nmea
from phasecal.formats.solutions.local_position import local_position
from phasecal.formats.solutions.table import MAX_RATIO, Cell, SolutionTable
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_iso


class SolutionLayout:
    """A file is the opening, a row for each solution, and the closing.

    `base` is None for one receiver, and while a live base has not yet said where it is.
    """

    def __init__(self, table: SolutionTable) -> None:
        self.table = table

    def opening(self, base: BasePosition | None) -> str:
        return ""

    def new_base(self, base: BasePosition) -> str:
        """Return what goes between the rows when the base's position is not the opening's."""
        return ""

    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        raise NotImplementedError

    def closing(self, base: BasePosition | None) -> str:
        return ""


class Csv(SolutionLayout):
    def __init__(self, table: SolutionTable) -> None:
        super().__init__(table)
        self._templates: dict[tuple[type, ...], str] = {}  # by the types of a row's cells

    def opening(self, base: BasePosition | None) -> str:
        return ",".join(self.table.decimals) + "\n"

    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        cells = self.table.cells(
            solution, [_csv_quoted(c) if isinstance(c, str) else c for c in own]
        )
        kinds, decimals = tuple(map(type, cells)), self.table.decimals.values()
        if kinds not in self._templates:
            self._templates[kinds] = ",".join(map(_csv_field, kinds, decimals)) + "\n"
        # One call formats a row in a third of the time, but cannot leave out a NaN.
        text = self._templates[kinds].format(*cells)
        if "nan" in text or "inf" in text:
            return ",".join(map(_csv_text, cells, decimals)) + "\n"
        return text


class GeoJson(SolutionLayout):
    """A point for each epoch, with the CSV's columns as its properties."""

    _separator = "\n"

    def opening(self, base: BasePosition | None) -> str:
        return '{"type": "FeatureCollection", "features": ['

    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        decimals = self.table.decimals
        values = map(_json_value, self.table.cells(solution, own), decimals.values())
        properties = dict(zip(decimals, values, strict=True))
        point = [properties.pop(name) for name in ("longitude_deg", "latitude_deg", "height_m")]
        geometry = None if None in point else {"type": "Point", "coordinates": point}
        separator, self._separator = self._separator, ",\n"
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        return separator + json.dumps(feature)

    def closing(self, base: BasePosition | None) -> str:
        members = json.dumps(base.members() if base else {})[1:]
        return f"\n]{', ' if base else ''}{members}\n"


class Pos(SolutionLayout):
    """RTKLIB's layout, which has no row for an epoch without a solution."""

    _QUALITY = ("fixed", "float", None, None, "single")

    def opening(self, base: BasePosition | None) -> str:
        return (
            f"% program   : phasecal\n{self.new_base(base) if base else ''}"
            "% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,5:single,ns=# of satellites)\n"
            "%  GPST                  latitude(deg) longitude(deg)  height(m)   Q  ns"
            "   sdn(m)   sde(m)   sdu(m)  sdne(m)  sdeu(m)  sdun(m) age(s)  ratio\n"
        )

    def new_base(self, base: BasePosition) -> str:
        place = "{:13.9f} {:14.9f} {:10.4f}".format(*base.llh)
        return f"% ref pos   :{place}\n% ref origin: {base.origin_text}\n"

    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        place = local_position(solution)
        if place is None:
            return ""
        east_m, north_m, up_m = place.sigma_enu_m
        roots_m = [math.copysign(abs(term) ** 0.5, term) for term in place.covariance_en_eu_nu_m2]
        errors = " ".join(f"{value:8.4f}" for value in (north_m, east_m, up_m, *roots_m))
        return (
            f"{to_iso(solution.gps_time_ns).replace('-', '/').replace('T', ' ')} "
            f"{place.latitude_deg:14.9f} {place.longitude_deg:14.9f} {place.height_m:10.4f} "
            f"{self._QUALITY.index(solution.status) + 1:3d} {solution.satellites:3d} {errors} "
            f"{solution.age_s or 0.0:6.2f} {min(solution.ratio, MAX_RATIO):6.1f}\n"
        )


class Nmea(SolutionLayout):
    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        return nmea.sentences(solution, self.table.separation_m).decode()


def _csv_field(kind: type, decimals: int) -> str:
    if issubclass(kind, float):
        return f"{{:z.{decimals}f}}"
    return "{!s:.0}" if kind is type(None) else "{}"


def _csv_quoted(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def _csv_text(cell: Cell, decimals: int) -> str:
    if isinstance(cell, float):
        return f"{cell:z.{decimals}f}" if math.isfinite(cell) else ""
    return "" if cell is None else str(cell)


def _json_value(cell: Cell, decimals: int) -> Cell:
    if isinstance(cell, float):
        return round(cell, decimals) if math.isfinite(cell) else None
    return cell if cell is None or isinstance(cell, str) else int(cell)
