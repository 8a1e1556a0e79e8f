"""What the jobs that give coordinates take to put them on a map."""

from dataclasses import dataclass
from typing import Annotated

from phasecal.workflows.jobs.declaring import Declared, File, Option


@dataclass(frozen=True, kw_only=True)
class GridArguments(Declared):
    crs: Annotated[
        str | int | None,
        Option("EPSG:N", "Add easting and northing in this projection. No datum is shifted."),
    ] = None
    geoid: Annotated[
        File | None, Option("FILE", "Add orthometric heights from this GTX or GeoTIFF grid.")
    ] = None
