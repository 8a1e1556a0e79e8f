"""A job's `--crs` and `--geoid`, opened."""

from collections.abc import Sequence

from phasecal.formats.solutions.table import SolutionTable
from phasecal.gnss.maps.grids import GeoidGrid, Projection
from phasecal.workflows.jobs.grids import GridArguments


def table_of(job: GridArguments, own_columns: Sequence[str] = ()) -> SolutionTable:
    projection = None if job.crs is None else Projection(job.crs)
    return SolutionTable(
        own_columns, projection, None if job.geoid is None else GeoidGrid(job.geoid)
    )
