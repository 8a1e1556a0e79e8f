"""What `ppp` and `velocity` take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import File, Files, Numbers, Option, Position, listed
from phasecal.workflows.jobs.grids import GridArguments
from phasecal.workflows.jobs.sources import AntennaHeight, SolutionOutput, SourceJob

PRODUCT_LISTS = ("sp3", "clk", "antex", "bias", "erp", "blq", "met", "tro")


def _files(text: str) -> Option:
    return Option("FILE", text, repeatable=True)


@dataclass(frozen=True, kw_only=True)
class PreciseJob(SourceJob):
    """Precise products, model tables, and the names under which they know this station."""

    sp3: Annotated[Files, _files("Precise orbits; required.")] = None
    clk: Annotated[Files, _files("Precise clocks of the same product.")] = None
    antex: Annotated[Files, _files("Antenna calibrations.")] = None
    bias: Annotated[Files, _files("Satellite code biases (Bias-SINEX).")] = None
    erp: Annotated[Files, _files("Earth rotation, for the pole tide.")] = None
    blq: Annotated[Files, _files("Ocean tide loading.")] = None
    met: Annotated[Files, _files("Measured weather (RINEX met).")] = None
    tro: Annotated[Files, _files("Known zenith delays (SINEX troposphere).")] = None
    gpt2: Annotated[File | None, Option("FILE", "The GPT2 grid of pressure and temperature.")] = (
        None
    )
    gmf: Annotated[File | None, Option("FILE", "The table of the Global Mapping Function.")] = None
    antenna: Annotated[
        str | None, Option("NAME", "The antenna as ANTEX names it. Default: what is declared.")
    ] = None
    station: Annotated[
        str | None, Option("NAME", "The station in --blq and --tro. Default: the marker name.")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not listed(self.sp3):
            raise InputError("precise orbits are needed; give them with --sp3")


@dataclass(frozen=True, kw_only=True)
class VelocityJob(PreciseJob):
    output: Annotated[
        File | None, Option("FILE", "CSV. Default: standard output.", command_default="-")
    ] = None


@dataclass(frozen=True, kw_only=True)
class PppJob(GridArguments, PreciseJob):
    output: SolutionOutput = None
    antenna_height: AntennaHeight = None
    mode: Annotated[Literal["static", "kinematic"], Option(None, "How the receiver may move.")] = (
        "static"
    )
    direction: Annotated[
        Literal["forward", "both"],
        Option(None, "both: each epoch from the whole file, so the first are as good as the last."),
    ] = "forward"
    hold: Annotated[float, Option("SECONDS", "Kinematic: one position for each such period.")] = 0.0
    weights: Annotated[
        Literal["equal", "posterior", "helmert"], Option(None, "How systems are weighted.")
    ] = "helmert"
    by_system: Annotated[
        bool, Option(None, "Sum each system's normal equations; the result is the same.")
    ] = False
    isb_interval: Annotated[
        float, Option("SECONDS", "How long an inter-system bias is constant.")
    ] = 3600.0
    no_robust: Annotated[bool, Option(None, "Trust every observation and prediction.")] = False
    no_gradients: Annotated[bool, Option(None, "Estimate no troposphere gradients.")] = False
    resume: Annotated[File | None, Option("FILE", "Go on from a saved state.")] = None
    save_state: Annotated[File | None, Option("OUT.json", "Save the state for the next run.")] = (
        None
    )
    position: Annotated[
        Position | None,
        Option("X,Y,Z", "The known marker (ECEF m), or a result file of `phasecal ppp`."),
    ] = None
    position_sigma: Annotated[
        Numbers | None,
        Option("H[,V]", "Its horizontal and vertical sigma (m); inf is unknown. Default: 0.05."),
    ] = None
    position_for: Annotated[
        float | None, Option("SECONDS", "How long --position holds. Default: the whole run.")
    ] = None
    clock: Annotated[
        Numbers | None,
        Option(
            "NS,NS/S,SIGMA", "The known receiver clock: first offset, drift, the offset's sigma."
        ),
    ] = None
    zenith_delay: Annotated[
        Numbers | None, Option("M,SIGMA", "The known total zenith delay at the first epoch.")
    ] = None
    isb: Annotated[
        Mapping[str, Numbers] | str | Sequence[str] | None,
        Option("E=NS,SIGMA", "A system's known inter-system bias.", repeatable=True),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for option, seconds in (("--hold", self.hold), ("--isb-interval", self.isb_interval)):
            if not 0 <= seconds <= 1e9:
                raise InputError(f"{option}: {seconds:g} is no duration; give 0 or more seconds")
        if self.hold and self.mode == "static":
            raise InputError("--hold needs --mode kinematic; a static position is held throughout")
