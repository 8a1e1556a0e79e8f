"""Where a scenario's receivers are."""

import math

import numpy as np

from phasecal.arrays import Matrix, Triple
from phasecal.gnss.frames import FLATTENING, enu_axes, from_geodetic
from phasecal.simulator.motion import motion
from phasecal.simulator.scenario import Receiver, Scenario


class SimulatedSite:
    """The local east, north, up frame in which receivers are placed and move."""

    def __init__(self, scenario: Scenario) -> None:
        latitude_deg, longitude_deg, height_m = scenario.site_llh
        self.xyz_m = from_geodetic(
            math.radians(latitude_deg), math.radians(longitude_deg), height_m
        )
        self.axes = enu_axes(self.xyz_m)

    def to_xyz_m(self, enu_m: Matrix) -> Matrix:
        return self.xyz_m + enu_m @ self.axes

    def marker_xyz_m(
        self, receiver: Receiver, at_s: float, error_enu_m: Triple = (0, 0, 0)
    ) -> Triple:
        enu_m = motion(receiver, np.array([at_s])).enu_m
        x, y, z = self.to_xyz_m(enu_m + error_enu_m)[0].tolist()
        return x, y, z


def plumb_lines(xyz_m: Matrix) -> Matrix:
    """Return the up unit vector at each of many places near the ellipsoid."""
    normal = xyz_m / [1.0, 1.0, (1 - FLATTENING) ** 2]
    unit: Matrix = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    return unit
