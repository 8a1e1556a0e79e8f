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
from phasecal.gnss.orbits.states import Orbits, SatelliteStates
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.gnss.sight import model_ranges
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, LIGHT_SPEED_MPS
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.observations.matching import ReceiverRows, match_rows, receiver_rows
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
    rover_code_m: Vector  # the rover's code, less the modelled range: about its clock


class Paired(NamedTuple):
    differences: SingleDifferences
    arc: Integers  # of each row; it stays the same as long as both receivers keep lock
    layout: RowLayout
    reception: Reception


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
        of_rover, of_base = receiver_rows(rover, 0.0), receiver_rows(base, age_s)
        matches, satellites, offset_s = match_rows(
            of_rover, of_base, signals, self._channels, self._max_age_s
        )
        states = self._orbits.states(satellites, time_ns, offset_s)
        labels, columns, direction, flags = _subtract(
            of_rover,
            of_base,
            matches,
            states,
            (sites[0].xyz_m, sites[1].xyz_m),
            day_of_year(time_ns),
            self._mask_rad,
        )
        code_m, phase_m, cn0_dbhz, azimuth_rad, elevation_rad, *reception = columns[:-2]
        layout = self._layout(labels[:3])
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
            labels[4],
            labels[5],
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
        return Paired(differences, labels[3], layout, Reception(*reception))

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
    rover: ReceiverRows,
    base: ReceiverRows,
    matches: NDArray[np.int64],
    states: SatelliteStates,
    places_m: tuple[Vector, Vector],
    day: float,
    mask_rad: float,
) -> tuple[NDArray[np.int64], Matrix, Matrix, Bytes]:
    """Difference the matched rows above the mask. States and places: the rover's, the base's.

    The labels are satellite, band, channel, arc and the two signals. The columns are code, phase,
    C/N0, azimuth and elevation, then the fields of Reception, then the base's two angles.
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
        s = matches[row, 2]
        if elevation[s] >= mask_rad and abs(rover_m[s] - base_m[s]) < np.inf:
            kept[count], count = row, count + 1
    labels, columns = np.empty((6, count), np.int64), np.empty((13, count))
    direction, flags = np.empty((count, 3)), np.empty(count, np.uint8)
    radius_m = math.hypot(math.hypot(rover_xyz_m[0], rover_xyz_m[1]), rover_xyz_m[2])
    for k in range(count):
        match = matches[kept[k]]
        r, b, s, band, channel = match[0], match[1], match[2], match[3], match[4]
        labels[0, k], labels[1, k], labels[2, k] = rover.satellite[r], band, channel
        labels[3, k] = rover.arc[r] + base.arc[b]
        labels[4, k], labels[5, k] = rover.signal[r], base.signal[b]
        wavelength_m = LIGHT_SPEED_MPS / (CARRIER_HZ[band] + CHANNEL_STEP_HZ[band] * channel)
        range_m = rover_m[s] - base_m[s]
        columns[0, k] = rover.code_m[r] - base.code_m[b] - range_m
        columns[1, k] = (rover.phase_cycles[r] - base.phase_cycles[b]) * wavelength_m - range_m
        columns[2, k] = np.fmin(rover.cn0_dbhz[r], base.cn0_dbhz[b])
        columns[3, k], columns[4, k] = azimuth[s], elevation[s]
        flags[k] = (rover.flags[r] | base.flags[b]) & HALF_CYCLE_UNKNOWN
        thinning = _ZENITH_DELAY_PER_HEIGHT * slant_factor(elevation[s]) / radius_m
        rate_mps = -clock_drift[s] * LIGHT_SPEED_MPS
        for axis in range(3):
            direction[k, axis] = towards[s, axis] + thinning * rover_xyz_m[axis]
            rate_mps += towards[s, axis] * velocity_mps[s, axis]
        columns[5, k], columns[6, k] = rover.cn0_dbhz[r], base.cn0_dbhz[b]
        columns[7, k] = base.lag_s[b] + base.age_s
        columns[8, k] = abs(columns[7, k])
        columns[9, k] = -rover.doppler_hz[r] * wavelength_m - rate_mps
        columns[10, k] = rover.code_m[r] - rover_m[s]
        columns[11, k], columns[12, k] = base_azimuth[s], base_elevation[s]
    return labels, columns, direction, flags
