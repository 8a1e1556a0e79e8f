"""Whether a base's antenna stands still, from the changes of its own carrier phases."""

from collections import deque

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.sight import look
from phasecal.gnss.signals import LIGHT_SPEED_MPS, frequency_hz
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.arcs import TrackedEpoch, unbroken_rows

_SPAN_NS = 30 * SECOND_NS  # a declaration may come this long after the move that it reports
_MIN_SATELLITES = 5
# Ionosphere and satellite clocks left at most 57 mm in 30 s at the seven bases of the test data.
_STILL_SPREAD_M = 0.06


class AntennaMotion:
    """Compares the latest epoch's phases with those of half a minute before."""

    def __init__(self) -> None:
        self._epochs: deque[TrackedEpoch] = deque()

    def add(self, tracked: TrackedEpoch) -> None:
        epochs, time_ns = self._epochs, tracked.epoch.time_ns
        if epochs and time_ns <= epochs[-1].epoch.time_ns:
            epochs.clear()
        while len(epochs) > 1 and time_ns - epochs[0].epoch.time_ns > _SPAN_NS:
            epochs.popleft()
        epochs.append(tracked)

    def restart(self) -> None:
        self._epochs.clear()

    def is_still(self, orbits: Orbits, xyz_m: Vector, rival_shift_m: Vector) -> bool:
        """Tell whether unbroken phases rule out a move, above all one by `rival_shift_m`."""
        change_m, direction = self._unexplained_change(orbits, xyz_m)
        if not len(change_m):
            return False
        shifted_spread_m = _spread_m(change_m + direction @ rival_shift_m)
        return _spread_m(change_m) <= min(_STILL_SPREAD_M, 2 * shifted_spread_m)

    def _unexplained_change(self, orbits: Orbits, xyz_m: Vector) -> tuple[Vector, Matrix]:
        """Return the time differences less those modelled, or none if too few arcs are unbroken."""
        nothing = np.empty(0), np.empty((0, 3))
        if len(self._epochs) < 2:
            return nothing
        first, last = self._epochs[0], self._epochs[-1]
        were, are = unbroken_rows(first, last)
        before, now = first.epoch.take(were), last.epoch.take(are)
        wavelength_m = LIGHT_SPEED_MPS / frequency_hz(now.band, now.channel)
        change_m = (now.phase_cycles - before.phase_cycles) * wavelength_m
        for sign, epoch in ((1, before), (-1, now)):
            # Both instants take the orbits of the later one, so a new ephemeris makes no step.
            offset_s = (epoch.time_ns - now.time_ns) / SECOND_NS - epoch.code_m / LIGHT_SPEED_MPS
            sight = look(orbits.states(now.satellite, now.time_ns, offset_s), xyz_m, now.time_ns)
            change_m += sign * sight.range_m
        known = np.isfinite(change_m)
        if len(np.unique(now.satellite[known])) < _MIN_SATELLITES:
            return nothing
        return change_m[known], sight.direction[known]


def _spread_m(change_m: Vector) -> float:
    """A robust standard deviation about the receiver clock's change, which all rows share."""
    return 1.4826 * float(np.median(np.abs(change_m - np.median(change_m))))
