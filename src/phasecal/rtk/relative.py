"""From one epoch's single differences to a float or fixed position. Time may run either way."""

import math

import numpy as np

from phasecal.arrays import Bytes, Integers, Mask, Vector, any_of
from phasecal.biascal.bands import IS_FDMA
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.biascal.filter.terms import BiasDesign
from phasecal.compiled import kernel
from phasecal.estimation.distributions import SPACE_LIMIT
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.filter.code_screen import screen_codes
from phasecal.rtk.filter.fixing import EpochFixer, Fixed
from phasecal.rtk.filter.float_filter import FloatFilter, Observed
from phasecal.rtk.filter.motion import Displacement, Motion, fit_doppler
from phasecal.rtk.filter.noise_learning import NoiseLearner
from phasecal.rtk.filter.slips import find_slips
from phasecal.rtk.filter.time_differences import FREE_MOVE, PhaseMemory
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.relative_fix import EpochDetail, RelativeFix, position_of
from phasecal.rtk.weighting.correlation import SampleCounter, multipath_memory_s
from phasecal.rtk.weighting.signal_strength import Conditions, SignalStrength
from phasecal.rtk.weighting.weights import Weights

_MAX_GAP_S = 330.0  # a little over the five minutes of the sparsest files
# Sigmas of a phase. Half a cycle is 3.5 of the first; at the second a slip goes unseen.
_FIXABLE_CYCLES, _HOLDABLE_CYCLES = 0.14, 0.2
_AT_REST = Displacement(np.zeros(3), np.zeros((3, 3)))
_PATIENCE_S, _LONGEST_STRIKE_S = 5.0, 2.0  # so it takes three epochs at least
_REMEMBERED_DESIGNS = 8


class RelativeSolver:
    """The state of one receiver pair: motion, slips, noise, the filter and code biases."""

    def __init__(self, options: EngineOptions, calibrator: Calibrator) -> None:
        self._calibrator, self._options = calibrator, options
        self._known = options.rover_xyz_m is not None
        self._filter, self._motion = FloatFilter(self._known), Motion()
        self._last_epoch = PhaseMemory()
        self._strength, self._samples = SignalStrength(), SampleCounter()
        self.weights, self.code_biases = Weights(options.noise), CodeBiasTable()
        self._learner = NoiseLearner(self.weights, self.code_biases)
        self.tian = None
        if options.likelihood == "ratio" and options.calibrate:
            from phasecal.biascal.filter.tian import TianFilters

            self.tian = TianFilters(options.particles, options.seed)
        self._unfixable_bands = IS_FDMA & (not options.calibrate)
        self._designs: dict[RowLayout, BiasDesign] = {}
        self._time_ns, self._ratio, self._conflict_s = 0, 0.0, 0.0

    def restart(self) -> None:
        """Drop the ambiguities, and keep what is known about the receivers."""
        self._filter.reset()
        self._last_epoch.forget()
        self._learner.forget()
        self._designs.clear()
        self._conflict_s = 0.0

    def add_biases(self, earlier: Integers) -> None:
        """Make room for the biases of new bands. `earlier` is each one's index so far, or -1."""
        self._filter.add_biases(earlier)
        self._designs.clear()

    def solve(self, paired: Paired, base_xyz_m: Vector) -> RelativeFix:
        differences, layout = paired.differences, paired.layout
        interval_s = self._tick(differences.time_ns)
        conditions = self._strength.assess(paired)
        observed = self._observe(paired, conditions, base_xyz_m)
        doppler = fit_doppler(paired, observed.noise.doppler_m2ps2)
        expected = self._motion.predict(interval_s, doppler)
        memory_s = multipath_memory_s(self._motion.speed_mps)
        if self._learner.from_codes(observed, doppler, memory_s):
            observed = self._observe(paired, conditions, base_xyz_m)
        _, codes, noise, _ = observed
        fixer = self._advance(observed, expected, abs(interval_s), memory_s)
        rows, is_fixable = self._fixable_rows(observed)
        if self.tian and len(rows):
            floats = self._filter.solve_alone().ambiguities(rows, self._filter.arcs, noise.freedom)
            self.tian.update(floats, self._calibrator.terms, self._calibrator.reported_terms)
        fixed = fixer.fix(rows)
        estimate, held = fixed.estimate, self._filter.held
        if any_of(fixer.broken):
            differences.flags[fixer.broken] |= LOST_LOCK
            self._learner.forget(layout.keys[fixer.broken])
        # An error of the given position must not pass for noise, or wrong integers would fit.
        self._learner.from_phases(
            observed, estimate, None if self._known else fixed.misfit, memory_s
        )

        xyz_m, covariance_m2, variance_m2, is_fixed = position_of(estimate, differences.rover_xyz_m)
        self._last_epoch.remember(paired, noise, xyz_m, variance_m2)
        equations = estimate.equations
        shares = self._samples.count(
            layout.keys, abs(interval_s), memory_s, codes.lasting_m2, codes.variances_m2
        )
        if fixed.decisive:
            learnt = self.weights.variances(differences, conditions, base_xyz_m)
            equations, shares = self._filter.equations(learnt), np.ones_like(shares)
        evidence = self._filter.history.absorb(equations, shares)
        self._calibrator.update(evidence, observed.biases, held, is_fixable)
        self._watch(fixed, abs(interval_s))
        self._ratio = self._ratio if fixed.ratio is None else fixed.ratio
        return RelativeFix(
            xyz_m,
            covariance_m2,
            variance_m2,
            is_fixed and not fixed.outvoted,
            EpochDetail(estimate, differences, conditions, noise),
            self._motion.velocity_mps,
            self._ratio,
            self._calibrator.count_integers(observed.biases, held),
        )

    def _tick(self, time_ns: int) -> float:
        """Return the seconds since the last epoch. The first counts as one after a short while."""
        interval_s = (time_ns - self._time_ns) / SECOND_NS if self._time_ns else 1.0
        self._time_ns = time_ns
        if 0 < abs(interval_s) <= _MAX_GAP_S:
            return interval_s
        self.restart()
        return _MAX_GAP_S

    def _observe(self, paired: Paired, conditions: Conditions, base_xyz_m: Vector) -> Observed:
        differences, layout = paired.differences, paired.layout
        if layout not in self._designs:
            if len(self._designs) > _REMEMBERED_DESIGNS:
                self._designs.clear()
            self._designs[layout] = BiasDesign(self._calibrator.columns, layout)
        if any_of(orphans := self._designs[layout].lacks_reference):
            # Between frequencies, phases are counted from the code of a band that is now absent.
            differences.phase_m[orphans & (layout.clock_shares[1] != 0)] = np.nan
        noise = self.weights.variances(differences, conditions, base_xyz_m)
        codes = screen_codes(differences, layout, noise, self.code_biases)
        return Observed(paired, codes, noise, self._designs[layout])

    def _advance(
        self, observed: Observed, expected: Displacement, interval_s: float, memory_s: float
    ) -> EpochFixer:
        """Find the slips, and bring the filter and the biases to this epoch."""
        paired, _, noise, _ = observed
        slips = find_slips(self._last_epoch, paired, noise, memory_s, expected)
        if slips.unbroken_count > 3:
            self._motion.update(slips.displacement)
        self._learner.from_slip_test(observed, slips.changes)
        broken = slips.broken
        if self._options.mode == "single-epoch":
            broken, expected = np.ones(len(broken), np.bool_), FREE_MOVE
        is_still = self._known or (self._options.mode == "static" and not slips.shows_a_move)
        self._filter.advance(observed, broken, _AT_REST if is_still else expected, interval_s)
        if any_of(faded := self._filter.held & (noise.noise_cycles > _HOLDABLE_CYCLES)):
            self._filter.restart(faded)
        fixer = EpochFixer(
            self._filter, self._calibrator, observed, slips.broken, broken.copy(), not self._known
        )
        fixer.note_breaks(slips.jumped)
        return fixer

    def _fixable_rows(self, observed: Observed) -> tuple[Integers, Mask]:
        """Return the rows whose ambiguities can be integers: best measured first, and as a mask."""
        paired, _, noise, _ = observed
        differences, layout = paired.differences, paired.layout
        return _best_first(
            differences.flags,
            differences.phase_m,
            layout.band,
            self._unfixable_bands,
            layout.partner_row,
            (noise.noise_cycles, noise.phase_m2, noise.shared_m2, noise.stale_m2),
            noise.atmosphere.own_m,
            noise.atmosphere.own_variance,
        )

    def _watch(self, fixed: Fixed, interval_s: float) -> None:
        """A filter that the codes contradict, or that no integers fit, holds a hidden fault."""
        if any_of(fixed.outliers):
            self._filter.restart(fixed.outliers)
        conflict = fixed.estimate.code_conflict()
        if fixed.fits and conflict < SPACE_LIMIT:
            self._conflict_s = 0.0
            return
        self._conflict_s += min(interval_s, _LONGEST_STRIKE_S)
        if self._conflict_s >= _PATIENCE_S:
            self._filter.reset()
            self._conflict_s = 0.0


@kernel
def _best_first(
    flags: Bytes,
    phase_m: Vector,
    band: Integers,
    unfixable_bands: Mask,
    partner: Integers,
    noise: tuple[Vector, Vector, Vector, Vector],
    air_m: Vector,
    air_variance: float,
) -> tuple[Integers, Mask]:
    noise_cycles, phase_m2, shared_m2, stale_m2 = noise
    rows, errors_m2, count = np.empty(len(band), np.int64), np.empty(len(band)), 0
    is_fixable = np.zeros(len(band), np.bool_)
    for row in range(len(band)):
        is_whole = flags[row] & HALF_CYCLE_UNKNOWN == 0 and math.isfinite(phase_m[row])
        if is_whole and noise_cycles[row] < _FIXABLE_CYCLES and not unfixable_bands[band[row]]:
            # In metres, and with its first band's ionosphere, a satellite's rows stay together.
            errors_m2[row] = phase_m2[row] + shared_m2[row] + stale_m2[row]
            errors_m2[row] += air_variance * air_m[partner[row]] ** 2
            place, count = count, count + 1
            while place > 0 and errors_m2[rows[place - 1]] > errors_m2[row]:
                rows[place], place = rows[place - 1], place - 1
            rows[place], is_fixable[row] = row, True
    return rows[:count], is_fixable
