"""The calibration of a receiver pair. Values are rover minus base, on the phases as recorded:

phase_rover - phase_base (m) = geometry + clock + wavelength * (N + fractional_isb)
                               + channel * ifb_rate
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from phasecal.gnss.records import Station

BiasKind: TypeAlias = Literal["ifb_rate", "fractional_isb"]
# searching: too little evidence yet. ambiguous: rival values remain. unobservable: the satellites
# in view say nothing about it. unverified: a prior that the data have not confirmed yet.
BiasState: TypeAlias = Literal["converged", "searching", "ambiguous", "unobservable", "unverified"]
EventKind: TypeAlias = Literal["converged", "stepped", "overruled", "reset"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Bias:
    """One phase bias. Use the value only when `state` is `converged`."""

    kind: BiasKind
    band: str
    reference: str | None = None  # the band that a fractional ISB is measured against
    value: float  # m/channel, or cycles in [-0.5, 0.5)
    sigma: float
    state: BiasState
    epochs_to_converge: int | None = None
    # The tracking codes it holds for, such as ("E1X", "G1C"): the band's, then the reference's.
    rover_signals: tuple[str, ...] = ()
    base_signals: tuple[str, ...] = ()
    # Between different frequencies only approximate_isb_m + wavelength * value is defined.
    approximate_isb_m: float | None = None
    reason: str = ""  # why it has not converged, and what would help

    @property
    def unit(self) -> str:
        return "m/channel" if self.kind == "ifb_rate" else "cycle"

    @property
    def label(self) -> str:
        return f"{self.band}-{self.reference}" if self.reference else self.band


@dataclass(frozen=True, slots=True, kw_only=True)
class CodeBias:
    """The code bias of a band against a reference band, or of one GLONASS channel."""

    band: str
    reference: str
    channel: int | None = None
    value_m: float
    sigma_m: float


@dataclass(frozen=True, slots=True, kw_only=True)
class BiasEvent:
    """Something that happened to a bias during a run."""

    time_ns: int
    what: EventKind
    kind: BiasKind
    label: str  # as Bias.label
    value: float | None = None  # the value reached, or the one given up


@dataclass(frozen=True, slots=True, kw_only=True)
class Calibration:
    """All that a run learnt about a receiver pair."""

    rover: Station
    base: Station
    biases: tuple[Bias, ...]
    code_biases: tuple[CodeBias, ...] = ()
    events: tuple[BiasEvent, ...] = ()
    start_ns: int | None = None
    end_ns: int | None = None
    epochs: int = 0
    method: Mapping[str, str] = field(default_factory=dict)  # likelihood, particles, seed


def wrapped_cycles(cycles: float) -> float:
    """Return the fraction in [-0.5, 0.5), where a fractional ISB lies."""
    return (cycles + 0.5) % 1.0 - 0.5
