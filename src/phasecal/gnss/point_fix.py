"""A position from one receiver's code alone, with faulty satellites excluded."""

import math
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.distributions import chi_square_limit
from phasecal.gnss.corrections.atmosphere import klobuchar_delay_m
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits, SatelliteStates
from phasecal.gnss.records import Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import (
    CARRIER_HZ,
    GLONASS,
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    system_of,
)

_MAX_PASSES = 10
_MAX_EXCLUSIONS = 4
_MAX_SIGMA_M = 300.0
_SURFACE_RADIUS_M = 6.3e6


@dataclass(frozen=True, slots=True, eq=False)
class PointFix:
    xyz_m: Vector  # of the antenna
    covariance_m2: Matrix
    clock_m: float  # the receiver's, against the first system in use
    satellites: int
    hdop: float
    excluded: tuple[int, ...]


def point_fix(
    epoch: Epoch,
    navigation: Navigation,
    *,
    orbits: Orbits | None = None,
    mask_deg: float = 10.0,
    start_xyz_m: Vector | None = None,
) -> PointFix | None:
    """Return the fix, or None where the satellites are too few or contradict each other."""
    epoch = epoch.take(_highest_frequency_rows(epoch))
    travel_s = epoch.code_m / LIGHT_SPEED_MPS
    states = (orbits or navigation).states(epoch.satellite, epoch.time_ns, -travel_s)
    delay_s = navigation.group_delay_s(epoch.satellite, epoch.band, epoch.time_ns)
    fit = _Fit(epoch, epoch.code_m - LIGHT_SPEED_MPS * delay_s, states, navigation, mask_deg)
    usable = np.isfinite(states.clock_s + states.position_m[:, 0])
    excluded: list[int] = []
    while fit.converge(np.zeros(3) if start_xyz_m is None else start_xyz_m, usable):
        if fit.is_consistent():
            return fit.result(tuple(excluded))
        # Naming the culprit takes two spare satellites.
        if fit.freedom < 2 or len(excluded) == _MAX_EXCLUSIONS:
            break
        worst = fit.worst_row()
        usable[worst] = False
        excluded.append(int(epoch.satellite[worst]))
    return None


def horizontal_dilution(direction: Matrix, xyz_m: Vector) -> float:
    """Return the HDOP of satellites in these directions, with one clock."""
    return _horizontal_dilution(np.ascontiguousarray(direction), np.ascontiguousarray(xyz_m))


@kernel
def _horizontal_dilution(direction: Matrix, xyz_m: Vector) -> float:
    axes, normal, row = enu_axes(xyz_m), np.zeros((4, 4)), np.empty(4)
    for k in range(len(direction)):
        x, y, z, row[3] = direction[k, 0], direction[k, 1], direction[k, 2], 1.0
        for i in range(3):
            row[i] = axes[i, 0] * x + axes[i, 1] * y + axes[i, 2] * z
        for i in range(4):
            for j in range(4):
                normal[i, j] += row[i] * row[j]
    for k in range(3, -1, -1):
        normal[k, k] += 1e-9
        for i in range(k if k > 1 else 0):  # eliminate the clock and the height
            for j in range(k):
                normal[i, j] -= normal[i, k] * normal[k, j] / normal[k, k]
    determinant = normal[0, 0] * normal[1, 1] - normal[0, 1] * normal[1, 0]
    return math.sqrt(abs((normal[0, 0] + normal[1, 1]) / determinant))


def _highest_frequency_rows(epoch: Epoch) -> Integers:
    """Return one row a satellite: the code that the ionosphere delays least."""
    rows = np.flatnonzero((epoch.code_m > 1e7) & (system_of(epoch.satellite) < POSITIONING_SYSTEMS))
    rows = rows[np.argsort(-CARRIER_HZ[epoch.band[rows]], kind="stable")]
    return rows[np.unique(epoch.satellite[rows], return_index=True)[1]]


class _Fit:
    """Iterated weighted least squares for position and one clock a system."""

    def __init__(
        self,
        epoch: Epoch,
        code_m: Vector,
        states: SatelliteStates,
        navigation: Navigation,
        mask_deg: float,
    ) -> None:
        self._time_ns, self._code_m, self._states = epoch.time_ns, code_m, states
        self._klobuchar, self._mask_rad = navigation.klobuchar, math.radians(mask_deg)
        self._system = system_of(epoch.satellite)
        self._ionosphere_scale = (CARRIER_HZ[1] / CARRIER_HZ[epoch.band]) ** 2

    def converge(self, xyz_m: Vector, usable: Mask) -> bool:
        near = False  # elevations mean nothing until the position is roughly right
        for _ in range(_MAX_PASSES):
            near = near and bool(np.linalg.norm(xyz_m) > _SURFACE_RADIUS_M)
            if not self._linearise(xyz_m, usable, near):
                return False
            normal = self._design.T @ self._design
            if not np.isfinite(normal).all() or np.linalg.cond(normal) > 1e10:
                return False
            self._covariance: Matrix = np.linalg.inv(normal).astype(np.float64)
            self._step = self._covariance @ (self._design.T @ self._misfit)
            self._xyz_m = xyz_m = xyz_m + self._step[:3]
            moved_m = np.linalg.norm(self._step[:3])
            if near and moved_m < 10.0:  # the next pass would move it by millimetres
                self._residual = self._misfit - self._design @ self._step
                return True
            near = bool(moved_m < 1e4)
        return False

    def _linearise(self, xyz_m: Vector, usable: Mask, near: bool) -> bool:
        sight = look(self._states, xyz_m, self._time_ns)
        misfit_m, sigma_m = self._code_m - sight.range_m, np.ones(len(usable))
        if near:
            usable = usable & (sight.elevation_rad >= self._mask_rad)
            latitude, longitude, _ = to_geodetic(xyz_m)
            ionosphere_m = self._ionosphere_scale * klobuchar_delay_m(
                self._klobuchar,
                self._time_ns,
                latitude,
                longitude,
                sight.azimuth_rad,
                sight.elevation_rad,
            )
            misfit_m -= ionosphere_m
            orbit_m = np.where(self._system == GLONASS, 4.0, 2.0)
            noise_m = 1.0 / np.maximum(np.sin(sight.elevation_rad), 0.1)
            unmodelled = 0.5 if self._klobuchar else 2.0
            sigma_m = np.sqrt(orbit_m**2 + noise_m**2 + (unmodelled * ionosphere_m) ** 2)
        self._rows = rows = np.flatnonzero(usable)
        clocks = self._system[rows, None] == np.bincount(self._system[rows]).nonzero()[0]
        self._direction = sight.direction[rows]
        self._design = np.column_stack([-self._direction, clocks]) / sigma_m[rows, None]
        self._misfit = misfit_m[rows] / sigma_m[rows]
        self.freedom = len(rows) - self._design.shape[1]
        return bool(self.freedom >= 0)

    def is_consistent(self) -> bool:
        misfit = float(self._residual @ self._residual)
        return self.freedom == 0 or misfit <= chi_square_limit(self.freedom, 3.7)

    def worst_row(self) -> int:
        leverage = np.sum(self._design @ self._covariance * self._design, axis=1)
        return int(self._rows[np.argmax(self._residual**2 / np.maximum(1 - leverage, 1e-6))])

    def result(self, excluded: tuple[int, ...]) -> PointFix | None:
        covariance_m2 = self._covariance[:3, :3]
        if np.trace(covariance_m2) > _MAX_SIGMA_M**2:
            return None
        hdop = horizontal_dilution(self._direction, self._xyz_m)
        clock_m = float(self._step[3])
        return PointFix(self._xyz_m, covariance_m2, clock_m, len(self._rows), hdop, excluded)
