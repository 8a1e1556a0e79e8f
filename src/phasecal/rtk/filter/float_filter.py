"""The filter of position, atmosphere and ambiguities, in which a row is float or else held.

A held row's integer is known. It stays so until its arc ends or its residual says otherwise.
"""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Vector, any_of
from phasecal.biascal.filter.calibrator import Cut
from phasecal.biascal.filter.terms import BiasDesign
from phasecal.rtk.filter.code_screen import Codes
from phasecal.rtk.filter.float_model import Equations, Unknowns, form_equations
from phasecal.rtk.filter.float_solution import ConditionalSolution
from phasecal.rtk.filter.history import History
from phasecal.rtk.filter.motion import Displacement
from phasecal.rtk.filter.phase_levels import PhaseLevels
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.weighting.weights import Variances

_KNOWN_POSITION_M2 = 0.005**2
_NEGLIGIBLE_IONOSPHERE_M = 0.001


class Observed(NamedTuple):
    paired: Paired
    codes: Codes
    noise: Variances
    biases: BiasDesign


class FloatFilter:
    history: History
    held: Mask  # of each row of the current epoch
    arcs: Integers

    def __init__(self, known: bool) -> None:
        """Where the position is `known`, it is the one that the differences are computed for."""
        self._known, self._levels = known, PhaseLevels()
        self._arcs, self._arcs_begun = np.zeros(ROW_KEYS, np.int64), 0
        self._is_blank, self._origin_xyz_m = True, np.zeros(3)

    def reset(self) -> None:
        self._is_blank = True

    def add_biases(self, earlier: Integers) -> None:
        if not self._is_blank:
            self.history.add_biases(earlier)

    def advance(
        self, observed: Observed, broken: Mask, move: Displacement, interval_s: float
    ) -> None:
        """Go on to this epoch, starting the ambiguities of `broken` rows afresh."""
        paired, codes, noise, _ = self._observed = observed
        layout, air, xyz_m = paired.layout, noise.atmosphere, paired.differences.rover_xyz_m
        old = None if self._is_blank else self.history.unknowns
        with_ionosphere = (old is not None and old.with_ionosphere) or (
            air.mean_own_m2 * air.ionosphere_variance > _NEGLIGIBLE_IONOSPHERE_M**2
        )
        if old is None:
            broken = np.ones(layout.size, np.bool_)
            self.history, self._is_blank = self._blank_history(with_ionosphere), False
            self._begin_arcs(broken)
        else:
            self.history.move(move.xyz_m + self._origin_xyz_m - xyz_m, move.covariance_m2)
            self.history.age(interval_s, air)
            is_same = old.biases is observed.biases and old.with_ionosphere == with_ionosphere
            if not is_same or any_of(broken):
                was_held = np.zeros(ROW_KEYS, np.bool_)
                was_held[old.rows.keys] = old.held
                self._arrange(was_held[layout.keys] & ~broken, broken, with_ionosphere)
        self._origin_xyz_m = xyz_m
        self._phase_m = self._levels.reduce(
            paired.differences.phase_m, codes.level_m, layout, broken
        )

    def restart(self, rows: Mask) -> None:
        """Forget the ambiguities of these rows of the current epoch."""
        self._arrange(self.held & ~rows, rows, self.history.unknowns.with_ionosphere)

    def hold(self, rows: Integers, integers: Vector) -> None:
        old, held = self.history.unknowns, self.held.copy()
        held[rows] = True
        self.history.hold(rows, integers, Unknowns(old.rows, old.biases, held, old.with_ionosphere))
        self.held = held
        self._levels.add_cycles(old.rows.keys[rows], integers)
        self._phase_m[rows] -= integers * old.rows.wavelength_m[rows]

    def cut(self, cut: Cut) -> None:
        """Let these biases change, or be counted from other integers, without harm to the rest."""
        design = self.history.unknowns.biases
        self.history.cut(*cut)
        columns = design.matrix.T[cut.biases]
        families = np.flatnonzero(np.bincount(design.family[columns.any(axis=0)]))
        self.history.free_floats(np.concatenate([columns, families[:, None] == design.family]))

    def equations(self, noise: Variances | None = None) -> Equations:
        paired, codes, assumed, _ = self._observed
        unknowns = self.history.unknowns
        return form_equations(unknowns, paired.differences, self._phase_m, codes, noise or assumed)

    def solve(self) -> ConditionalSolution:
        return self.history.solve(self.equations())

    def solve_alone(self) -> ConditionalSolution:
        """Solve this epoch as if it were the first."""
        paired, codes, noise, _ = self._observed
        blank = self._blank_history(self.history.unknowns.with_ionosphere)
        return blank.solve(
            form_equations(blank.unknowns, paired.differences, self._phase_m, codes, noise)
        )

    def _blank_history(self, with_ionosphere: bool) -> History:
        paired, _, noise, biases = self._observed
        none_held = np.zeros(paired.layout.size, np.bool_)
        blank = History(
            Unknowns(paired.layout, biases, none_held, with_ionosphere), noise.atmosphere
        )
        if self._known:
            blank.place(_KNOWN_POSITION_M2)
        return blank

    def _arrange(self, held: Mask, broken: Mask, with_ionosphere: bool) -> None:
        old, layout = self.history.unknowns, self._observed.paired.layout
        biases = self._observed.biases
        self.history.rearrange(Unknowns(layout, biases, held, with_ionosphere), broken)
        self._begin_arcs(broken)
        # Floats were counted from the held rows of their family.
        adrift = set(old.biases.family[old.held].tolist()) - set(biases.family[held].tolist())
        if adrift:
            self.history.free_floats(
                np.equal.outer(sorted(adrift), biases.family).astype(np.float64)
            )

    def _begin_arcs(self, rows: Mask) -> None:
        unknowns = self.history.unknowns
        keys, first = unknowns.rows.keys[rows], self._arcs_begun
        self._arcs_begun += len(keys)
        self._arcs[keys] = np.arange(first, self._arcs_begun)
        self.held, self.arcs = unknowns.held, self._arcs[unknowns.rows.keys]
