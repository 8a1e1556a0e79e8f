"""What `check` takes."""

from dataclasses import dataclass
from typing import Annotated, Literal

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import Argument, File, Option
from phasecal.workflows.jobs.pair import StationArguments
from phasecal.workflows.jobs.sources import SOURCE_FORMS


@dataclass(frozen=True, kw_only=True)
class CheckArguments(StationArguments):
    require: Annotated[File | None, Option("FILE", "The requirements, as TOML.")] = None
    junit: Annotated[File | None, Option("OUT.xml", "Also write the result as JUnit XML.")] = None
    mode: Annotated[
        Literal["kinematic", "static", "single-epoch"], Option(None, "How the rover may move.")
    ] = "kinematic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.require is None:
            raise InputError("--require is missing; name a file of requirements")


@dataclass(frozen=True)
class CheckJob(CheckArguments):
    rover: Annotated[File, Argument("ROVER", f"The receiver under test: {SOURCE_FORMS}.")]
    base: Annotated[File | None, Argument("[BASE]", "A base, for fixes and biases.")] = None
