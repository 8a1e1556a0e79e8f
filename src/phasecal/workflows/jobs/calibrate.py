"""What `calibrate` takes."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import Declared, Option, Position
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.jobs.sources import JsonOutput

LIVE_PRECISION_MM = 1.0
LIVE_PATIENCE_MINUTES = 30.0


@dataclass(frozen=True, kw_only=True)
class MethodArguments(Declared):
    """How the biases are measured."""

    rover_xyz: Annotated[
        Position | None, Option("X,Y,Z", "The rover marker, where it is known (ECEF m).")
    ] = None
    kinematic: Annotated[bool, Option(None, "Never assume that the rover stands still.")] = False
    method: Annotated[
        Literal["default", "tian"], Option(None, "`tian` is the particle filter of Tian (2016).")
    ] = "default"
    likelihood: Annotated[
        Literal["distance", "ratio"],
        Option(None, "`ratio` is another spelling of --method tian."),
    ] = "distance"
    particles: Annotated[int, Option("N", "Particles of the filter.", within=(20, 100_000))] = 200
    cross_frequency: Annotated[
        bool, Option(None, "Also measure F-ISBs between frequencies, such as R1-G1.")
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kinematic and self.rover_xyz is not None:
            raise InputError("--rover-xyz holds the rover still and --kinematic frees it; give one")

    def engine_options(self) -> dict[str, Any]:
        """Return the fields of EngineOptions that these choose, but for the rover's position."""
        return {
            "mode": "kinematic" if self.kinematic else "static",
            "likelihood": "ratio" if self.method == "tian" else self.likelihood,
            "particles": self.particles,
            "cross_frequency": self.cross_frequency,
        }


@dataclass(frozen=True, kw_only=True)
class CalibrateJob(MethodArguments, PairJob):
    output: JsonOutput = None
    precision: Annotated[
        float | None,
        Option(
            "MM",
            "Stop at this sigma in mm/channel, and 0.02 cycle times this for F-ISBs. "
            f"Default: {LIVE_PRECISION_MM:g} when live; files are read to their end.",
        ),
    ] = None
    patience: Annotated[
        float | None,
        Option(
            "MINUTES",
            "Stop after this much data, with whatever has converged. "
            f"Default: {LIVE_PATIENCE_MINUTES:g} when live.",
        ),
    ] = None
    no_store: Annotated[
        bool, Option(None, "Do not add the result to the store.", command_default=False)
    ] = True
