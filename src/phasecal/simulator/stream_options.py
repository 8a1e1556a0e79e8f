"""How a simulated receiver's records travel: the `stream` table of a scenario."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from phasecal.errors import InputError

WireFormat: TypeAlias = Literal["ubx", "sbf", "trimble", "rtcm3"]
FaultKind: TypeAlias = Literal["damage", "loss", "fragments", "delay", "stall", "unplug", "refuse"]

BAUD_RATES = (4800, 9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800, 921_600)
SUFFIXES: dict[WireFormat, str] = {
    "ubx": ".ubx",
    "sbf": ".sbf",
    "trimble": ".rt17",
    "rtcm3": ".rtcm3",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Fault:
    """Something that goes wrong for a while. Times count from the first epoch."""

    kind: FaultKind
    start_s: float = 0.0
    duration_s: float = math.inf
    share: float = 0.001  # damage, loss: of the bytes
    size_bytes: int = 16  # fragments: the largest piece
    delay_s: float = 0.0  # delay: at the start of the fault
    growth: float = 0.0  # delay: seconds added in each second

    def __post_init__(self) -> None:
        for name in ("start_s", "duration_s", "delay_s", "growth"):
            if not getattr(self, name) >= 0:
                raise InputError(f"{self.kind} fault: {name} must be 0 or more")
        if not math.isfinite(self.delay_s + self.growth):
            raise InputError(f"{self.kind} fault: the delay must be finite; use a stall fault")
        if not 0 <= self.share <= 1:
            raise InputError(f"{self.kind} fault: share must lie between 0 and 1")
        if self.size_bytes < 1:
            raise InputError(f"{self.kind} fault: size_bytes must be 1 or more")

    def covers(self, elapsed_s: float) -> bool:
        return self.start_s <= elapsed_s < self.start_s + self.duration_s


@dataclass(frozen=True, slots=True, kw_only=True)
class StreamOptions:
    """The messages of one receiver, and the faults of its link."""

    format: WireFormat = "ubx"  # on a virtual port; a caster always sends RTCM 3
    msm: Literal[4, 7] = 7
    generation: Literal[6, 8, 9, 20] = 9  # of a u-blox; 20 is the X20
    navigation_from_s: float = 0.0  # no ephemeris is sent before this; inf sends none
    configured: bool = False  # True sends without being asked, as after a saved configuration
    raw_output: bool = True  # False is a model without raw data, which refuses to turn it on
    factory_settings: bool = False  # True has a u-blox send NMEA, as a new one does
    saved_commands: tuple[str, ...] = ()  # obeyed at power-on: text, or else hexadecimal
    port: str = ""  # the receiver's own name for the port that the host is on
    baud: int | None = None  # None is a line without a rate or a limit, such as USB
    login_password: str = ""  # that a Septentrio demands before any command
    password: str = ""  # that the caster demands
    events_s: tuple[float, ...] = ()  # pulses on its event input, such as a camera's
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        if self.baud is not None and self.baud not in BAUD_RATES:
            raise InputError(f"baud: {self.baud} is not one of {', '.join(map(str, BAUD_RATES))}")
        if not all(0 <= at_s < math.inf for at_s in self.events_s):
            raise InputError("events_s: times count from the first epoch, so give 0 or more")

    def active(self, kind: FaultKind, elapsed_s: float) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind == kind and fault.covers(elapsed_s)]
