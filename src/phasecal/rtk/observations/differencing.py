"""Forming single differences from two receivers' epochs, whose tags need not agree."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians, median
from phasecal.gnss.corrections.atmosphere import day_of_year, slant_factor
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits, SatelliteStates
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.gnss.sight import model_ranges
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, LIGHT_SPEED_MPS
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations import matching
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.observations.pairing import SAME_INSTANT_NS

_ZENITH_DELAY_PER_HEIGHT = 3.0e-4  # how fast the standard troposphere thins near the ground
_REMEMBERED_LAYOUTS = 8


class AntennaModels(Protocol):
    def range_correction_m(
        self, antenna: str, band: Integers, azimuth_rad: Vector, elevation_rad: Vector
    ) -> Vector:
        """Return what the antenna's phase centre adds to each range."""


class Site(NamedTuple):
    xyz_m: Vector  # of the antenna reference point
    antenna: str


class Reception(NamedTuple):
    """What each row's difference leaves out: how, and when, the two receivers measured it."""

    rover_cn0_dbhz: Vector
    base_cn0_dbhz: Vector
    base_age_s: Vector  # the rover's tag minus that of the base's data
    staleness_s: Vector  # the age that its errors have grown with; interpolation lessens it
    range_rate_mps: Vector  # the rover's Doppler, less what a still rover would measure


class Paired(NamedTuple):
    differences: SingleDifferences
    arc: Integers  # of each row; it stays the same as long as both receivers keep lock
    layout: RowLayout
    reception: Reception
    rover_clock_m: float  # roughly
    code_spread_m: float  # the typical residual; it is large where the assumed position is far off


class Differencer:
    def __init__(
        self,
        navigation: Navigation,
        orbits: Orbits,
        antennas: AntennaModels | None,
        mask_deg: float,
        max_age_s: float,
    ) -> None:
        self._channels, self._orbits, self._antennas = navigation.channels, orbits, antennas
        self._mask_rad = math.radians(mask_deg)
        self._max_age_s = max_age_s + SAME_INSTANT_NS / SECOND_NS
        self._layouts: dict[bytes, RowLayout] = {}

    def difference(
        self, rover: TrackedEpoch, base: TrackedEpoch, signals: Integers, sites: tuple[Site, Site]
    ) -> Paired:
        """Subtract each receiver's modelled ranges at its own tag, then the base from the rover."""
        time_ns = rover.epoch.time_ns
        age_s = (time_ns - base.epoch.time_ns) / SECOND_NS
        of_rover, of_base = matching.receiver_rows(rover, 0.0), matching.receiver_rows(base, age_s)
        labels, measured, satellites, offset_s = matching.match_rows(
            of_rover, of_base, signals, self._channels, self._max_age_s
        )
        states = self._orbits.states(satellites, time_ns, offset_s)
        labels, columns, direction, flags, clock_m, spread_m = _subtract(
            labels,
            measured,
            states,
            (sites[0].xyz_m, sites[1].xyz_m),
            day_of_year(time_ns),
            self._mask_rad,
        )
        code_m, phase_m, cn0_dbhz, azimuth_rad, elevation_rad, *reception = columns[:-2]
        layout = self._layout(labels[: matching.ARC])
        if self._antennas is not None:
            correct, band = self._antennas.range_correction_m, layout.band
            columns[:2] -= correct(sites[0].antenna, band, azimuth_rad, elevation_rad)
            columns[:2] += correct(sites[1].antenna, band, *columns[-2:])
        differences = SingleDifferences(
            time_ns,
            age_s,
            sites[0].xyz_m,
            layout.satellite,
            layout.band,
            labels[matching.ROVER_SIGNAL],
            labels[matching.BASE_SIGNAL],
            layout.channel,
            layout.wavelength_m,
            code_m,
            phase_m,
            direction,
            elevation_rad,
            azimuth_rad,
            cn0_dbhz,
            flags,
        )
        return Paired(
            differences, labels[matching.ARC], layout, Reception(*reception), clock_m, spread_m
        )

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
    _, here, there = np.intersect1d(near.layout.keys, far.layout.keys, True, return_indices=True)
    age_s, other_age_s = near.reception.base_age_s[here], far.reception.base_age_s[there]
    usable = (near.arc[here] == far.arc[there]) & (age_s * other_age_s < 0)
    here, there, age_s, other_age_s = (each[usable] for each in (here, there, age_s, other_age_s))
    change_m = far.differences.phase_m[there] - near.differences.phase_m[here]
    change_m -= median(change_m)
    # More than a drift is an unflagged slip, which must stay whole to be found.
    drifted = np.abs(change_m) < 0.04 + 0.002 * np.abs(age_s - other_age_s)
    share = np.where(drifted, age_s / (age_s - other_age_s), 0.0)
    phase_m, staleness_s = near.differences.phase_m.copy(), near.reception.staleness_s.copy()
    phase_m[here] += np.where(drifted, change_m * share, 0.0)
    staleness_s[here] *= 1 - share
    return near._replace(
        differences=replace(near.differences, phase_m=phase_m),
        reception=near.reception._replace(staleness_s=staleness_s),
    )


@kernel
def _subtract(
    matches: NDArray[np.int64],
    measured: Matrix,
    states: SatelliteStates,
    places_m: tuple[Vector, Vector],
    day: float,
    mask_rad: float,
) -> tuple[NDArray[np.int64], Matrix, Matrix, Bytes, float, float]:
    """Difference the matched rows above the mask. States and places: the rover's, the base's.

    The columns are code, phase, C/N0, azimuth and elevation, then the fields of Reception, then
    the base's two angles. The numbers are the last fields of Paired.
    """
    position_m, velocity_mps, clock_s, clock_drift = states
    half, rover_xyz_m = len(clock_s) // 2, places_m[0]
    rover_m, towards, elevation, azimuth = model_ranges(
        position_m[:half], velocity_mps[:half], clock_s[:half], rover_xyz_m, day
    )
    base_m, _, base_elevation, base_azimuth = model_ranges(
        position_m[half:], velocity_mps[half:], clock_s[half:], places_m[1], day
    )
    kept, count = np.empty(len(matches), np.int64), 0
    for row in range(len(matches)):
        s = matches[row, matching.STATE]
        if elevation[s] >= mask_rad and abs(rover_m[s] - base_m[s]) < np.inf:
            kept[count], count = row, count + 1
    labels, columns = np.empty((matching.FLAGS, count), np.int64), np.empty((12, count))
    direction, flags, clocks_m = np.empty((count, 3)), np.empty(count, np.uint8), np.empty(count)
    radius_m = math.hypot(math.hypot(rover_xyz_m[0], rover_xyz_m[1]), rover_xyz_m[2])
    for k in range(count):
        match, values = matches[kept[k]], measured[kept[k]]
        for label in range(len(labels)):
            labels[label, k] = match[label]
        s, band, channel = match[matching.STATE], match[matching.BAND], match[matching.CHANNEL]
        wavelength_m = LIGHT_SPEED_MPS / (CARRIER_HZ[band] + CHANNEL_STEP_HZ[band] * channel)
        range_m = rover_m[s] - base_m[s]
        columns[0, k] = values[matching.CODE_APART] - range_m
        columns[1, k] = values[matching.PHASE_APART] * wavelength_m - range_m
        columns[5, k], columns[6, k] = values[matching.ROVER_CN0], values[matching.BASE_CN0]
        columns[2, k] = np.fmin(columns[5, k], columns[6, k])
        columns[3, k], columns[4, k] = azimuth[s], elevation[s]
        flags[k] = match[matching.FLAGS] & HALF_CYCLE_UNKNOWN
        thinning = _ZENITH_DELAY_PER_HEIGHT * slant_factor(elevation[s]) / radius_m
        rate_mps = -clock_drift[s] * LIGHT_SPEED_MPS
        for axis in range(3):
            direction[k, axis] = towards[s, axis] + thinning * rover_xyz_m[axis]
            rate_mps += towards[s, axis] * velocity_mps[s, axis]
        columns[7, k], columns[8, k] = values[matching.AGE], abs(values[matching.AGE])
        columns[9, k] = -values[matching.ROVER_DOPPLER] * wavelength_m - rate_mps
        columns[10, k], columns[11, k] = base_azimuth[s], base_elevation[s]
        clocks_m[k] = values[matching.ROVER_CODE] - rover_m[s]
    spread_m = _spread_m(columns[0], labels[matching.BAND])
    return labels, columns, direction, flags, median(clocks_m), spread_m


@kernel
def _spread_m(code_m: Vector, band: Integers) -> float:
    group, apart_m, groups = np.empty(len(band), np.int64), np.empty(len(band)), 0
    for row in range(len(band)):
        groups += row == 0 or band[row] != band[row - 1]
        group[row] = groups - 1
    level_m = group_medians(code_m, group, groups)
    for row in range(len(band)):
        apart_m[row] = abs(code_m[row] - level_m[group[row]])
    return median(apart_m)
