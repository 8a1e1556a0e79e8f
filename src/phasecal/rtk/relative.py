"""From one epoch's single differences to a float or fixed position."""

import math
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.biascal.ambiguities import FloatAmbiguities, RowFix
from phasecal.biascal.calibrator import Calibrator
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.biascal.priors import GIVEN_DOUBT, HINT_DOUBT
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import LOST_LOCK
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.code_screen import Codes, screen_codes
from phasecal.rtk.differences import SingleDifferences
from phasecal.rtk.differencing import Paired
from phasecal.rtk.fixing import Fixer
from phasecal.rtk.float_filter import FloatFilter
from phasecal.rtk.float_model import Equations
from phasecal.rtk.float_solution import Estimate
from phasecal.rtk.layout import RowLayout, signature
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.slips import SlipDetector
from phasecal.rtk.weights import Variances, Weights, news

# `fixed` promises 5 cm horizontally and 10 cm vertically, which must be this many sigmas away.
_PROMISE_SIGMAS = 3.0
_MIN_SATELLITES_TO_FIX = 5
_RESIDUAL_LIMIT = 5.0
_MAX_GAP_NS = 330 * SECOND_NS
_MAX_STEP_M = 100.0  # from where the geometry was computed
_MISFIT_PATIENCE = 3, 10 * SECOND_NS  # epochs and time without any fit, before starting afresh


@dataclass(frozen=True, slots=True, eq=False)
class EpochDetail:
    """What lies behind one solution, with an entry for each row of the differences."""

    differences: SingleDifferences
    ambiguities: FloatAmbiguities
    code_residual_m: Vector
    phase_residual_m: Vector
    used: Mask
    fixed: Mask


@dataclass(frozen=True, slots=True, eq=False)
class RelativeFix:
    xyz_m: Vector  # of the rover antenna
    covariance_m2: Matrix
    is_fixed: bool
    ratio: float
    fixed_ambiguities: int
    layout: RowLayout
    detail: EpochDetail


class RelativeSolver:
    """The state of one receiver pair: slips, noise, float filter and code biases."""

    def __init__(self, options: EngineOptions, calibrator: Calibrator) -> None:
        self._calibrator, self._continuous = calibrator, options.mode != "single-epoch"
        self._filter = FloatFilter(options.mode == "static", options.rover_xyz_m is not None)
        self._fixer = Fixer(calibrator, options.inter_system)
        self._slips, self._weights = SlipDetector(), Weights(options.noise)
        self.code_biases = CodeBiasTable()
        self._layout: RowLayout | None = None
        self._time_ns = self._learnt_ns = 0
        self._misfits_since: tuple[int, int] | None = None  # their count, and the first one's time

    def restart(self) -> None:
        """Drop the ambiguities, and keep what is known about the receivers."""
        self._filter.reset()
        self._slips.forget()
        self._misfits_since = None

    def solve(self, paired: Paired, base_xyz_m: Vector) -> RelativeFix:
        differences, time_ns = paired.differences, paired.differences.time_ns
        if not 0 < time_ns - self._time_ns <= _MAX_GAP_NS:
            self.restart()
        self._time_ns = time_ns
        if self._layout is None or self._layout.signature != signature(differences):
            self._layout = RowLayout(differences)
        layout = self._layout
        noise, codes = self._weigh(differences, layout, base_xyz_m)
        slips = self._slips.detect(differences, paired.arc, layout, noise)
        differences.flags[slips.rows] |= LOST_LOCK
        self._calibrator.question(slips.relocked_bands, GIVEN_DOUBT)
        self._calibrator.question(slips.stepped_bands, HINT_DOUBT)
        equations = self._filter.advance(differences, layout, noise, codes, slips.rows)
        estimate, ambiguities = self._float(equations, differences, layout)
        outcome = self._fixer.fix(ambiguities, layout.keys, time_ns)
        fix = outcome.fix
        if outcome.suspect_rows.any():
            self._filter.restart(outcome.suspect_rows)
        held = self._hold(estimate, fix, differences, codes)
        result = _result(held or estimate, fix, held is not None, differences, ambiguities)
        self._slips.remember(
            differences, paired.arc, result.xyz_m, float(result.covariance_m2.trace())
        )
        self._count_misfit(
            fix is not None and held is None and (fix.accepted or not fix.integers.fits)
        )
        return result

    def _weigh(
        self, differences: SingleDifferences, layout: RowLayout, base_xyz_m: Vector
    ) -> tuple[Variances, Codes]:
        noise = self._weights.variances(differences, base_xyz_m)
        codes = screen_codes(differences, layout, noise.code_m2, self.code_biases)
        if self._weights.code.is_due(differences.time_ns):
            # Outliers count too, or a noisy receiver would lose its codes instead of their weight.
            squares = np.where(codes.tests.faulty_rows, 9.0, codes.tests.squares)
            self._weights.code.learn(
                differences.band, squares, codes.tests.redundancy, differences.time_ns
            )
        return noise, codes

    def _float(
        self, equations: Equations, differences: SingleDifferences, layout: RowLayout
    ) -> tuple[Estimate, FloatAmbiguities]:
        """Solve, and calibrate. Calibration draws on the history even in single-epoch mode."""
        if self._continuous or self._calibrator.is_searching:
            estimate = self._filter.solve(equations)
            contradicting = _phase_squares(estimate) > _RESIDUAL_LIMIT**2
            if contradicting.any():
                self._filter.restart(contradicting)
                differences.flags[contradicting] |= LOST_LOCK
                estimate = self._filter.solve(equations)
            ambiguities = self._fixer.eligible(
                estimate.ambiguities(differences), layout.keys, self._time_ns
            )
            self._calibrator.observe(ambiguities, self._time_ns)
            if self._continuous:
                return estimate, ambiguities
        estimate = self._filter.solve(equations, with_history=False)
        return estimate, self._fixer.eligible(
            estimate.ambiguities(differences), layout.keys, self._time_ns
        )

    def _hold(
        self, estimate: Estimate, fix: RowFix | None, differences: SingleDifferences, codes: Codes
    ) -> Estimate | None:
        """Return the estimate given the fix, unless this epoch's phases refuse it."""
        if fix is None or not fix.accepted:
            return None
        held = estimate.given(fix)
        squares = _phase_squares(held)
        if squares.max() > _RESIDUAL_LIMIT**2 * fix.variance_factor:
            return None
        if self._weights.phase.is_due(self._time_ns):
            self._learn(held, fix, squares, differences, codes)
        return held

    def _learn(
        self,
        held: Estimate,
        fix: RowFix,
        squares: Vector,
        differences: SingleDifferences,
        codes: Codes,
    ) -> None:
        unknowns, rows, time_ns = held.equations.unknowns, fix.rows, self._time_ns
        self._weights.phase.learn(
            differences.band[rows], squares[rows], held.phase_redundancy()[rows], time_ns
        )
        if unknowns.with_ionosphere:
            delays, seen = held.state[unknowns.ionosphere], 1 - held.ionosphere_variances()
            self._weights.ionosphere.learn(
                np.zeros(len(delays), np.int64), delays**2, seen, time_ns
            )
        if held.covariance_m2.trace() < 0.1**2:
            share = news((time_ns - self._learnt_ns) / SECOND_NS)
            code_m = differences.code_m + differences.direction @ (
                held.xyz_m - differences.rover_xyz_m
            )
            weights = share / (codes.variances_m2 - codes.lasting_m2)
            self.code_biases.learn(
                differences.band, differences.channel, code_m - code_m[0], weights
            )
            self._learnt_ns = time_ns

    def _count_misfit(self, misfit: bool) -> None:
        """Floats that no integers fit hold a fault that went unnoticed."""
        if not misfit:
            self._misfits_since = None
            return
        count, first_ns = self._misfits_since or (0, self._time_ns)
        self._misfits_since = count + 1, first_ns
        if count + 1 >= _MISFIT_PATIENCE[0] and self._time_ns - first_ns >= _MISFIT_PATIENCE[1]:
            self._filter.reset()
            self._calibrator.question(range(100), GIVEN_DOUBT)
            self._misfits_since = None


def _phase_squares(estimate: Estimate) -> Vector:
    """Return each phase's squared residual over its variance; zero where there is no phase."""
    equations, rows = estimate.equations, estimate.equations.unknowns.rows.size
    return np.fmax(
        equations.residuals_m(estimate.state)[:rows] ** 2 * equations.weights[:rows], 0.0
    )


def _result(
    estimate: Estimate,
    fix: RowFix | None,
    held: bool,
    differences: SingleDifferences,
    ambiguities: FloatAmbiguities,
) -> RelativeFix:
    equations, layout = estimate.equations, estimate.equations.unknowns.rows
    xyz_m, covariance_m2 = estimate.xyz_m, estimate.covariance_m2
    fixed_rows = fix.rows if fix and held else np.zeros(layout.size, np.bool_)
    is_fixed = (
        fix is not None
        and held
        and len(set(differences.satellite[fixed_rows].tolist())) >= _MIN_SATELLITES_TO_FIX
        and math.hypot(*(xyz_m - differences.rover_xyz_m)) < _MAX_STEP_M
        and _keeps_promise(xyz_m, covariance_m2)
    )
    phase_m, code_m = equations.residuals_m(estimate.state).reshape(2, -1)
    used = equations.weights[: layout.size] + equations.weights[layout.size :] > 0
    detail = EpochDetail(differences, ambiguities, code_m, phase_m, used, fixed_rows)
    ratio, count = (fix.integers.ratio, len(fix.integers) * held) if fix else (0.0, 0)
    return RelativeFix(xyz_m, covariance_m2, is_fixed, ratio, count, layout, detail)


def _keeps_promise(xyz_m: Vector, covariance_m2: Matrix) -> bool:
    axes = enu_axes(xyz_m)
    (east, across, _), (_, north, _), (_, _, up) = (axes @ covariance_m2 @ axes.T).tolist()
    major = (east + north) / 2 + math.hypot((east - north) / 2, across)
    return bool(major <= (0.05 / _PROMISE_SIGMAS) ** 2 and up <= (0.10 / _PROMISE_SIGMAS) ** 2)
