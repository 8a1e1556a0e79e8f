"""The filter's unknowns, all in metres, with their covariance."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.backward_smoothing import NEW, Transition
from phasecal.estimation.normal_equations import Estimate
from phasecal.estimation.robust import Update
from phasecal.gnss.signals import POSITIONING_SYSTEMS
from phasecal.ppp.arcs import LONGEST_GAP_NS
from phasecal.ppp.model import Ranges

# The systems share the marker, the wet zenith delay and its two gradients.
POSITION, WET, GRADIENTS, SHARED = slice(0, 3), 3, slice(4, 6), 6
CLOCK, FIRST_ISB = 6, 7
FIRST_ARC = FIRST_ISB + POSITIONING_SYSTEMS  # from here, an ambiguity and a code bias for each arc

UNKNOWN_M2 = 100.0**2


@dataclass(slots=True)
class ArcEntry:
    number: int
    seen_ns: int
    walk_m: float  # in an hour
    refusals: int = 0  # epochs in a row at which its phase was an outlier


class Snapshot(NamedTuple):
    """The estimate of one epoch, and how it was predicted from the epoch before."""

    estimate: Estimate
    transition: Transition
    parent: int  # the branch that it was predicted from


@dataclass(slots=True)
class Parameters:
    """They note each step of a prediction, so that a smoother can retrace it."""

    values: Vector = field(default_factory=lambda: np.zeros(FIRST_ARC))
    covariance: Matrix = field(default_factory=lambda: np.zeros((FIRST_ARC, FIRST_ARC)))
    arcs: list[ArcEntry] = field(default_factory=list)
    branch: int = 0  # tells a copy from its original
    _parent: int = 0
    _transition: Transition = field(init=False)

    def __post_init__(self) -> None:
        self._transition = Transition.identity(len(self.values))

    def end_epoch(self, estimate: Estimate) -> Snapshot:
        snapshot = Snapshot(estimate, self._transition, self._parent)
        self.values, self.covariance = estimate.values.copy(), estimate.covariance.copy()
        self._transition, self._parent = Transition.identity(len(self.values)), self.branch
        return snapshot

    def restart(self, index: int | slice, value: Vector | float, variance_m2: float) -> None:
        """Forget all about some parameters."""
        self.values[index], self._transition.source[index] = value, NEW
        self.covariance[index] = self.covariance[:, index] = 0.0
        self.loosen(index, variance_m2)

    def loosen(self, index: int | slice, variance_m2: Vector | float) -> None:
        for matrix in (self.covariance, self._transition.noise):
            diagonal = matrix.diagonal()
            diagonal.setflags(write=True)
            diagonal[index] += variance_m2

    def loosen_position(self, covariance_m2: Matrix) -> None:
        for matrix in (self.covariance, self._transition.noise):
            matrix[POSITION, POSITION] += covariance_m2

    def shift(self, index: int, by_m: float) -> None:
        self.values[index] += by_m
        self._transition.shift[index] += by_m

    def constrain(self, design: Matrix, known_m: Vector, sigma_m: Vector) -> None:
        """Apply a prior on combinations of the first parameters (Xu 2016, eq. 4.8)."""
        rows = np.zeros((len(design), len(self.values)))
        rows[:, : design.shape[1]] = design
        update = Update(self.covariance, rows, known_m - rows @ self.values, sigma_m**2)
        self.values, self.covariance = update.apply(self.values)

    def match_arcs(self, ranges: Ranges, time_ns: int) -> Integers:
        """Drop arcs that have ended or keep failing, add new ones, and return each row's arc."""
        self._keep(
            [0 < time_ns - a.seen_ns <= LONGEST_GAP_NS and a.refusals < 2 for a in self.arcs]
        )
        places = {arc.number: place for place, arc in enumerate(self.arcs)}
        numbers = ranges.arc.tolist()
        for row, number in enumerate(numbers):
            if number in places:
                self.arcs[places[number]].seen_ns = time_ns
            else:
                places[number] = len(self.arcs)
                self._add(ranges, row, time_ns)
        return np.array([places[number] for number in numbers])

    def _keep(self, wanted: list[bool]) -> None:
        if not all(wanted):
            kept = np.flatnonzero(np.r_[np.ones(FIRST_ARC), np.repeat(wanted, 2)])
            self.values, self.covariance = self.values[kept], self.covariance[np.ix_(kept, kept)]
            self._transition.source = self._transition.source[kept]
            self.arcs = [arc for arc, keep in zip(self.arcs, wanted, strict=True) if keep]

    def _add(self, ranges: Ranges, row: int, time_ns: int) -> None:
        self.arcs.append(ArcEntry(int(ranges.arc[row]), time_ns, float(ranges.walk_m[row])))
        self.values = np.append(self.values, [ranges.phase_m[row] - ranges.code_m[row], 0.0])
        self.covariance = np.pad(self.covariance, (0, 2))
        self.covariance[-2:, -2:] = np.diag([UNKNOWN_M2, ranges.code_bias_sigma_m[row] ** 2])
        self._transition.source = np.append(self._transition.source, [NEW, NEW])
