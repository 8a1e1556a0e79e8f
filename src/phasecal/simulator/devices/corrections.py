"""The RTCM that a virtual receiver takes in, and how well it agrees with its own measurements.

The receiver knows where it truly is. So it need not search for ambiguities: corrections allow a
fix if the double differences at the true positions lie near whole cycles.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.drivers.decoder import StreamDecoder
from phasecal.errors import InputError
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, Epoch, Station
from phasecal.gnss.sight import look
from phasecal.gnss.signals import LIGHT_SPEED_MPS, frequency_hz, system_of
from phasecal.gnss.time import SECOND_NS

MAX_AGE_S = 50.0
MASK_DEG = 10.0

_EARLY_NS = SECOND_NS // 2  # receivers' tags of one epoch differ by less
_KEPT_EPOCHS = 256
_STALLED_NS = 5 * SECOND_NS
_MAX_CODE_SPREAD_M = 5.0
# The scatter that phases may have, in cycles: noise, and the ionosphere's 3 ppm.
_SCATTER_CYCLES, _SCATTER_CYCLES_PER_KM = 0.1, 0.015
_LEAST_COHERENCE = 0.5  # random phases too often reach a lower limit
_MIN_DOUBLE_DIFFERENCES = 4


class PlacedEpoch(NamedTuple):
    """An epoch, and where its antenna truly was."""

    epoch: Epoch
    xyz_m: Vector
    velocity_mps: Vector


class Agreement(NamedTuple):
    common: frozenset[int]  # satellites whose codes agree; none if the corrections are wrong
    fixable: frozenset[int]  # those on the bands whose phases agree too


class CorrectionInput:
    """Decodes RTCM frames, and keeps a base's epochs until the receiver's clock reaches them."""

    def __init__(self) -> None:
        self.station = Station()
        self._decoder: StreamDecoder | None = None
        self._waiting: deque[Epoch] = deque(maxlen=_KEPT_EPOCHS)
        self._fruitful_ns = 0

    def feed(self, frame: bytes, now_ns: int, channels: Integers) -> None:
        # A stream of another day leaves a decoder with that date, and deaf to the right stream.
        if self._decoder is None or now_ns - self._fruitful_ns > _STALLED_NS:
            self._decoder = StreamDecoder("corrections", now_ns, date_binds=True)
            self._decoder.learn_channels(channels)
            self._fruitful_ns = now_ns
        try:
            records = self._decoder.feed(frame)
        except InputError:
            return
        for record in records:
            if isinstance(record, Station) and record.marker_xyz_m is not None:
                self.station = record
            elif isinstance(record, Epoch) and abs(record.time_ns - now_ns) < MAX_AGE_S * SECOND_NS:
                self._waiting.append(record)
                self._fruitful_ns = now_ns

    def newest(self, now_ns: int) -> Epoch | None:
        """Return the latest epoch that is due and has not been returned before."""
        due = [each for each in self._waiting if each.time_ns <= now_ns + _EARLY_NS]
        for epoch in due:
            self._waiting.remove(epoch)
        return max(due, key=lambda epoch: epoch.time_ns, default=None)


def has_enough(satellites: frozenset[int]) -> bool:
    """Tell whether the double differences within each system can give a checked position."""
    return len(satellites) - len(set(map(system_of, satellites))) >= _MIN_DOUBLE_DIFFERENCES


def agreement(rover: PlacedEpoch, base: PlacedEpoch, navigation: Navigation) -> Agreement | None:
    """Return None where the two have too little in common to tell."""
    _, own, other = np.intersect1d(_keys(rover.epoch), _keys(base.epoch), return_indices=True)
    rover = rover._replace(epoch=rover.epoch.take(own))
    base = base._replace(epoch=base.epoch.take(other))
    satellite, band, time_ns = rover.epoch.satellite, rover.epoch.band, rover.epoch.time_ns
    if not has_enough(frozenset(satellite.tolist())):
        return None
    per_m = frequency_hz(band, rover.epoch.channel) / LIGHT_SPEED_MPS
    own_m, own_cycles = _residuals(rover, per_m, navigation, time_ns)
    other_m, other_cycles = _residuals(base, per_m, navigation, time_ns)
    code_m, cycles = own_m - other_m, own_cycles - other_cycles
    common, fixable, near_rows, coherent_rows = set[int](), set[int](), 0, 0
    min_coherence = _min_coherence(math.dist(rover.xyz_m, base.xyz_m))
    for rows in (np.flatnonzero((band == each) & np.isfinite(code_m)) for each in np.unique(band)):
        if len(rows) < 3:
            continue
        clock_m = np.median(code_m[rows])
        near = np.abs(code_m[rows] - clock_m) < _MAX_CODE_SPREAD_M
        near_rows += int(near.sum())
        common.update(satellite[rows[near]].tolist())
        rows = rows[near & np.isfinite(cycles[rows])]
        # A GLONASS band stays incoherent under an IFB, as it stays float in a real receiver.
        phasors = np.exp(1j * math.tau * (cycles[rows] - clock_m * per_m[rows]))
        if len(rows) >= 3 and abs(phasors.mean()) > min_coherence:
            fixable.update(satellite[rows].tolist())
            coherent_rows += len(rows)
    if 2 * near_rows <= np.isfinite(code_m).sum() or not has_enough(frozenset(common)):
        return Agreement(frozenset(), frozenset())
    # A few small bands may be coherent by chance.
    is_sound = 3 * coherent_rows >= np.isfinite(cycles).sum()
    return Agreement(frozenset(common), frozenset(fixable if is_sound else ()))


def _min_coherence(baseline_m: float) -> float:
    """Return the length that the mean phasor of a band must have."""
    scatter_cycles = math.hypot(_SCATTER_CYCLES, _SCATTER_CYCLES_PER_KM * baseline_m / 1000)
    return max(math.exp(-((math.tau * scatter_cycles) ** 2) / 2), _LEAST_COHERENCE)


def _keys(epoch: Epoch) -> Integers:
    return epoch.satellite.astype(np.int64) << 16 | epoch.band


def _residuals(
    placed: PlacedEpoch, cycles_per_m: Vector, navigation: Navigation, time_ns: int
) -> tuple[Vector, Vector]:
    """Return code and phase less the range, NaN under the mask. `time_ns` chooses the orbits."""
    epoch = placed.epoch
    offset_s = (epoch.time_ns - time_ns) / SECOND_NS - epoch.code_m / LIGHT_SPEED_MPS
    sight = look(navigation.states(epoch.satellite, time_ns, offset_s), placed.xyz_m, time_ns)
    range_m = np.where(sight.elevation_rad > math.radians(MASK_DEG), sight.range_m, np.nan)
    if np.isfinite(epoch.code_m - range_m).any():  # it measured earlier, by its clock's offset
        clock_s = np.nanmedian(epoch.code_m - range_m) / LIGHT_SPEED_MPS
        range_m = range_m + sight.direction @ placed.velocity_mps * clock_s
    phase_cycles = np.where(epoch.flags & HALF_CYCLE_UNKNOWN, np.nan, epoch.phase_cycles)
    return epoch.code_m - range_m, phase_cycles - range_m * cycles_per_m
