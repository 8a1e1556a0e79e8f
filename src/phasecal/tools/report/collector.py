"""Gathers what a report shows while a pair is being processed, in bounded memory."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.biascal.records.calibration import Bias
from phasecal.gnss.records import Record
from phasecal.gnss.solution import Solution, Status
from phasecal.gnss.time import MILLISECOND_NS, SECOND_NS
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import Role
from phasecal.workflows.running.pair_run import PairRun

T = TypeVar("T")
Densities: TypeAlias = dict[str, tuple[Vector, Vector]]  # by label: values, and their posterior

_GAP_STEPS = 1.5


class Thinned(Generic[T]):
    """Evenly spaced samples of a series of unknown length: between half `capacity` and all."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._samples: list[T] = []
        self._offered = 0
        self._stride = 1

    def offer(self, make: Callable[[], T]) -> None:
        """Count one step of the series; `make` is called only if this one is kept."""
        if self._offered % self._stride == 0:
            self._samples.append(make())
            if len(self._samples) > self._capacity:
                del self._samples[1::2]
                self._stride *= 2
        self._offered += 1

    def __iter__(self) -> Iterator[T]:
        return iter(self._samples)


@dataclass(frozen=True, slots=True, eq=False)
class Signals:
    """The signals that one epoch used."""

    time_ns: int
    satellite: Integers
    band: Integers
    azimuth_rad: Vector
    elevation_rad: Vector
    code_residual_m: Vector
    phase_residual_m: Vector
    fixed: Mask


@dataclass(frozen=True, slots=True)
class Outage:
    after_ns: int
    until_ns: int

    @property
    def length_s(self) -> float:
        return (self.until_ns - self.after_ns) / SECOND_NS


class Track:
    """The solutions of one engine: exact counts and outages, and a sample of the positions."""

    def __init__(self) -> None:
        self.statuses: Counter[Status] = Counter()
        self.fixed_ambiguities = 0  # summed over the fixed epochs
        self.first_fix: int | None = None  # counting epochs from 1
        self.solutions: Thinned[Solution] = Thinned(4000)
        self.ends: dict[str, tuple[Solution, Solution]] = {}  # the first and last of each status
        self.unfixed: list[Outage] = []  # between two fixes
        self._steps_ms: Counter[int] = Counter()  # between positions
        self._long_steps: list[Outage] = []
        self._shortest_ms = math.inf
        self._placed_ns: int | None = None
        self._previous: Status = "none"

    @property
    def gaps(self) -> list[Outage]:
        """The spans between two positions that are longer than the usual interval."""
        usual_ms = max(self._steps_ms, key=self._steps_ms.__getitem__, default=0)
        return [step for step in self._long_steps if 1000 * step.length_s > _GAP_STEPS * usual_ms]

    def add(self, solution: Solution) -> None:
        self.statuses[solution.status] += 1
        self.solutions.offer(lambda: solution)
        status, time_ns = solution.status, solution.time_ns
        if status == "fixed" and self._previous != "fixed" and "fixed" in self.ends:
            self.unfixed.append(Outage(self.ends["fixed"][1].time_ns, time_ns))
        self.ends[status] = self.ends.get(status, (solution,))[0], solution
        self._previous = status
        if status != "none":
            self._note_step(time_ns)
        if status == "fixed":
            self.fixed_ambiguities += solution.fixed_ambiguities
            self.first_fix = self.first_fix or self.statuses.total()

    def _note_step(self, time_ns: int) -> None:
        if self._placed_ns is not None and time_ns > self._placed_ns:
            step_ms = round((time_ns - self._placed_ns) / MILLISECOND_NS)
            if not self._steps_ms or step_ms > _GAP_STEPS * self._shortest_ms:
                self._long_steps.append(Outage(self._placed_ns, time_ns))
            self._steps_ms[step_ms] += 1
            self._shortest_ms = min(self._shortest_ms, step_ms)
        self._placed_ns = time_ns


class RunCollector:
    """Watches a run, and feeds the same records to a second engine that does not calibrate."""

    _OPENING_EPOCHS = 100  # all kept, because convergence happens there

    def __init__(self, run: PairRun) -> None:
        self.run = run
        self.track = Track()
        self.plain_track = Track() if run.options.calibrate else self.track
        self.signals: Thinned[Signals] = Thinned(400)
        self._opening_posteriors: list[tuple[int, Densities]] = []
        self._later_posteriors: Thinned[tuple[int, Densities]] = Thinned(120)
        self._opening_biases: list[tuple[int, tuple[Bias, ...]]] = []
        self._later_biases: Thinned[tuple[int, tuple[Bias, ...]]] = Thinned(600)
        self._plain_engine = run.new_engine(calibrate=False) if run.options.calibrate else None
        run.add_listener(self._observe)

    @property
    def biases(self) -> list[tuple[int, tuple[Bias, ...]]]:
        """The estimates after a sample of the epochs, each with its epoch's number."""
        return [*self._opening_biases, *self._later_biases]

    @property
    def posteriors(self) -> list[tuple[int, Densities]]:
        return [*self._opening_posteriors, *self._later_posteriors]

    def _observe(self, role: Role, record: Record, solution: Solution | None) -> None:
        if self._plain_engine and (plain := _feed_quietly(self._plain_engine, role, record)):
            self.plain_track.add(plain)
        if solution is None:
            return
        self.track.add(solution)
        engine, number = self.run.engine, self.track.statuses.total()
        if solution.status not in ("fixed", "float") or engine.detail is None:
            return
        if len(self._opening_biases) < self._OPENING_EPOCHS:
            self._opening_biases.append((number, engine.biases()))
            self._opening_posteriors.append((number, engine.posteriors()))
        else:
            self._later_posteriors.offer(lambda: (number, engine.posteriors()))
            self._later_biases.offer(lambda: (number, engine.biases()))
        self.signals.offer(self._used_signals)

    def _used_signals(self) -> Signals:
        detail = self.run.engine.detail
        assert detail is not None
        rows, differences = np.flatnonzero(detail.used), detail.differences
        return Signals(
            differences.time_ns,
            differences.satellite[rows],
            differences.band[rows],
            differences.azimuth_rad[rows],
            differences.elevation_rad[rows],
            detail.code_residual_m[rows],
            detail.phase_residual_m[rows],
            detail.fixed[rows],
        )


def _feed_quietly(engine: Engine, role: Role, record: Record) -> Solution | None:
    """Feed the second engine, whose warnings the first has just given."""
    log = logging.getLogger("phasecal.rtk")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        return engine.feed(role, record)
    finally:
        log.setLevel(level)
