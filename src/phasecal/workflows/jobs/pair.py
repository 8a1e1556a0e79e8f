"""What every job with a rover and a base takes."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, ClassVar

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import Argument, File, Files, Numbers, Option, Position
from phasecal.workflows.jobs.sources import SOURCE_FORMS, AntennaHeight, SourceArguments

if TYPE_CHECKING:
    from phasecal.biascal.records.calibration import Calibration
    from phasecal.rtk.options import NoiseModel

Noise = Annotated["File | NoiseModel | None", Option("FILE", "Weights from `phasecal noise`.")]
_AntennaType = Annotated[
    str | None,
    Option("TYPE", "As --antex names it, or NONE for the phase centre. Default: as declared."),
]


@dataclass(frozen=True, kw_only=True)
class PairArguments(SourceArguments):
    base_xyz: Annotated[
        Position | None,
        Option(
            "X,Y,Z",
            "The base marker (ECEF m), or a result file of `phasecal ppp`. "
            "Default: what the base declares.",
        ),
    ] = None
    base_llh: Annotated[
        Numbers | None, Option("LAT,LON,H", "The base marker: degrees and ellipsoidal metres.")
    ] = None
    calibration: Annotated[
        "File | Calibration | None", Option("FILE", "Start from this saved calibration.")
    ] = None
    no_prior: Annotated[
        bool, Option(None, "Ignore declared biases, vendor tables and the store.")
    ] = False
    sp3: Annotated[
        Files, Option("FILE", "Precise orbits, in place of broadcast ones.", repeatable=True)
    ] = None
    antex: Annotated[Files, Option("FILE", "Antenna calibrations.", repeatable=True)] = None
    max_age: Annotated[
        float, Option("SECONDS", "The oldest base epoch to use.", within=(0, 3600))
    ] = 30.0
    seed: Annotated[int, Option("N", "Random seed.")] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base_xyz is not None and self.base_llh is not None:
            raise InputError("--base-xyz and --base-llh both place the base; give only one")
        if self.seed < 0:
            raise InputError(f"--seed: {self.seed} is negative; give 0 or more")


@dataclass(frozen=True, kw_only=True)
class StationArguments(PairArguments):
    """Adds what replaces the stations' own declarations."""

    base_average: Annotated[
        float | None,
        Option(
            "SECONDS",
            "Place the base at the mean of its own point fixes over this time; good to metres.",
            within=(1, 604_800),
        ),
    ] = None
    rover_antenna_height: AntennaHeight = None
    base_antenna_height: AntennaHeight = None
    rover_antenna: _AntennaType = None
    base_antenna: _AntennaType = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base_average is not None and not (self.base_xyz is self.base_llh is None):
            given = "--base-xyz" if self.base_llh is None else "--base-llh"
            raise InputError(f"--base-average and {given} both place the base; give only one")

    def as_pair(self, rover: File, base: File) -> "PairJob":
        """Return the pair's part of a job in which one of the two is optional."""
        shared = {field.name: getattr(self, field.name) for field in fields(StationArguments)}
        return PairJob(rover, base, **shared)


@dataclass(frozen=True)
class PairJob(StationArguments):
    gives_positions: ClassVar[bool] = False  # then a rough base earns a warning

    rover: Annotated[File, Argument("ROVER", f"The rover: {SOURCE_FORMS}.")]
    base: Annotated[File, Argument("BASE", "The base, in any of the same forms.")]
