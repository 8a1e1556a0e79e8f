"""What `convert` takes."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Annotated

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import File, Option
from phasecal.workflows.jobs.sources import SourceJob

if TYPE_CHECKING:
    from phasecal.biascal.records.calibration import Calibration


@dataclass(frozen=True)
class ConvertJob(SourceJob):
    output: Annotated[File | None, Option("OUT.obs", "The observations; - is standard output.")] = (
        None
    )
    _: KW_ONLY
    nav_out: Annotated[
        File | None, Option("OUT.nav", "The ephemerides of the source and of --nav.")
    ] = None
    calibration: Annotated[
        "File | Calibration | None",
        Option("FILE", "Remove this calibration from a rover's phases."),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output is None and (self.nav_out is None or self.calibration is not None):
            raise InputError("convert needs a file to write; pass -o OUT.obs")
