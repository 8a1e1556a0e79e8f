"""A solution file, whose format its name chooses."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from phasecal.errors import InputError
from phasecal.files.writing import atomic_output, check_output, direct_output, is_stream
from phasecal.formats.solutions.layouts import Csv, GeoJson, Nmea, Pos, SolutionLayout
from phasecal.formats.solutions.map_layouts import Gpx, Kml
from phasecal.formats.solutions.table import Cell, SolutionTable
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.solution import Solution

LAYOUTS: dict[str, type[SolutionLayout]] = {
    ".pos": Pos, ".nmea": Nmea, ".geojson": GeoJson, ".kml": Kml, ".gpx": Gpx,
}  # fmt: skip
# No program that expects one of these could open CSV under its name.
_UNWRITTEN = (".kmz", ".shp", ".gpkg", ".dxf", ".xlsx", ".xls", ".ods")


class SolutionWriter:
    """Writes one row for each solution. The file is opened at the first."""

    def __init__(
        self,
        layout: SolutionLayout,
        open_file: Callable[[], TextIO],
        base: Callable[[], BasePosition | None],
        live: bool,
        can_rewind: bool,
    ) -> None:
        self._layout, self._open_file, self._base = layout, open_file, base
        self._live, self._stays_whole = live, live and can_rewind
        self._file: TextIO | None = None
        self._stated_base: BasePosition | None = None

    def write(self, solution: Solution, own: Sequence[Cell] = ()) -> None:
        """`own` holds the cells of the job's own columns, which only CSV and GeoJSON have."""
        file, base = self._started(), self._base()
        if base is not None and base is not self._stated_base and base != self._stated_base:
            file.write(self._layout.new_base(base))
            self._stated_base = base
        file.write(self._layout.row(solution, own))
        if self._stays_whole and (closing := self._layout.closing(base)):
            # One write takes the row and the closing to the disk, and the next row overwrites the
            # closing. So the file is whole whenever the process dies.
            file.write(closing)
            file.flush()
            file.buffer.seek(-len(closing.encode()), os.SEEK_CUR)
        elif self._live:
            file.flush()

    def finish(self, failed: bool) -> None:
        if not failed or self._file is not None:
            self._started().write(self._layout.closing(self._stated_base))

    def _started(self) -> TextIO:
        if self._file is None:
            self._file, self._stated_base = self._open_file(), self._base()
            self._file.write(self._layout.opening(self._stated_base))
        return self._file


@contextmanager
def open_solution_writer(
    path: Path | str,
    table: SolutionTable | None = None,
    live: bool = False,
    base: Callable[[], BasePosition | None] = lambda: None,
) -> Iterator[SolutionWriter]:
    """Open a solution file; `-` is CSV on standard output.

    The file replaces an earlier one when the block ends without an error. A live file replaces
    it at the first row instead, and shows each row at once.
    """
    check_output(path)
    suffix = Path(path).suffix.lower()
    if suffix in _UNWRITTEN:
        raise InputError(f"{path}: {suffix} is not written; choose .csv, {', '.join(LAYOUTS)}")
    layout = LAYOUTS.get(suffix, Csv)(table or SolutionTable())
    with ExitStack() as stack:

        def open_file() -> TextIO:
            return stack.enter_context(direct_output(path) if live else atomic_output(path))

        writer = SolutionWriter(layout, open_file, base, live, can_rewind=not is_stream(path))
        try:
            yield writer
        except BaseException:
            writer.finish(failed=True)
            raise
        writer.finish(failed=False)
