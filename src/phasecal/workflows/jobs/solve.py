"""What `solve` takes."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import File, Files, Option
from phasecal.workflows.jobs.grids import GridArguments
from phasecal.workflows.jobs.pair import Noise, PairJob
from phasecal.workflows.jobs.sources import SolutionOutput


@dataclass(frozen=True, kw_only=True)
class SolveArguments(GridArguments):
    """What `solve` shares with a batch of its runs."""

    mode: Annotated[
        Literal["kinematic", "static", "single-epoch"], Option(None, "How the rover may move.")
    ] = "kinematic"
    direction: Annotated[
        Literal["forward", "both"],
        Option(None, "`both` solves files backwards too, and combines the two solutions."),
    ] = "forward"
    no_calibration: Annotated[
        bool, Option(None, "Leave GLONASS float; fix nothing across systems.")
    ] = False
    intra_system: Annotated[bool, Option(None, "Fix GLONASS, but nothing across systems.")] = False
    noise: Noise = None


@dataclass(frozen=True, kw_only=True)
class SolveJob(SolveArguments, PairJob):
    gives_positions: ClassVar[bool] = True

    output: SolutionOutput = None
    events: Annotated[
        File | None,
        Option("OUT.csv", "Also write a position for each event mark, in any format of -o."),
    ] = None
    marks: Annotated[
        File | None,
        Option(
            "FILE",
            "A DJI .MRK file, whose photos and lever arms replace the rover's event marks. "
            "Default: the flight's own, if it lies beside the rover's file.",
        ),
    ] = None
    nmea: Annotated[
        Files,
        Option(
            "TARGET",
            "Also send NMEA to a file, serial://PORT[:BAUD], or the clients of "
            "tcp://[HOST]:PORT (loopback without a host).",
            repeatable=True,
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.no_calibration and self.calibration is not None:
            raise InputError("--calibration and --no-calibration contradict each other; give one")
