"""Unbroken stretches of carrier phase: slips, millisecond jumps and accumulated wind-up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from statistics import median
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Vector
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


class _Row(NamedTuple):
    time_ns: int
    track: int  # the satellite and its four signals
    geometry_free_m: float
    wide_lane_m: float
    wind_up_cycles: float
    lost_lock: bool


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

    @property
    def noise_m(self) -> float:
        """The part of the last bend that is receiver noise and not ionosphere.

        Noise enters two successive bends with opposite signs, and the ionosphere does not.
        """
        share = -2 * self.bend_echo_m2 / max(self.bend_power_m2, 1e-12)
        return self.bend_m * min(max(share, 0.0), 1.0)

    def extend(self, row: _Row, wide_lane_m: float) -> bool:
        """Take in the next measurement, or return False where it shows a slip."""
        step_s = (row.time_ns - self.time_ns) / SECOND_NS
        bend_m = row.geometry_free_m - self.geometry_free_m - self.ionosphere_mps * step_s
        wide_m = wide_lane_m - self.wide_lane_m
        bend_limit_m = max(_LEAST_GEOMETRY_FREE_M, _SLIP_SIGMAS * math.sqrt(self.geometry_free_m2))
        bend_limit_m += _IONOSPHERE_MPS * max(step_s - self.step_s, 0.0)
        wide_limit_m = max(_LEAST_WIDE_LANE_M, _SLIP_SIGMAS * math.sqrt(self.wide_lane_m2))
        if row.lost_lock or abs(bend_m) > bend_limit_m or abs(wide_m) > wide_limit_m:
            return False
        self.ionosphere_mps += bend_m / (step_s + 60.0 if self.step_s else step_s + 10.0)
        self.geometry_free_m2 += _LEARNING * (bend_m**2 - self.geometry_free_m2)
        self.bend_power_m2 += _SLOW_LEARNING * (bend_m**2 - self.bend_power_m2)
        self.bend_echo_m2 += _SLOW_LEARNING * (bend_m * self.bend_m - self.bend_echo_m2)
        self.bend_m = bend_m
        self.wide_lane_m += _LEARNING * wide_m
        self.wide_lane_m2 += _LEARNING * (wide_m**2 - self.wide_lane_m2)
        self.wind_up_cycles = row.wind_up_cycles + round(self.wind_up_cycles - row.wind_up_cycles)
        self.time_ns, self.step_s, self.geometry_free_m = row.time_ns, step_s, row.geometry_free_m
        return True


@dataclass(slots=True)
class Arcs:
    by_track: dict[int, Arc] = field(default_factory=dict)
    started: int = 0
    jumps_m: float = 0.0  # what the code has jumped and the phase has not
    slips: int = 0

    def follow(self, signals: DualBand, wind_up_cycles: Vector) -> tuple[Integers, Vector, Vector]:
        """Return the arcs' numbers, what to add to the phases, and the noise of their steps."""
        codes, phases = (
            tracking_code_of(signals.code_signal),
            signals.phase_signal % SIGNALS_PER_SYSTEM,
        )
        columns = (
            signals.time_ns,
            np.ravel_multi_index((signals.satellite, *codes.T, *phases.T), _TRACK_SHAPE),
            signals.phase_m[:, 0] - signals.phase_m[:, 1],
            signals.wide_lane_m,
            wind_up_cycles,
            signals.lost_lock,
        )
        rows = map(_Row, *(column.tolist() for column in columns))
        epochs = (list(group) for _, group in groupby(rows, attrgetter("time_ns")))
        followed = np.array([row for each in epochs for row in self._step(each)])
        number, jumps_m, cycles, noise_m = followed.T
        narrow_lane_m = LIGHT_SPEED_MPS / signals.frequency_hz.sum(axis=1)
        return (
            number.astype(np.int64),
            jumps_m - cycles * narrow_lane_m,
            -signals.coefficients[:, 1] * noise_m,
        )

    def _step(self, rows: list[_Row]) -> Iterator[tuple[int, float, float, float]]:
        now_ns = rows[0].time_ns
        arcs = self.by_track = {
            track: arc
            for track, arc in self.by_track.items()
            if 0 < now_ns - arc.time_ns <= LONGEST_GAP_NS
        }
        if moved_m := [arcs[r.track].wide_lane_m - r.wide_lane_m for r in rows if r.track in arcs]:
            self.jumps_m = round(median(moved_m) / _MILLISECOND_M) * _MILLISECOND_M
        for row in rows:
            arc, wide_lane_m = arcs.get(row.track), row.wide_lane_m + self.jumps_m
            if arc is None or not arc.extend(row, wide_lane_m):
                self.slips += arc is not None
                self.started += 1
                arc = arcs[row.track] = Arc(
                    self.started, now_ns, row.geometry_free_m, wide_lane_m, row.wind_up_cycles
                )
            yield arc.number, self.jumps_m, arc.wind_up_cycles, arc.noise_m
