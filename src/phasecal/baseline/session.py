"""The single differences of a static session as one table."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import SATELLITE_COUNT, is_beidou_geo
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.options import NoiseModel

_LONGEST_GAP_IN_TRACK_S = 600.0
_IS_GEO = np.array([is_beidou_geo(satellite) for satellite in range(SATELLITE_COUNT)])


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """Columns with one row for each epoch, satellite and band, as in `SingleDifferences`."""

    epoch: Integers
    satellite: Integers
    band: Integers
    rover_signal: Integers
    base_signal: Integers
    # Rows of one lane share all receiver delays: they have the same tracking codes. BeiDou's
    # geostationary satellites form lanes of their own, as makers differ by half a cycle on them.
    lane: Integers
    track: Integers  # one pass of one satellite in one lane
    lock: Integers  # within a track, changes where the receivers reported a loss of lock
    channel: Integers
    wavelength_m: Vector
    code_m: Vector
    phase_m: Vector
    code_variance_m2: Vector
    phase_variance_m2: Vector
    direction: Matrix
    elevation_rad: Vector

    def __len__(self) -> int:
        return len(self.epoch)

    @property
    def system(self) -> Integers:
        return self.satellite // 100

    @property
    def geostationary(self) -> Mask:
        return _IS_GEO[self.satellite]

    def take(self, rows: Mask | Integers) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True, slots=True, eq=False)
class Session:
    """Rows sorted by track, then time, with the geometry of one antenna position taken out."""

    xyz_m: Vector
    time_ns: Integers  # of each epoch
    interval_s: float
    rows: Rows


def stack_session(epochs: Sequence[SingleDifferences], noise: NoiseModel) -> Session:
    """Join epochs that are in time order."""

    def column(name: str) -> Vector:
        return np.concatenate([getattr(epoch, name) for epoch in epochs])

    def integers(name: str) -> Integers:
        return column(name).astype(np.int64)

    time_ns = np.array([epoch.time_ns for epoch in epochs])
    interval_s = float(np.median(np.diff(time_ns))) / SECOND_NS if len(epochs) > 1 else 1.0
    epoch = np.repeat(np.arange(len(epochs)), [len(epoch.band) for epoch in epochs])
    places_m = np.array([epoch.rover_xyz_m for epoch in epochs])
    xyz_m = np.median(places_m, axis=0)
    direction = column("direction")
    shift_m = np.einsum("ij,ij->i", direction, (xyz_m - places_m)[epoch])
    satellite, flags = integers("satellite"), integers("flags")
    lane = number_groups(integers("rover_signal"), integers("base_signal"), _IS_GEO[satellite])
    longest_gap_ns = max(_LONGEST_GAP_IN_TRACK_S, 4 * interval_s) * SECOND_NS
    order = np.lexsort((epoch, satellite, lane))
    track, lock = np.empty_like(epoch), np.empty_like(epoch)
    long_gap = np.diff(time_ns[epoch[order]], prepend=0) > longest_gap_ns
    track[order] = np.cumsum(changes(lane[order]) | changes(satellite[order]) | long_gap) - 1
    # A loss of lock is flagged once, perhaps while the satellite was in another lane.
    by_band = np.lexsort((epoch, satellite, integers("band")))
    lock[by_band] = np.cumsum((flags[by_band] & LOST_LOCK) | changes(lane[by_band]))
    code_m2, phase_m2 = map(np.concatenate, zip(*map(noise.variances_m2, epochs), strict=True))
    rows = Rows(
        epoch=epoch,
        satellite=satellite,
        band=integers("band"),
        rover_signal=integers("rover_signal"),
        base_signal=integers("base_signal"),
        lane=lane,
        track=track,
        lock=lock,
        channel=integers("channel"),
        wavelength_m=column("wavelength_m"),
        code_m=column("code_m") + shift_m,
        phase_m=np.where(flags & HALF_CYCLE_UNKNOWN, np.nan, column("phase_m") + shift_m),
        code_variance_m2=code_m2,
        phase_variance_m2=phase_m2,
        direction=direction,
        elevation_rad=column("elevation_rad"),
    )
    return Session(xyz_m, time_ns, interval_s, rows.take(order))


def changes(values: Integers) -> Mask:
    """Return where a value differs from the one before; the first does."""
    return np.asarray(np.diff(values, prepend=values[:1] - 1) != 0)


def number_groups(*keys: Integers | Mask) -> Integers:
    """Number the distinct combinations of non-negative keys from 0, in their sorted order."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        combined = combined * (int(key.max(initial=0)) + 1) + key
    return np.unique(combined, return_inverse=True)[1]


def members(group: Integers) -> list[Integers]:
    """Return the rows of each group that has any, in their present order."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(changes(group[order]))[1:])


def group_means(group: Integers, values: Vector, weight: Vector) -> Vector:
    """Return for each row the weighted mean of its group."""
    return np.bincount(group, weight * values)[group] / np.bincount(group, weight)[group]


def long_group_medians(group: Integers, values: Vector, count: int) -> Vector:
    """Return the median of each of `count` groups, or 0 for an empty one, for long columns."""
    ranked = np.append(values[np.lexsort((values, group))], 0.0)
    sizes = np.bincount(group, minlength=count)
    first = np.cumsum(sizes) - sizes
    middle = (ranked[first + (sizes - 1) // 2] + ranked[first + sizes // 2]) / 2
    return np.where(sizes > 0, middle, 0.0)
