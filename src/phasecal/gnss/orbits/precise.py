"""Orbits and clocks interpolated from tables."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.corrections.attitude import body_axes
from phasecal.gnss.corrections.sun_moon import sun_and_moon_m
from phasecal.gnss.orbits.orbit_ends import next_positions_m
from phasecal.gnss.orbits.states import SatelliteStates
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    SYSTEM_LETTERS,
    band_id,
    satellite_name,
    system_of,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.gnss.vectors import dot

log = logging.getLogger(__name__)

ORBIT_NODES = 10
_LONGEST_STEP_S = 1800.0  # a table with a wider gap is not bridged
_KEY_STRIDE_S = 1e10  # sorts by satellite and then by time, and still resolves a millisecond
_QUARTER_HOUR_ERROR_M = 0.04
_SUN_STEP_NS = 10 * SECOND_NS


class SatelliteSamples(NamedTuple):
    """One satellite's positions (m) or clock (s) at rising instants. NaN marks a break."""

    time_ns: Integers
    values: Matrix


Tracks: TypeAlias = Mapping[int, SatelliteSamples]


def merge_tracks(files: Iterable[Tracks]) -> Tracks:
    """Join files. Where two overlap, the one that starts later is used over its whole span."""
    pieces = defaultdict(list)
    for tracks in files:
        for satellite, track in tracks.items():
            if np.isfinite(track.values).any():
                pieces[satellite].append(track)
    merged = {}
    for satellite, parts in pieces.items():
        whole, *rest = sorted(parts, key=lambda part: int(part.time_ns[0]))
        for part in rest:
            before, after = whole.time_ns < part.time_ns[0], whole.time_ns > part.time_ns[-1]
            whole = SatelliteSamples(
                np.concatenate([whole.time_ns[before], part.time_ns, whole.time_ns[after]]),
                np.concatenate([whole.values[before], part.values, whole.values[after]]),
            )
        merged[satellite] = whole
    return merged


class _Table:
    """All tracks end to end, cut into runs without a break, so that one search serves any rows."""

    def __init__(self, tracks: Tracks, shortest_run: int, width: int) -> None:
        satellites = sorted(tracks)
        runs = [(k, run) for k in satellites for run in _runs(tracks[k], shortest_run)]
        # A run that no satellite owns keeps every index valid.
        runs.insert(
            0,
            (0, SatelliteSamples(np.arange(shortest_run), np.full((shortest_run, width), np.nan))),
        )
        sizes = [len(run.time_ns) for _, run in runs]
        self.satellite = np.repeat([satellite for satellite, _ in runs], sizes)
        self.time_ns = np.concatenate([run.time_ns for _, run in runs])
        self.values = np.concatenate([run.values for _, run in runs])
        self.last = np.repeat(np.cumsum(sizes) - 1, sizes)  # of the run that each node is in
        self.first = self.last - np.repeat(sizes, sizes) + 1
        self._keys = self.satellite * _KEY_STRIDE_S + self.time_ns / SECOND_NS

    def node_before(
        self, satellite: Integers, time_ns: Integers | int, offset_s: Vector
    ) -> Integers:
        keys = satellite * _KEY_STRIDE_S + (time_ns / SECOND_NS + offset_s)
        return np.maximum(np.searchsorted(self._keys, keys, side="right") - 1, 0)


def _runs(track: SatelliteSamples, shortest: int) -> list[SatelliteSamples]:
    good = np.isfinite(track.values[:, 0])
    joined = good[1:] & good[:-1] & (np.diff(track.time_ns) <= _LONGEST_STEP_S * SECOND_NS)
    runs = np.split(np.arange(len(good)), np.flatnonzero(~joined) + 1)
    return [
        SatelliteSamples(track.time_ns[run], track.values[run])
        for run in runs
        if len(run) >= shortest
    ]


def _with_outer_nodes(tracks: Tracks) -> Tracks:
    """Add a node before the table's first instant and after its last."""
    extended = dict(tracks)
    for step, pick in ((1, max), (-1, min)):
        end_ns = pick((track.time_ns[::step][-1] for track in tracks.values()), default=0)
        groups = defaultdict(list)
        for satellite, track in tracks.items():
            tail = SatelliteSamples(
                track.time_ns[::step][-ORBIT_NODES:], track.values[::step][-ORBIT_NODES:]
            )
            steps_ns = np.abs(np.diff(tail.time_ns))
            whole = len(tail.time_ns) == ORBIT_NODES and np.isfinite(tail.values).all()
            even = whole and steps_ns.min() == steps_ns.max() <= _LONGEST_STEP_S * SECOND_NS
            if even and tail.time_ns[-1] == end_ns:
                groups[tuple(tail.time_ns.tolist())].append((satellite, tail.values))
        for times_ns, members in groups.items():
            next_ns = 2 * times_ns[-1] - times_ns[-2]
            nodes_m = np.stack([values for _, values in members], axis=1)
            found_m = next_positions_m(np.array(times_ns), nodes_m, next_ns)
            for (satellite, _), position_m in zip(members, found_m, strict=True):
                time_ns, values = (column[::step] for column in extended[satellite])
                extended[satellite] = SatelliteSamples(
                    np.append(time_ns, next_ns)[::step], np.vstack([values, position_m])[::step]
                )
    return extended


class PreciseOrbits:
    """Precise products as a source of orbits. Each table reaches one interval past its ends."""

    def __init__(self, orbits: Tracks, clocks: Tracks, antennas: Antennas) -> None:
        self._orbits = _Table(_with_outer_nodes(orbits), ORBIT_NODES, 3)
        self._clocks = _Table(clocks, 2, 1)
        self._span_ns = (
            min((track.time_ns[0] for track in orbits.values()), default=0),
            max((track.time_ns[-1] for track in orbits.values()), default=0),
        )
        self._wander_s2_per_s = np.zeros(SATELLITE_COUNT)
        for satellite, track in clocks.items():
            self._wander_s2_per_s[satellite] = _clock_wander_s2_per_s(track)
        self._antennas = antennas
        self._without_antenna: set[int] = set()

    def centres_of_mass(
        self, satellite: Integers, time_ns: Integers | int, offset_s: Vector
    ) -> tuple[Matrix, Matrix]:
        """Return positions and velocities, NaN where the table has none."""
        table = self._orbits
        node = table.node_before(satellite, time_ns, offset_s)
        covered = (table.satellite[node] == satellite) & (node < table.last[node])
        first = np.clip(
            node + 1 - ORBIT_NODES // 2, table.first[node], table.last[node] + 1 - ORBIT_NODES
        )
        starts, window = np.unique(first, return_inverse=True)
        nodes = starts + np.arange(ORBIT_NODES)[:, None]
        knots_s = ((table.time_ns[nodes] - table.time_ns[starts]) / SECOND_NS)[:, :, None]
        terms = table.values[nodes]
        for order in range(1, ORBIT_NODES):  # Newton's divided differences
            terms[order:] = np.diff(terms[order - 1 :], axis=0) / (
                knots_s[order:] - knots_s[:-order]
            )
        elapsed_s = np.where(
            covered, (time_ns - table.time_ns[first]) / SECOND_NS + offset_s, np.nan
        )
        position_m = velocity_mps = np.zeros((len(satellite), 3))
        for term, knot_s in zip(terms[::-1, window], knots_s[::-1, window], strict=True):
            lever_s = elapsed_s[:, None] - knot_s
            velocity_mps = velocity_mps * lever_s + position_m
            position_m = position_m * lever_s + term
        return position_m, velocity_mps

    def extrapolation_sigma_m(self, time_ns: Integers) -> Vector:
        """Return the error of orbits beyond the ends of the table, and zero between them."""
        beyond_s = (time_ns - np.clip(time_ns, *self._span_ns)) / SECOND_NS
        return np.asarray(_QUARTER_HOUR_ERROR_M * (beyond_s / 900) ** 2)

    def clocks(
        self, satellite: Integers, time_ns: Integers | int, offset_s: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """Return clocks without relativity, drifts, and the variance (s²) of interpolating them."""
        table = self._clocks
        # A signal received at a run's first node left a little before it.
        node = table.node_before(satellite, time_ns, offset_s + 1.0)
        owned = table.satellite[node] == satellite
        before = table.node_before(satellite, time_ns, offset_s)
        node = np.clip(before, table.first[node], table.last[node] - 1)
        step_s = (table.time_ns[node + 1] - table.time_ns[node]) / SECOND_NS
        share = ((time_ns - table.time_ns[node]) / SECOND_NS + offset_s) / step_s
        share[~owned | (share > 2.0)] = np.nan
        change_s = table.values[node + 1, 0] - table.values[node, 0]
        # A random walk that is known at both nodes.
        variance_s2 = self._wander_s2_per_s[satellite] * step_s * np.abs(share * (1 - share))
        return table.values[node, 0] + share * change_s, change_s / step_s, variance_s2

    def states(
        self, satellite: NDArray[np.int16], time_ns: int, offset_s: Vector
    ) -> SatelliteStates:
        position_m, velocity_mps = self.centres_of_mass(satellite, time_ns, offset_s)
        clock_s, drift, _ = self.clocks(satellite, time_ns, offset_s)
        clock_s += relativity_s(position_m, velocity_mps)
        absent = np.isnan(clock_s)
        axes = body_axes(position_m, velocity_mps, _sun_m(time_ns // _SUN_STEP_NS))
        position_m += np.einsum("ni,nij->nj", self._offsets_m(satellite, time_ns, absent), axes)
        position_m[absent] = velocity_mps[absent] = drift[absent] = np.nan
        return SatelliteStates(position_m, velocity_mps, clock_s, drift)

    def _offsets_m(self, satellite: Integers, time_ns: int, absent: NDArray[np.bool_]) -> Matrix:
        """Return the phase centres on each system's first band."""
        offsets_m, missing = np.zeros((len(satellite), 3)), set()
        for row in np.flatnonzero(~absent).tolist():
            number = int(satellite[row])
            antenna = self._antennas.satellite(number, time_ns)
            if antenna is None:
                missing.add(number)
            else:
                offsets_m[row] = antenna.pattern(
                    band_id(f"{SYSTEM_LETTERS[system_of(number)]}1")
                ).offset_m
        self.warn_of_missing_antennas(missing)
        return offsets_m

    def warn_of_missing_antennas(self, satellites: set[int]) -> None:
        if new := sorted(satellites - self._without_antenna):
            names = " ".join(map(satellite_name, new))
            if not self._antennas.has_satellites:
                new, names = list(range(SATELLITE_COUNT)), "any satellite"
            self._without_antenna.update(new)
            log.warning("no antenna of %s was given (--antex): using the centre of mass", names)


def relativity_s(position_m: Matrix, velocity_mps: Matrix) -> Vector:
    """Return the periodic relativistic term, which precise clocks leave out."""
    return -2 * dot(position_m, velocity_mps) / LIGHT_SPEED_MPS**2


def _clock_wander_s2_per_s(track: SatelliteSamples) -> float:
    """Estimate a clock's random walk from its second differences, whatever jumps it has."""
    bends_s = np.diff(track.values[:, 0], 2)
    bends_s = bends_s[np.isfinite(bends_s)]
    if not len(bends_s):
        return 0.0
    step_s = np.median(np.diff(track.time_ns)) / SECOND_NS
    return float((1.4826 * np.median(np.abs(bends_s))) ** 2 / (2 * step_s))


@lru_cache(maxsize=4)
def _sun_m(step: int) -> Matrix:
    return sun_and_moon_m(np.array([step * _SUN_STEP_NS + _SUN_STEP_NS // 2]))[0]
