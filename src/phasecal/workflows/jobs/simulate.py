"""What `simulate` takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from phasecal.workflows.jobs.declaring import Declared, File, Option


@dataclass(frozen=True)
class SimulateJob(Declared):
    output: Annotated[File | None, Option("DIR", "Write files into this folder.")] = None
    _: KW_ONLY
    scenario: Annotated[
        File | None, Option("FILE", "A scenario file, or a shipped name such as mixed-pair.")
    ] = None
    format: Annotated[
        Literal["rinex", "ubx", "sbf", "trimble", "rtcm3"] | None,
        Option(None, "Default: rinex in files, ubx on ports."),
    ] = None
    epochs: Annotated[int | None, Option("N", "Default: 120 in files, 3600 on ports.")] = None
    ifb_rate: Annotated[
        float | None, Option("M", "The rover's GLONASS IFB rate in metres per channel.")
    ] = None
    fractional_isb: Annotated[
        Mapping[str, float] | str | Sequence[str] | None,
        Option("E1=CYCLES", "The rover's phase bias on a band.", repeatable=True),
    ] = None
    seed: Annotated[int | None, Option("N", "The same seed gives the same bytes.")] = None
    progress: Callable[[str, float | None], object] | None = None
