"""From one epoch's single differences to a float or fixed position."""

import math
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.biascal.filter.ambiguities import FloatAmbiguities, RowFix
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.biascal.filter.priors import GIVEN_DOUBT, HINT_DOUBT
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import LOST_LOCK
from phasecal.gnss.signals import BAND_COUNT
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.filter.code_screen import screen_codes
from phasecal.rtk.filter.fixing import Fixer
from phasecal.rtk.filter.float_filter import FloatFilter
from phasecal.rtk.filter.float_model import Equations
from phasecal.rtk.filter.float_solution import Estimate
from phasecal.rtk.filter.noise_learning import NoiseLearner
from phasecal.rtk.filter.slips import SlipDetector, Slips
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.weighting.weights import Variances, Weights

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
        self._slips, self._weights = SlipDetector(options.mode == "static"), Weights(options.noise)
        self.code_biases = CodeBiasTable()
        self._learner = NoiseLearner(self._weights, self.code_biases)
        self._time_ns = 0
        self._misfits_since: tuple[int, int] | None = None  # their count, and the first one's time

    def restart(self) -> None:
        """Drop the ambiguities, and keep what is known about the receivers."""
        self._filter.reset()
        self._slips.last_epoch.forget()
        self._misfits_since = None

    def solve(self, paired: Paired, base_xyz_m: Vector) -> RelativeFix:
        differences, time_ns = paired.differences, paired.differences.time_ns
        if not 0 < time_ns - self._time_ns <= _MAX_GAP_NS:
            self.restart()
        self._time_ns = time_ns
        layout, noise = paired.layout, self._weights.variances(differences, base_xyz_m)
        codes = screen_codes(differences, layout, noise, self.code_biases)
        self._learner.from_codes(differences, codes)
        slips = self._find_slips(paired, noise)
        equations = self._filter.advance(differences, layout, noise, codes, slips.rows, slips.moved)
        estimate, ambiguities = self._float(equations, differences)
        outcome = self._fixer.fix(ambiguities, layout.keys, time_ns)
        if np.count_nonzero(outcome.suspect_rows):
            self._filter.restart(outcome.suspect_rows)
        fix = outcome.fix
        held = _held(estimate, fix)
        if fix and held and 2 * len(fix.integers) >= np.count_nonzero(fix.rows):
            self._learner.from_fix(differences, noise, codes, held, fix.rows)
        else:
            self._learner.from_float(differences, layout, noise, estimate)
            if fix and not held:
                self._learner.from_misfit(differences, fix)
        result = _result(held or estimate, fix, held is not None, differences, ambiguities)
        self._slips.last_epoch.remember(differences, layout, result.xyz_m, result.covariance_m2)
        self._count_misfit(bool(fix and not held and (fix.accepted or not fix.integers.fits)))
        return result

    def _find_slips(self, paired: Paired, noise: Variances) -> Slips:
        slips = self._slips.detect(*paired, noise)
        if np.count_nonzero(slips.rows):
            paired.differences.flags[slips.rows] |= LOST_LOCK
            self._learner.earlier_epoch.forget(paired.layout.keys[slips.rows])
            self._calibrator.question(slips.relocked_bands, GIVEN_DOUBT)
            self._calibrator.question(slips.stepped_bands, HINT_DOUBT)
        return slips

    def _float(
        self, equations: Equations, differences: SingleDifferences
    ) -> tuple[Estimate, FloatAmbiguities]:
        """Solve, and calibrate. Calibration draws on the history even in single-epoch mode."""
        keys = equations.unknowns.rows.keys

        def solved(with_history: bool) -> tuple[Estimate, FloatAmbiguities]:
            estimate = self._filter.solve(equations, with_history)
            if with_history and np.count_nonzero(
                refused := estimate.phase_squares > _RESIDUAL_LIMIT**2
            ):
                self._filter.restart(refused)
                self._filter.release_position()
                differences.flags[refused] |= LOST_LOCK
                estimate = self._filter.solve(equations)
            ambiguities = estimate.ambiguities(differences)
            return estimate, self._fixer.eligible(ambiguities, keys, self._time_ns)

        estimate, ambiguities = solved(self._continuous)
        if self._calibrator.is_searching:
            evidence = ambiguities if self._continuous else solved(True)[1]
            self._calibrator.observe(evidence, self._time_ns)
        return estimate, ambiguities

    def _count_misfit(self, misfit: bool) -> None:
        """Floats that no integers fit hold a fault that went unnoticed."""
        if not misfit:
            self._misfits_since = None
            return
        count, first_ns = self._misfits_since or (0, self._time_ns)
        self._misfits_since = count + 1, first_ns
        if count + 1 >= _MISFIT_PATIENCE[0] and self._time_ns - first_ns >= _MISFIT_PATIENCE[1]:
            self._filter.reset()
            self._calibrator.question(range(BAND_COUNT), GIVEN_DOUBT)
            self._misfits_since = None


def _held(estimate: Estimate, fix: RowFix | None) -> Estimate | None:
    """Return the estimate given the fix, unless this epoch's phases refuse it."""
    if fix is None or not fix.accepted:
        return None
    held = estimate.given(fix)
    return held if held.phase_squares.max() <= _RESIDUAL_LIMIT**2 * fix.variance_factor else None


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
    is_fixed = False
    if fix and held:
        covariance_m2 = covariance_m2 * fix.proven_variance_factor
        satellites = len(set(differences.satellite[fixed_rows].tolist()))
        is_near = math.dist(xyz_m.tolist(), differences.rover_xyz_m.tolist()) < _MAX_STEP_M
        is_fixed = is_near and _keeps_promise(xyz_m, covariance_m2, satellites)
    phase_m, code_m = estimate.residuals_m.reshape(2, -1)
    used = equations.weights[: layout.size] + equations.weights[layout.size :] > 0
    detail = EpochDetail(differences, ambiguities, code_m, phase_m, used, fixed_rows)
    ratio, count = (fix.integers.ratio, len(fix.integers) * held) if fix else (0.0, 0)
    return RelativeFix(xyz_m, covariance_m2, is_fixed, ratio, count, layout, detail)


def _keeps_promise(xyz_m: Vector, covariance_m2: Matrix, satellites: int) -> bool:
    """Tell whether the limits of a fix are three sigmas away, and more where little checks them."""
    if satellites <= 4:
        return False
    axes, sigmas = enu_axes(xyz_m), 3 + 1.2 / (satellites - 4)
    (east, across, _), (_, north, _), (_, _, up) = (axes @ covariance_m2 @ axes.T).tolist()
    major = (east + north) / 2 + math.hypot((east - north) / 2, across)
    return bool(
        major <= (FIXED_HORIZONTAL_M / sigmas) ** 2 and up <= (FIXED_VERTICAL_M / sigmas) ** 2
    )
