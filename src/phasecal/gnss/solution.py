"""The position of one epoch."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from phasecal.arrays import Matrix, Vector

Status: TypeAlias = Literal["fixed", "float", "single", "none"]

# `fixed` promises a position this near the truth.
FIXED_HORIZONTAL_M, FIXED_VERTICAL_M = 0.05, 0.10


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """The rover marker at one epoch. Position and covariance are None when status is `none`."""

    time_ns: int
    status: Status
    xyz_m: Vector | None = None
    covariance_m2: Matrix | None = None  # 3 by 3, earth-fixed axes
    satellites: int = 0
    ratio: float = 0.0
    age_s: float | None = None  # rover tag minus base tag; None without a base epoch
    fixed_ambiguities: int = 0
    hdop: float | None = None
    velocity_mps: Vector | None = None  # earth-fixed axes
    clock_offset_s: float | None = None  # by which the tag `time_ns` is ahead of GPS time

    @property
    def gps_time_ns(self) -> int:
        """Return the instant of the position, or the tag where the clock is unknown."""
        return self.time_ns - round((self.clock_offset_s or 0.0) * 1e9)
