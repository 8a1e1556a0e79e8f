"""What `batch` takes: the options of each command that it can run."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeAlias

from phasecal.errors import InputError
from phasecal.workflows.jobs.baseline import BaselineArguments, BaselineJob
from phasecal.workflows.jobs.calibrate import CalibrateJob, MethodArguments
from phasecal.workflows.jobs.declaring import Option, option_name
from phasecal.workflows.jobs.pair import StationArguments
from phasecal.workflows.jobs.solve import SolveArguments, SolveJob

Job: TypeAlias = CalibrateJob | SolveJob | BaselineJob

JOBS: dict[str, type[Job]] = {"calibrate": CalibrateJob, "solve": SolveJob, "baseline": BaselineJob}


@dataclass(frozen=True, kw_only=True)
class BatchArguments(MethodArguments, SolveArguments, BaselineArguments, StationArguments):
    command: Annotated[
        Literal["calibrate", "solve", "baseline"], Option(None, "What to do with each row.")
    ] = "calibrate"

    def chosen(self) -> dict[str, Any]:
        """Return the options that were given, and refuse one that belongs to another command."""
        known = {field.name for field in fields(JOBS[self.command])}
        given = {
            f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default
        }
        given.pop("command", None)
        for name in given.keys() - known:
            raise InputError(f"{option_name(name)} does not apply to --command {self.command}")
        return given
