"""What `relay` takes."""

from dataclasses import dataclass
from typing import Annotated, Literal

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import Argument, File, Files, Option, listed
from phasecal.workflows.jobs.pair import StationArguments
from phasecal.workflows.jobs.sources import SOURCE_FORMS

TARGET_FORMS = (
    "a file, serial://PORT[:BAUD], tcp://[HOST]:PORT (a server), "
    "ntrip://[USER]:PASSWORD@HOST[:PORT]/MOUNT (an upload) or "
    "ntripc://[USER:PASSWORD@][HOST]:PORT/MOUNT (a caster)"
)


@dataclass(frozen=True, kw_only=True)
class RelayArguments(StationArguments):
    to: Annotated[
        Files,
        Option(
            "TARGET",
            f"Send to {TARGET_FORMS}. Without a host, servers listen on loopback.",
            repeatable=True,
        ),
    ] = None
    rover: Annotated[
        File | None, Option("SOURCE", "Calibrate against this rover while relaying.")
    ] = None
    msm: Annotated[
        Literal["4", "7"], Option(None, "MSM4 is about 40 % smaller, and has no Doppler.")
    ] = "7"
    rover_bias: Annotated[
        float | None,
        Option(
            "M",
            "The GLONASS code-phase bias that the rover takes itself to have. "
            "Default: what it declares or its model is known for, or 0.",
            within=(-655, 655),
        ),
    ] = None
    speed: Annotated[
        float, Option("X", "Times real time at which a file goes to a port; inf does not wait.")
    ] = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "msm", str(self.msm))
        super().__post_init__()
        if not listed(self.to):
            raise InputError(f"--to is missing; give {TARGET_FORMS}")
        if not self.speed > 0:
            raise InputError(f"--speed: {self.speed:g} would never end; give more than 0")


@dataclass(frozen=True)
class RelayJob(RelayArguments):
    base: Annotated[File, Argument("BASE", f"The base: {SOURCE_FORMS}.")]
