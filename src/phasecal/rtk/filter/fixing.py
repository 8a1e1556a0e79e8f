"""Keeping the filter's rows and the biases' posterior in step: screening, releasing and holding."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, any_of
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.biascal.filter.resolution import Misfit, Resolution
from phasecal.biascal.filter.steps import Continuity
from phasecal.estimation.snooping import INSEPARABLE
from phasecal.rtk.filter.float_filter import FloatFilter, Observed
from phasecal.rtk.filter.float_solution import ConditionalSolution, FilterEstimate
from phasecal.rtk.filter.time_differences import FREE_MOVE

_RESIDUAL_LIMIT = 4.0  # sigmas; one false alarm in 16,000 phases
_ANCHORED_M = 0.1  # half a wavelength
_OUTVOTING_REDUNDANCY, _CLEAN_CYCLES = 3.5, 0.05
_HOLDING_M, _AMPLE_REDUNDANCY = 0.15, 12.0


class Fixed(NamedTuple):
    estimate: FilterEstimate
    ratio: float | None  # of a search that had no held position to lean on
    fits: bool  # whether noise can explain the misfit of the best integers
    misfit: Misfit | None  # of such a search that held nothing
    outliers: Mask  # floats that are far from any integer
    decisive: bool  # whether the biases' posterior rests on this epoch
    outvoted: bool  # whether the held rows may be wrong, and the floats right


@dataclass(slots=True, eq=False)
class EpochFixer:
    """The work of one epoch, after the filter has advanced to it."""

    filter: FloatFilter
    calibrator: Calibrator
    observed: Observed
    broken: Mask  # it grows with the rows that the residuals refuse
    new: Mask  # the rows whose ambiguities start in this epoch
    may_move: bool

    def note_breaks(self, jumped: Mask) -> None:
        rows = Continuity(~self.broken, jumped, self.filter.held, self.filter.arcs)
        time_ns = self.observed.paired.differences.time_ns
        if cut := self.calibrator.predict(self.observed.biases, rows, time_ns, self.observed.noise):
            self.filter.cut(cut)

    def fix(self, rows: Integers) -> Fixed:
        """Hold as many of these rows, which come best first, as the posterior makes sure."""
        (solution, estimate), outliers = self._screened(), np.zeros(len(self.broken), np.bool_)
        ratio, fits, misfit, decisive = None, True, None, False
        outvoted = False
        # Where many held rows give the position, a few more can wait.
        can_wait = estimate.held_redundancy > _AMPLE_REDUNDANCY and self.calibrator.has_just_tried
        rows = rows[:0] if can_wait else rows[~self.filter.held[rows]]
        while len(rows):
            anchored = any_of(self.filter.held) and estimate.variance_m2 < _ANCHORED_M**2
            found = self.calibrator.resolve(
                solution.ambiguities(rows, self.filter.arcs, self.observed.noise.freedom),
                anchored,
                bool(self.new[rows].all()),
            )
            if found.fix and (cut := self.calibrator.cut_for(found)):
                self.filter.cut(cut)
                solution, estimate = self._screened()
                continue
            outvoted |= anchored and self._is_outvoted(found, len(rows), estimate)
            if not anchored:
                ratio, fits, misfit = found.ratio, found.fits, found.misfit
            if found.fix or anchored:
                outliers[found.outliers] = True
            # Integers that leave the position open would be held with nothing to check them.
            if found.fix is None or estimate.variance_given_m2(found.fix.rows) > _HOLDING_M**2:
                break
            self.filter.hold(found.fix.rows, found.fix.integers)
            decisive |= self.calibrator.accept(found.fix, self.observed.biases, self.filter.held)
            solution, estimate = self._screened()
            # Where the position was known already, a second try would find nothing new.
            tried = np.zeros(len(outliers), np.bool_)
            tried[found.floats.rows if anchored else found.fix.rows] = True
            rows = rows[~(tried | self.filter.held | outliers)[rows]]
        return Fixed(estimate, ratio, fits and not outvoted, misfit, outliers, decisive, outvoted)

    def _is_outvoted(self, found: Resolution, floats: int, estimate: FilterEstimate) -> bool:
        """Floats that fit no integers prevail if they are more, or clean and the held rows few."""
        if not found.fits and floats > np.count_nonzero(self.filter.held):
            return True
        is_clean = self.observed.noise.noise_cycles[found.outliers] < _CLEAN_CYCLES
        return estimate.held_redundancy < _OUTVOTING_REDUNDANCY and any_of(is_clean)

    def _screened(self) -> tuple[ConditionalSolution, FilterEstimate]:
        """Solve, and drop what the residuals contradict: the position so far, or some arcs."""
        while True:
            solution = self.filter.solve()
            estimate = solution.given(*self.calibrator.estimate(solution.evidence))
            statistics, worst = estimate.statistics, estimate.worst_statistic
            if worst <= _RESIDUAL_LIMIT**2:
                return solution, estimate
            if self.may_move and self.filter.history.position_conflict(estimate) > worst:
                self.filter.history.move(*FREE_MOVE)
                self.may_move = False
                continue
            refused = (statistics > worst - INSEPARABLE / 2) & (self.filter.held | ~self.new)
            if not any_of(refused):
                raise np.linalg.LinAlgError("the phases of new arcs have residuals")
            self.broken, self.new = self.broken | refused, self.new | refused
            self.filter.restart(refused)
            self.note_breaks(refused)
