"""The single differences of a static session as one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Columns, Integers, Mask, Matrix, Vector
from phasecal.errors import NoResultError
from phasecal.estimation.grouping import changes, number_groups
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import (
    SATELLITE_COUNT,
    is_beidou_geo,
    system_of,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.weighting.weights import Variances

_LONGEST_GAP_IN_TRACK_S = 600.0
_IS_GEO = np.array([is_beidou_geo(satellite) for satellite in range(SATELLITE_COUNT)])


class TooFewObservationsError(NoResultError):
    """The adjustment cannot know where the rest went, so its caller adds that."""


@dataclass(frozen=True, slots=True, eq=False)
class Rows(Columns):
    """Columns with one row for each epoch, satellite and band, as in `SingleDifferences`."""

    epoch: Integers
    satellite: Integers
    band: Integers
    rover_signal: Integers
    base_signal: Integers
    # The double-difference group: rows with the same tracking codes, and so the same receiver
    # delays. BeiDou's geostationary satellites are apart, as makers differ by half a cycle on them.
    group: Integers
    track: Integers  # one pass of one satellite in one group
    lock: Integers  # within a track, changes where the receivers reported a loss of lock
    channel: Integers
    wavelength_m: Vector
    code_m: Vector
    phase_m: Vector
    code_variance_m2: Vector
    phase_variance_m2: Vector
    # What one sigma of the atmosphere adds to the phase: the satellite's own, and common terms.
    ionosphere_m: Vector
    common_delays_m: Matrix
    cn0_dbhz: Vector
    direction: Matrix
    elevation_rad: Vector

    def __len__(self) -> int:
        return len(self.epoch)

    @property
    def system(self) -> Integers:
        return system_of(self.satellite)

    @property
    def geostationary(self) -> Mask:
        return _IS_GEO[self.satellite]


@dataclass(frozen=True, slots=True, eq=False)
class Session:
    """Rows sorted by track, then time, with the geometry of one antenna position taken out."""

    xyz_m: Vector
    length_m: float
    time_ns: Integers  # of each epoch
    interval_s: float
    rows: Rows


def stack_session(
    epochs: Sequence[SingleDifferences], variances: Mapping[int, Variances], base_xyz_m: Vector
) -> Session:
    """Join epochs that are in time order. `variances` are the engine's, by each epoch's time."""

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
    group = number_groups(integers("rover_signal"), integers("base_signal"), _IS_GEO[satellite])
    longest_gap_ns = max(_LONGEST_GAP_IN_TRACK_S, 4 * interval_s) * SECOND_NS
    order = np.lexsort((epoch, satellite, group))
    track, lock = np.empty_like(epoch), np.empty_like(epoch)
    long_gap = np.diff(time_ns[epoch[order]], prepend=0) > longest_gap_ns
    track[order] = np.cumsum(changes(group[order]) | changes(satellite[order]) | long_gap) - 1
    # A loss of lock is flagged once, perhaps while the satellite was in another group.
    by_band = np.lexsort((epoch, satellite, integers("band")))
    lock[by_band] = np.cumsum((flags[by_band] & LOST_LOCK) | changes(group[by_band]))
    code_m2, phase_m2, ionosphere_m, common_m = map(
        np.concatenate, zip(*(_error_columns(variances[e.time_ns]) for e in epochs), strict=True)
    )
    rows = Rows(
        epoch=epoch,
        satellite=satellite,
        band=integers("band"),
        rover_signal=integers("rover_signal"),
        base_signal=integers("base_signal"),
        group=group,
        track=track,
        lock=lock,
        channel=integers("channel"),
        wavelength_m=column("wavelength_m"),
        code_m=column("code_m") + shift_m,
        phase_m=np.where(flags & HALF_CYCLE_UNKNOWN, np.nan, column("phase_m") + shift_m),
        code_variance_m2=code_m2,
        phase_variance_m2=phase_m2,
        ionosphere_m=ionosphere_m,
        common_delays_m=common_m,
        cn0_dbhz=column("cn0_dbhz"),
        direction=direction,
        elevation_rad=column("elevation_rad"),
    )
    return Session(
        xyz_m, float(np.linalg.norm(xyz_m - base_xyz_m)), time_ns, interval_s, rows.take(order)
    )


def _error_columns(variances: Variances) -> tuple[Vector, Vector, Vector, Matrix]:
    air = variances.atmosphere
    own_m, common_m = air.own_m * air.own_variance**0.5, air.common_m * air.common_variances**0.5
    return variances.code_m2, variances.total_phase_m2, own_m, common_m
