"""Forming single differences from two receivers' epochs, whose tags need not agree."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import median
from phasecal.gnss.corrections.atmosphere import day_of_year, slant_factor
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.gnss.sight import model_ranges
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, LIGHT_SPEED_MPS
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.observations.matching import match_rows

_ZENITH_DELAY_PER_HEIGHT = 3.0e-4  # how fast the standard troposphere thins near the ground
_REMEMBERED_LAYOUTS = 8


class Antennas(Protocol):
    def range_correction_m(
        self, antenna: str, band: Integers, azimuth_rad: Vector, elevation_rad: Vector
    ) -> Vector:
        """Return what the antenna's phase centre adds to each range."""


class Site(NamedTuple):
    xyz_m: Vector  # of the antenna reference point
    antenna: str


class Paired(NamedTuple):
    differences: SingleDifferences
    arc: Integers  # of each row; it stays the same as long as both receivers keep lock
    layout: RowLayout


class Differencer:
    def __init__(
        self, navigation: Navigation, orbits: Orbits, antennas: Antennas | None, mask_deg: float
    ) -> None:
        self._channels, self._orbits, self._antennas = navigation.channels, orbits, antennas
        self._mask_rad = math.radians(mask_deg)
        self._layouts: dict[bytes, RowLayout] = {}

    def difference(
        self, rover: TrackedEpoch, base: TrackedEpoch, signals: Integers, sites: tuple[Site, Site]
    ) -> Paired:
        """Subtract each receiver's modelled ranges at its own tag, then the base from the rover."""
        r, b = rover.epoch, base.epoch
        age_s = (r.time_ns - b.time_ns) / SECOND_NS
        rows, satellites, offset_s = match_rows(
            r.satellite, r.signal, r.code_m, r.channel,
            b.satellite, b.signal, b.code_m, b.channel,
            signals, self._channels, age_s,
        )  # fmt: skip
        position_m, velocity_mps, clock_s, _ = self._orbits.states(satellites, r.time_ns, offset_s)
        labels, values, direction, flags = _subtract(
            rows, satellites, position_m, velocity_mps, clock_s,
            sites[0].xyz_m, sites[1].xyz_m, day_of_year(r.time_ns), self._mask_rad,
            r.code_m, r.phase_cycles, r.cn0_dbhz, r.flags, rover.arc,
            b.code_m, b.phase_cycles, b.cn0_dbhz, b.flags, base.arc,
        )  # fmt: skip
        layout = self._layout(labels[:3])
        if self._antennas is not None:
            correct, band = self._antennas.range_correction_m, layout.band
            values[:2] -= correct(sites[0].antenna, band, values[4], values[3])
            values[:2] += correct(sites[1].antenna, band, values[6], values[5])
        differences = SingleDifferences(
            time_ns=r.time_ns,
            age_s=age_s,
            rover_xyz_m=sites[0].xyz_m,
            satellite=layout.satellite,
            band=layout.band,
            rover_signal=signals[0][layout.band],
            base_signal=signals[1][layout.band],
            channel=layout.channel,
            wavelength_m=layout.wavelength_m,
            code_m=values[0],
            phase_m=values[1],
            direction=direction,
            elevation_rad=values[3],
            azimuth_rad=values[4],
            cn0_dbhz=values[2],
            flags=flags,
        )
        return Paired(differences, labels[3], layout)

    def _layout(self, labels: Integers) -> RowLayout:
        key = labels.tobytes()
        if key not in self._layouts:
            if len(self._layouts) > _REMEMBERED_LAYOUTS:
                self._layouts.clear()
            self._layouts[key] = RowLayout(*labels)
        return self._layouts[key]


def interpolate(near: Paired, far: Paired) -> Paired:
    """Blend the differences against two base epochs that lie on either side of the rover's.

    That takes out the drift of satellite clocks and ionosphere. What all rows share is left as in
    the nearer one, so that a row which only that one holds still has the same receiver clock.
    """
    one, other = near.differences, far.differences
    _, here, there = np.intersect1d(near.layout.keys, far.layout.keys, True, return_indices=True)
    unbroken = near.arc[here] == far.arc[there]
    here, there = here[unbroken], there[unbroken]
    change_m = other.phase_m[there] - one.phase_m[here]
    change_m -= median(change_m)
    # More than a drift is an unflagged slip, which must stay whole to be found.
    drift_limit_m = 0.04 + 0.002 * abs(one.age_s - other.age_s)
    change_m = np.where(np.abs(change_m) < drift_limit_m, change_m, 0.0)
    phase_m = one.phase_m.copy()
    phase_m[here] += change_m * one.age_s / (one.age_s - other.age_s)
    return near._replace(differences=replace(one, phase_m=phase_m))


@kernel
def _subtract(
    rows: NDArray[np.int64],
    satellites: NDArray[np.int16],
    position_m: Matrix,
    velocity_mps: Matrix,
    clock_s: Vector,
    rover_xyz_m: Vector,
    base_xyz_m: Vector,
    day: float,
    mask_rad: float,
    rover_code_m: Vector,
    rover_cycles: Vector,
    rover_cn0: Vector,
    rover_flags: Bytes,
    rover_arc: NDArray[np.int64],
    base_code_m: Vector,
    base_cycles: Vector,
    base_cn0: Vector,
    base_flags: Bytes,
    base_arc: NDArray[np.int64],
) -> tuple[NDArray[np.int64], Matrix, Matrix, Bytes]:
    """Return labels, values, directions and flags of the matched rows above the mask.

    Labels are satellite, band, channel and arc. Values are code, phase, C/N0, and elevation and
    azimuth at the rover, then at the base.
    """
    half = len(satellites) // 2
    rover_m, towards, elevation, azimuth = model_ranges(
        position_m[:half], velocity_mps[:half], clock_s[:half], rover_xyz_m, day
    )
    base_m, _, base_elevation, base_azimuth = model_ranges(
        position_m[half:], velocity_mps[half:], clock_s[half:], base_xyz_m, day
    )
    kept, count = np.empty(len(rows), np.int64), 0
    for row in range(len(rows)):
        s = rows[row, 2]
        if elevation[s] >= mask_rad and abs(rover_m[s] - base_m[s]) < np.inf:
            kept[count], count = row, count + 1
    labels, values = np.empty((4, count), np.int64), np.empty((7, count))
    direction, flags = np.empty((count, 3)), np.empty(count, np.uint8)
    radius_m = math.hypot(math.hypot(rover_xyz_m[0], rover_xyz_m[1]), rover_xyz_m[2])
    for k in range(count):
        row = rows[kept[k]]
        r, b, s, band, channel = row[0], row[1], row[2], row[3], row[4]
        labels[0, k], labels[1, k], labels[2, k] = satellites[s], band, channel
        labels[3, k] = rover_arc[r] + base_arc[b]
        wavelength_m = LIGHT_SPEED_MPS / (CARRIER_HZ[band] + CHANNEL_STEP_HZ[band] * channel)
        values[0, k] = rover_code_m[r] - base_code_m[b] - (rover_m[s] - base_m[s])
        values[1, k] = (rover_cycles[r] - base_cycles[b]) * wavelength_m - (rover_m[s] - base_m[s])
        values[2, k] = np.fmin(rover_cn0[r], base_cn0[b])
        values[3, k], values[4, k] = elevation[s], azimuth[s]
        values[5, k], values[6, k] = base_elevation[s], base_azimuth[s]
        flags[k] = (rover_flags[r] | base_flags[b]) & HALF_CYCLE_UNKNOWN
        thinning = _ZENITH_DELAY_PER_HEIGHT * slant_factor(elevation[s]) / radius_m
        for axis in range(3):
            direction[k, axis] = towards[s, axis] + thinning * rover_xyz_m[axis]
    return labels, values, direction, flags
