"""How a simulated receiver's records travel: the `stream` table of a scenario."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from phasecal.errors import InputError

WireFormat: TypeAlias = Literal["ubx", "sbf", "trimble", "rtcm3"]
FaultKind: TypeAlias = Literal["damage", "loss", "fragments", "delay", "stall", "unplug", "refuse"]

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
    generation: Literal[8, 9] = 9  # of a u-blox
    navigation_from_s: float = 0.0  # no ephemeris is sent before this; inf sends none
    configured: bool = False  # True sends without being asked, as after a saved configuration
    raw_output: bool = True  # False is a model without raw data, which refuses to turn it on
    password: str = ""  # that the caster demands
    faults: tuple[Fault, ...] = ()

    def active(self, kind: FaultKind, elapsed_s: float) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind == kind and fault.covers(elapsed_s)]
