"""Forming single differences from two receivers' epochs, whose tags need not agree."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import median
from phasecal.gnss.navigation import Navigation
from phasecal.gnss.orbits import Orbits, SatelliteStates
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.gnss.sight import Sight, look
from phasecal.gnss.signals import (
    CARRIER_HZ,
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    UNKNOWN_CHANNEL,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.arcs import TrackedEpoch
from phasecal.rtk.differences import SingleDifferences

_ZENITH_DELAY_PER_HEIGHT = 3.0e-4  # how fast the standard troposphere thins near the ground
_SATELLITES = 100 * POSITIONING_SYSTEMS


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


@dataclass(frozen=True, slots=True, eq=False)
class Differencer:
    navigation: Navigation
    orbits: Orbits
    antennas: Antennas | None
    mask_rad: float

    def difference(
        self, rover: TrackedEpoch, base: TrackedEpoch, signals: Integers, sites: tuple[Site, Site]
    ) -> Paired:
        """Subtract each receiver's modelled ranges at its own tag, then the base from the rover."""
        r, b = rover.epoch, base.epoch
        age_s = (r.time_ns - b.time_ns) / SECOND_NS
        rows, satellites, offset_s = _match(
            r.satellite, r.signal, r.code_m, r.channel,
            b.satellite, b.signal, b.code_m, b.channel,
            signals, self.navigation.channels, age_s,
        )  # fmt: skip
        states, count = self.orbits.states(satellites, r.time_ns, offset_s), len(satellites) // 2
        from_rover = look(SatelliteStates(*(s[:count] for s in states)), sites[0].xyz_m, r.time_ns)
        from_base = look(SatelliteStates(*(s[count:] for s in states)), sites[1].xyz_m, r.time_ns)
        range_m = from_rover.range_m - from_base.range_m
        visible = (from_rover.elevation_rad >= self.mask_rad) & np.isfinite(range_m)
        rover_row, base_row, seen, band, channel = np.ascontiguousarray(rows[visible[rows[:, 2]]].T)
        range_m, elevation_rad = range_m[seen], from_rover.elevation_rad[seen]
        range_m += self._antenna_m(sites[0], band, from_rover, seen)
        range_m -= self._antenna_m(sites[1], band, from_base, seen)
        wavelength_m = LIGHT_SPEED_MPS / (CARRIER_HZ[band] + CHANNEL_STEP_HZ[band] * channel)
        thinning = sites[0].xyz_m * (_ZENITH_DELAY_PER_HEIGHT / math.hypot(*sites[0].xyz_m))
        differences = SingleDifferences(
            time_ns=r.time_ns,
            age_s=age_s,
            rover_xyz_m=sites[0].xyz_m,
            satellite=r.satellite[rover_row].astype(np.int64),
            band=band,
            rover_signal=r.signal[rover_row],
            base_signal=b.signal[base_row],
            channel=channel,
            wavelength_m=wavelength_m,
            code_m=r.code_m[rover_row] - b.code_m[base_row] - range_m,
            phase_m=(r.phase_cycles[rover_row] - b.phase_cycles[base_row]) * wavelength_m - range_m,
            direction=from_rover.direction[seen] + slant_factor(elevation_rad)[:, None] * thinning,
            elevation_rad=elevation_rad,
            azimuth_rad=from_rover.azimuth_rad[seen],
            cn0_dbhz=np.fmin(r.cn0_dbhz[rover_row], b.cn0_dbhz[base_row]),
            flags=(r.flags[rover_row] | b.flags[base_row]) & np.uint8(HALF_CYCLE_UNKNOWN),
        )
        return Paired(differences, rover.arc[rover_row] + base.arc[base_row])

    def _antenna_m(
        self, site: Site, band: Integers, sight: Sight, seen: Integers
    ) -> Vector | float:
        if self.antennas is None:
            return 0.0
        angles_rad = sight.azimuth_rad[seen], sight.elevation_rad[seen]
        return self.antennas.range_correction_m(site.antenna, band, *angles_rad)


def slant_factor(elevation_rad: Vector) -> Vector:
    """Return the troposphere's mapping factor, good enough for small corrections."""
    return 1.001 / np.sqrt(0.002001 + np.sin(elevation_rad) ** 2)


def interpolate(near: Paired, far: Paired) -> Paired:
    """Blend the differences against two base epochs that lie on either side of the rover's.

    That takes out the drift of satellite clocks and ionosphere. What all rows share is left as in
    the nearer one, so that a row which only that one holds still has the same receiver clock.
    """
    one, other = near.differences, far.differences
    _, here, there = np.intersect1d(one.row_keys, other.row_keys, True, return_indices=True)
    unbroken = near.arc[here] == far.arc[there]
    here, there = here[unbroken], there[unbroken]
    change_m = other.phase_m[there] - one.phase_m[here]
    change_m -= median(change_m)
    # More than a drift is an unflagged slip, which must stay whole to be found.
    drift_limit_m = 0.04 + 0.002 * abs(one.age_s - other.age_s)
    change_m = np.where(np.abs(change_m) < drift_limit_m, change_m, 0.0)
    phase_m = one.phase_m.copy()
    phase_m[here] += change_m * one.age_s / (one.age_s - other.age_s)
    return Paired(replace(one, phase_m=phase_m), near.arc)


@kernel
def _match(
    rover_satellite: NDArray[np.int16],
    rover_signal: NDArray[np.int16],
    rover_code_m: Vector,
    rover_channel: NDArray[np.int8],
    base_satellite: NDArray[np.int16],
    base_signal: NDArray[np.int16],
    base_code_m: Vector,
    base_channel: NDArray[np.int8],
    signals: Integers,
    known_channels: NDArray[np.int8],
    age_s: float,
) -> tuple[NDArray[np.int64], NDArray[np.int16], Vector]:
    """Return the common rows, and the satellites and times of transmission: rover's, then base's.

    A row holds rover row, base row, index of the satellite, band and channel.
    """
    of_rover = _index(rover_satellite, rover_signal, rover_code_m, signals[0])
    of_base = _index(base_satellite, base_signal, base_code_m, signals[1])
    rows, count = np.zeros((len(rover_signal), 5), np.int64), 0
    first_row, place, seen = np.zeros(_SATELLITES, np.int64), np.zeros(_SATELLITES, np.int64), 0
    for cell in range(len(of_rover)):
        r, b, band = of_rover[cell] - 1, of_base[cell] - 1, cell // 100
        if r < 0 or b < 0:
            continue
        satellite, channel = rover_satellite[r], 0
        if CHANNEL_STEP_HZ[band] > 0:
            channel = rover_channel[r] if rover_channel[r] != UNKNOWN_CHANNEL else base_channel[b]
            channel = channel if channel != UNKNOWN_CHANNEL else known_channels[satellite]
            if not -7 <= channel <= 13:
                continue
        if place[satellite] == 0:
            first_row[seen], seen = count, seen + 1
            place[satellite] = seen
        rows[count, 0], rows[count, 1], rows[count, 2] = r, b, place[satellite] - 1
        rows[count, 3], rows[count, 4], count = band, channel, count + 1
    satellites, offset_s = np.empty(2 * seen, np.int16), np.empty(2 * seen)
    for k in range(seen):
        r, b = rows[first_row[k], 0], rows[first_row[k], 1]
        satellites[k] = satellites[seen + k] = rover_satellite[r]
        offset_s[k] = -rover_code_m[r] / LIGHT_SPEED_MPS
        offset_s[seen + k] = -base_code_m[b] / LIGHT_SPEED_MPS - age_s
    return rows[:count], satellites, offset_s


@kernel
def _index(
    satellite: NDArray[np.int16], signal: NDArray[np.int16], code_m: Vector, chosen: Integers
) -> NDArray[np.int16]:
    """Return row plus one for each band and satellite number; zero where there is none."""
    table = np.zeros(10 * _SATELLITES, np.int16)
    for row in range(len(signal)):
        band = signal[row] // 32
        fits = 0 <= satellite[row] < _SATELLITES and band // 10 == satellite[row] // 100
        if fits and signal[row] == chosen[band] and 1e6 < code_m[row] < 1e9:
            table[100 * band + satellite[row] % 100] = row + 1
    return table
