"""Positions as text."""

from collections.abc import Iterator

from phasecal.arrays import Vector
from phasecal.formats.solutions.table import SolutionTable
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.frames import to_degrees
from phasecal.tools.text.tables import printable


def position_text(xyz_m: Vector) -> str:
    return "latitude {:.8f}, longitude {:.8f}, height {:.3f} m".format(*to_degrees(xyz_m))


def base_text(base: BasePosition | None) -> str:
    return "Base: no position" if base is None else str(base)


def grid_lines(grids: SolutionTable, xyz_m: Vector | None) -> Iterator[str]:
    """Yield a position in the job's projection and above its geoid, and what that assumes."""
    if xyz_m is None:
        return
    cells = ["-" if m is None else f"{m:.3f} m" for m in grids.grid_cells(*to_degrees(xyz_m))]
    if grids.projection:
        yield f"Easting {cells[0]}, northing {cells[1]}. {datum_text(grids)}"
    if grids.geoid:
        yield f"Orthometric height {cells[-1]}, above {printable(grids.geoid.name)}"


def datum_text(grids: SolutionTable) -> str:
    if grids.projection is None:
        return ""
    return printable(
        f"The projection is {grids.projection.name}. No datum is shifted: the coordinates are "
        f"taken to be in {grids.projection.datum} as they stand."
    )
