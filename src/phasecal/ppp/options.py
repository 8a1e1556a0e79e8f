"""The choices that shape a precise point positioning run, and what is known beforehand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from phasecal.arrays import Triple

Mode: TypeAlias = Literal["static", "kinematic"]
Direction: TypeAlias = Literal["forward", "both"]
SystemWeights: TypeAlias = Literal["equal", "posterior", "helmert"]

DEFAULT_MASK_DEG = 7.0


class Known(NamedTuple):
    value_m: float
    sigma_m: float


@dataclass(frozen=True, slots=True)
class PositionPrior:
    """A known marker. An infinite sigma leaves that direction free."""

    xyz_m: Triple
    sigma_enu_m: Triple
    lasts_s: float = math.inf  # from the first epoch


@dataclass(frozen=True, slots=True)
class ClockPrior:
    offset_m: float  # at the first epoch
    drift_mps: float
    sigma_m: float  # of the offset


@dataclass(frozen=True, slots=True, kw_only=True)
class PppPriors:
    """Xu (2016) sections 4.3 and 5.5. Ambiguities come from a saved state."""

    position: PositionPrior | None = None
    clock: ClockPrior | None = None
    zenith_delay: Known | None = None  # the total, at the first epoch
    inter_system_bias: Mapping[int, Known] = field(default_factory=dict)  # by system


@dataclass(frozen=True, slots=True, kw_only=True)
class PppOptions:
    mode: Mode = "static"
    direction: Direction = "forward"
    hold_s: float = 0.0  # how long a kinematic receiver is taken to stand still
    mask_deg: float = DEFAULT_MASK_DEG
    weights: SystemWeights = "helmert"
    robust: bool = True
    by_system: bool = False  # sum each system's normal equations, in place of a Kalman gain
    isb_interval_s: float = 3600.0
    gradients: bool = True
    zenith_walk_m: float = 0.005  # in an hour; gradients wander a tenth as much
    antenna: str | None = None  # in place of what the receiver declares
    station: str | None = None  # its name in BLQ and troposphere files
    priors: PppPriors = field(default_factory=PppPriors)
