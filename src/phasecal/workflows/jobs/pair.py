"""What every job with a rover and a base takes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import Argument, File, Files, Numbers, Option, Position
from phasecal.workflows.jobs.sources import SOURCE_FORMS, SourceArguments

if TYPE_CHECKING:
    from phasecal.biascal.records.calibration import Calibration
    from phasecal.rtk.options import NoiseModel

Noise = Annotated["File | NoiseModel | None", Option("FILE", "Weights from `phasecal noise`.")]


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


@dataclass(frozen=True)
class PairJob(PairArguments):
    rover: Annotated[File, Argument("ROVER", f"The rover: {SOURCE_FORMS}.")]
    base: Annotated[File, Argument("BASE", "The base, in any of the same forms.")]
