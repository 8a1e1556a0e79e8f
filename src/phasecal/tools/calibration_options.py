"""The options that `calibrate` and `batch` share."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

import typer

from phasecal.errors import InputError
from phasecal.tools.options import RoverXyz


class Likelihood(StrEnum):
    distance = "distance"
    ratio = "ratio"


@dataclass(frozen=True, kw_only=True)
class MethodArguments:
    """How the biases are measured, as typed."""

    rover_xyz: RoverXyz = None
    kinematic: Annotated[
        bool,
        typer.Option("--kinematic", help="Never assume that the rover stands still."),
    ] = False
    likelihood: Annotated[
        Likelihood, typer.Option(help="What weighs the particles. `ratio` is Tian's (2016).")
    ] = Likelihood.distance
    particles: Annotated[
        int, typer.Option(metavar="N", min=20, max=100_000, help="Particles of the filter.")
    ] = 200
    cross_frequency: Annotated[
        bool,
        typer.Option(
            "--cross-frequency", help="Also measure F-ISBs between frequencies, such as R1-G1."
        ),
    ] = False

    def __post_init__(self) -> None:
        if self.kinematic and self.rover_xyz is not None:
            raise InputError("--rover-xyz holds the rover still and --kinematic frees it; give one")

    def engine_options(self) -> dict[str, Any]:
        from phasecal.tools.markers import read_marker

        known = None if self.rover_xyz is None else read_marker("--rover-xyz", self.rover_xyz)
        return {
            "mode": "kinematic" if self.kinematic else "static",
            "rover_xyz_m": known,
            "likelihood": self.likelihood.value,
            "particles": self.particles,
            "cross_frequency": self.cross_frequency,
        }
