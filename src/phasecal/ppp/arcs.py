"""Unbroken stretches of carrier phase: slips, millisecond jumps and accumulated wind-up."""

import math
from dataclasses import astuple, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Mask, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import median
from phasecal.gnss.signals import LIGHT_SPEED_MPS, SIGNALS_PER_SYSTEM, tracking_code_of
from phasecal.gnss.time import SECOND_NS
from phasecal.ppp.combinations import DualBand

LONGEST_GAP_NS = 330 * SECOND_NS

_TRACK_SHAPE = 1000, 32, 32, 320, 320  # saved states hold the numbers that this gives
_MILLISECOND_M = LIGHT_SPEED_MPS / 1000
_SLIP_SIGMAS = 5.0  # one false alarm in two million, for normal errors
_LEAST_GEOMETRY_FREE_M = 0.035  # a cycle on both bands makes 0.054 m
_LEAST_WIDE_LANE_M = 1.3  # one and a half cycles of GPS L1 - L2
_IONOSPHERE_MPS = 0.002  # how fast it may stray from its trend
_LEARNING, _SLOW_LEARNING = 0.1, 0.02  # running means over 10 and 50 epochs


class _Rows(NamedTuple):
    time_ns: Integers
    slot: Integers  # in a table of arcs, which has one for each satellite and its four signals
    geometry_free_m: Vector
    wide_lane_m: Vector
    wind_up_cycles: Vector
    lost_lock: Mask


class _Followed(NamedTuple):
    number: Integers
    jumps_m: Vector
    wind_up_cycles: Vector
    noise_m: Vector


@dataclass(slots=True)
class Arc:
    """One satellite's signals since their last slip. Each test learns the arc's own scatter."""

    number: int
    time_ns: int
    geometry_free_m: float
    wide_lane_m: float
    wind_up_cycles: float
    step_s: float = 0.0
    ionosphere_mps: float = 0.0
    geometry_free_m2: float = 0.01**2
    wide_lane_m2: float = 1.0
    bend_m: float = 0.0  # the last step of the geometry-free phase, less its trend
    bend_power_m2: float = 1e-4
    bend_echo_m2: float = 0.0  # the mean product of successive bends


_ARC = np.dtype((np.record, [(each.name, each.type) for each in fields(Arc)]))


@dataclass(slots=True)
class Arcs:
    by_track: dict[int, Arc] = field(default_factory=dict)
    started: int = 0
    jumps_m: float = 0.0  # what the code has jumped and the phase has not
    slips: int = 0

    def follow(self, signals: DualBand, wind_up_cycles: Vector) -> tuple[Integers, Vector, Vector]:
        """Return the arcs' numbers, what to add to the phases, and the noise of their steps."""
        codes = tracking_code_of(signals.code_signal)
        phases = signals.phase_signal % SIGNALS_PER_SYSTEM
        track = np.ravel_multi_index((signals.satellite, *codes.T, *phases.T), _TRACK_SHAPE)
        tracks, slot = np.unique(
            np.append(track, np.array([*self.by_track], int)), return_inverse=True
        )
        blank = Arc(0, 0, 0.0, 0.0, 0.0)
        arcs = np.array([astuple(self.by_track.get(each, blank)) for each in tracks.tolist()], _ARC)
        is_open = np.isin(tracks, [*self.by_track])
        geometry_free_m = signals.phase_m[:, 0] - signals.phase_m[:, 1]
        rows = _Rows(
            signals.time_ns,
            slot[: len(track)],
            geometry_free_m,
            signals.wide_lane_m,
            wind_up_cycles,
            signals.lost_lock,
        )
        followed = _Followed(np.empty(len(track), np.int64), *np.empty((3, len(track))))
        self.started, self.slips, self.jumps_m = _follow(
            arcs, is_open, np.array([astuple(blank)], _ARC), rows, followed,
            self.started, self.slips, float(self.jumps_m),
        )  # fmt: skip
        still_open = zip(tracks[is_open].tolist(), arcs[is_open].tolist(), strict=True)
        self.by_track = {each: Arc(*values) for each, values in still_open}
        narrow_lane_m = LIGHT_SPEED_MPS / signals.frequency_hz.sum(axis=1)
        return (
            followed.number,
            followed.jumps_m - followed.wind_up_cycles * narrow_lane_m,
            -signals.coefficients[:, 1] * followed.noise_m,
        )


@kernel
def _follow(
    arcs: NDArray[Any],
    is_open: Mask,
    blank: NDArray[Any],
    rows: _Rows,
    followed: _Followed,
    started: int,
    slips: int,
    jumps_m: float,
) -> tuple[int, int, float]:
    """Fill in `followed`, and return the last three arguments as they then stand."""
    moved_m = np.empty(len(rows.slot))
    for row in range(len(rows.slot)):
        now_ns, slot = rows.time_ns[row], rows.slot[row]
        if row == 0 or now_ns != rows.time_ns[row - 1]:
            for each in range(len(arcs)):
                is_open[each] &= 0 < now_ns - arcs[each].time_ns <= LONGEST_GAP_NS
            count = 0
            for other in range(row, len(rows.slot)):
                if rows.time_ns[other] != now_ns:
                    break
                if is_open[rows.slot[other]]:
                    moved_m[count] = arcs[rows.slot[other]].wide_lane_m - rows.wide_lane_m[other]
                    count += 1
            if count:
                jumps_m = np.rint(median(moved_m[:count]) / _MILLISECOND_M) * _MILLISECOND_M
        arc, geometry_free_m = arcs[slot], rows.geometry_free_m[row]
        wide_lane_m, cycles = rows.wide_lane_m[row] + jumps_m, rows.wind_up_cycles[row]
        may_go_on = is_open[slot] and not rows.lost_lock[row]
        if may_go_on and _extend(arc, now_ns, geometry_free_m, wide_lane_m):
            arc.wind_up_cycles = cycles + np.rint(arc.wind_up_cycles - cycles)
        else:
            slips, started = slips + (1 if is_open[slot] else 0), started + 1
            arcs[slot], is_open[slot] = blank[0], True
            arc.number, arc.time_ns, arc.geometry_free_m = started, now_ns, geometry_free_m
            arc.wide_lane_m, arc.wind_up_cycles = wide_lane_m, cycles
        followed.number[row], followed.jumps_m[row] = arc.number, jumps_m
        followed.wind_up_cycles[row], followed.noise_m[row] = arc.wind_up_cycles, _noise_m(arc)
    return started, slips, jumps_m


@kernel
def _extend(arc: Arc, time_ns: int, geometry_free_m: float, wide_lane_m: float) -> bool:
    """Take in the next measurement, or return False where it shows a slip."""
    step_s = (time_ns - arc.time_ns) / SECOND_NS
    bend_m = geometry_free_m - arc.geometry_free_m - arc.ionosphere_mps * step_s
    wide_m = wide_lane_m - arc.wide_lane_m
    bend_limit_m = max(_LEAST_GEOMETRY_FREE_M, _SLIP_SIGMAS * math.sqrt(arc.geometry_free_m2))
    bend_limit_m += _IONOSPHERE_MPS * max(step_s - arc.step_s, 0.0)
    wide_limit_m = max(_LEAST_WIDE_LANE_M, _SLIP_SIGMAS * math.sqrt(arc.wide_lane_m2))
    if abs(bend_m) > bend_limit_m or abs(wide_m) > wide_limit_m:
        return False
    arc.ionosphere_mps += bend_m / (step_s + 60.0 if arc.step_s else step_s + 10.0)
    arc.geometry_free_m2 += _LEARNING * (bend_m * bend_m - arc.geometry_free_m2)
    arc.bend_power_m2 += _SLOW_LEARNING * (bend_m * bend_m - arc.bend_power_m2)
    arc.bend_echo_m2 += _SLOW_LEARNING * (bend_m * arc.bend_m - arc.bend_echo_m2)
    arc.bend_m = bend_m
    arc.wide_lane_m += _LEARNING * wide_m
    arc.wide_lane_m2 += _LEARNING * (wide_m * wide_m - arc.wide_lane_m2)
    arc.time_ns, arc.step_s, arc.geometry_free_m = time_ns, step_s, geometry_free_m
    return True


@kernel
def _noise_m(arc: Arc) -> float:
    """Return the part of the last bend that is receiver noise and not ionosphere.

    Noise enters two successive bends with opposite signs, and the ionosphere does not.
    """
    share = -2 * arc.bend_echo_m2 / max(arc.bend_power_m2, 1e-12)
    return arc.bend_m * min(max(share, 0.0), 1.0)
