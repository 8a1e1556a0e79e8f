"""Precise products that cover only a part, completed from what else was given."""

import logging

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Vector
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.orbits.precise import PreciseOrbits, SatelliteSamples, Tracks
from phasecal.gnss.orbits.states import Orbits, SatelliteStates
from phasecal.gnss.signals import SATELLITE_COUNT, SYSTEM_NAMES, satellite_name, system_of
from phasecal.gnss.time import SECOND_NS, to_iso

log = logging.getLogger(__name__)

BROADCAST_SERVES = "--sp3 and --clk lack %s; using the broadcast ephemerides for what is missing"
_LONGEST_CLOCK_STEP_NS = 300 * SECOND_NS  # of the products of the IGS


class OrbitsWithFallback:
    """Broadcast orbits where the precise ones end. Only differences between receivers allow it."""

    def __init__(self, precise: Orbits, broadcast: Orbits) -> None:
        self._precise, self._broadcast = precise, broadcast
        self._gaps = Gaps(BROADCAST_SERVES)

    def states(
        self, satellite: NDArray[np.int16], time_ns: int, offset_s: Vector
    ) -> SatelliteStates:
        states = self._precise.states(satellite, time_ns, offset_s)
        if not (is_missing := np.isnan(states.clock_s)).any():
            return states
        spare = self._broadcast.states(satellite, time_ns, offset_s)
        # A satellite that is asked for twice, for rover and base, must have one orbit for both.
        rows = np.isin(satellite, satellite[is_missing]) & np.isfinite(spare.clock_s)
        if not rows.any():
            return states
        system, datum_s = system_of(satellite), states.clock_s - spare.clock_s
        for each in np.unique(system[rows]).tolist():
            if (shared := (system == each) & np.isfinite(datum_s)).any():
                spare.clock_s[system == each] += np.median(datum_s[shared])
        for column, spare_column in zip(states, spare, strict=True):
            column[rows] = spare_column[rows]
        self._gaps.report(satellite[rows], time_ns)
        return states


class OrbitsWithSpareClocks(PreciseOrbits):
    """The coarse clocks of the orbit files, where the clock files lack a satellite or a time."""

    def __init__(self, orbits: Tracks, clocks: Tracks, spare: Tracks, antennas: Antennas) -> None:
        super().__init__(orbits, _completed(clocks, spare), antennas)
        self._covered_ns = np.zeros((2, SATELLITE_COUNT), np.int64)
        for satellite, track in clocks.items():
            self._covered_ns[:, satellite] = track.time_ns[[0, -1]]
        self._covered_ns += [[-_LONGEST_CLOCK_STEP_NS], [_LONGEST_CLOCK_STEP_NS]]
        self._gaps = Gaps("--clk lacks %s; using the coarse clocks of --sp3 for what is missing")

    def clocks(
        self, satellite: Integers, time_ns: Integers | int, offset_s: Vector
    ) -> tuple[Vector, Vector, Vector]:
        found = super().clocks(satellite, time_ns, offset_s)
        first_ns, last_ns = self._covered_ns[:, satellite]
        if (rows := ((time_ns < first_ns) | (time_ns > last_ns)) & np.isfinite(found[0])).any():
            self._gaps.report(satellite[rows], int(np.broadcast_to(time_ns, rows.shape)[rows][0]))
        return found


class Gaps:
    """Says once for each system what is missing."""

    def __init__(self, message: str) -> None:
        self._message = message
        self._reported: set[int] = set()

    def report(self, satellites: Integers, time_ns: int) -> None:
        parts, system = [], system_of(satellites)
        for each in sorted(set(system.tolist()) - self._reported):
            self._reported.add(each)
            own = np.unique(satellites[system == each]).tolist()
            parts.append(SYSTEM_NAMES[each] if len(own) > 3 else " ".join(map(satellite_name, own)))
        if parts:
            log.warning(self._message, f"{', '.join(parts)} at {to_iso(time_ns)[:19]}")


def _completed(clocks: Tracks, spare: Tracks) -> Tracks:
    """Add the spare nodes that have no other near them, on the datum of the clock files."""
    differences = {k: _difference(clocks[k], spare[k]) for k in clocks.keys() & spare.keys()}
    differences = {k: track for k, track in differences.items() if len(track.time_ns)}
    completed = dict(clocks)
    for satellite, track in spare.items():
        own = clocks.get(satellite, SatelliteSamples(track.time_ns[:0], track.values[:0]))
        reach_ns = np.array([[-_LONGEST_CLOCK_STEP_NS], [_LONGEST_CLOCK_STEP_NS]]) + track.time_ns
        is_alone = np.equal(*np.searchsorted(own.time_ns, reach_ns))
        if not is_alone.any():
            continue
        added_ns = track.time_ns[is_alone]
        guides = [differences[satellite]] if satellite in differences else differences.values()
        shifts_s = [np.interp(added_ns, guide.time_ns, guide.values) for guide in guides]
        added_s = track.values[is_alone] + np.median(shifts_s or [[0.0]], axis=0)[:, None]
        order = np.argsort(time_ns := np.concatenate([own.time_ns, added_ns]))
        completed[satellite] = SatelliteSamples(
            time_ns[order], np.vstack([own.values, added_s])[order]
        )
    return completed


def _difference(one: SatelliteSamples, other: SatelliteSamples) -> SatelliteSamples:
    time_ns, here, there = np.intersect1d(one.time_ns, other.time_ns, return_indices=True)
    difference_s = one.values[here, 0] - other.values[there, 0]
    return SatelliteSamples(
        time_ns[np.isfinite(difference_s)], difference_s[np.isfinite(difference_s)]
    )
