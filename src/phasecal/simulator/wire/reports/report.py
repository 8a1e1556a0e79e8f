"""What a receiver's position messages are made from."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Triple, Vector
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.maps.geoid import geoid_height_m
from phasecal.gnss.solution import Status


class SatelliteInView(NamedTuple):
    satellite: int
    elevation_deg: float
    azimuth_deg: float
    cn0_dbhz: dict[int, float]  # by signal
    is_used: bool
    is_corrected: bool


class Dilution(NamedTuple):
    east: float = 99.99
    north: float = 99.99
    vertical: float = 99.99
    time: float = 99.99

    @property
    def horizontal(self) -> float:
        return min(math.hypot(self.east, self.north), 99.99)

    @property
    def position(self) -> float:
        return min(math.hypot(self.horizontal, self.vertical), 99.99)


class Reference(NamedTuple):
    """The base whose corrections are in use."""

    station_id: int
    antenna_xyz_m: Vector  # as it declares
    age_s: float


@dataclass(frozen=True, eq=False)
class PositionReport:
    """The antenna at one epoch. Without a fix, position and velocity are where it really is."""

    time_ns: int
    status: Status
    xyz_m: Vector
    velocity_enu_mps: Triple
    sigma_enu_m: Triple
    in_view: list[SatelliteInView] = field(default_factory=list)
    dilution: Dilution = field(default_factory=Dilution)
    reference: Reference | None = None
    is_stationed: bool = False  # the position is a base's surveyed or given one

    @property
    def has_fix(self) -> bool:
        return self.status != "none"

    @property
    def used(self) -> list[int]:
        return [each.satellite for each in self.in_view if each.is_used]

    @cached_property
    def geodetic(self) -> Triple:
        """Latitude and longitude in radians, and the height above the ellipsoid."""
        return to_geodetic(self.xyz_m)

    @cached_property
    def geoid_separation_m(self) -> float:
        return round(geoid_height_m(*map(math.degrees, self.geodetic[:2])), 3)

    @property
    def horizontal_sigma_m(self) -> float:
        return math.hypot(*self.sigma_enu_m[:2])

    @property
    def speed_mps(self) -> float:
        return math.hypot(*self.velocity_enu_mps[:2])

    @property
    def course_deg(self) -> float | None:
        """None when the receiver moves too slowly to tell."""
        east_mps, north_mps, _ = self.velocity_enu_mps
        return math.degrees(math.atan2(east_mps, north_mps)) % 360 if self.speed_mps > 0.1 else None

    @property
    def baseline_enu_m(self) -> Vector:
        """From the base, in the base's local frame; zero without one."""
        if self.reference is None:
            return np.zeros(3)
        base_m = self.reference.antenna_xyz_m
        enu_m: Vector = enu_axes(base_m) @ (self.xyz_m - base_m)
        return enu_m
