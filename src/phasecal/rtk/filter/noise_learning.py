"""Learning a receiver pair's noise and code biases from the residuals of a run."""

import math

import numpy as np

from phasecal.arrays import Mask
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.biascal.filter.ambiguities import RowFix
from phasecal.estimation.cadence import Cadence
from phasecal.estimation.information import news
from phasecal.rtk.filter.code_screen import Codes
from phasecal.rtk.filter.float_solution import Estimate
from phasecal.rtk.filter.time_differences import PhaseMemory
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import MULTIPATH_MEMORY_S, Variances, Weights

_OUTLIER_SQUARE = 9.0
_LAG_S = 25.0  # shorter time differences show little of the multipath
_CHANGE_OVER_NOISE = 1.4  # 2 for white noise, and less for the multipath that a change hides
_CODE_BIAS_PERIOD_S, _MISFIT_PERIOD_S = 20.0, 1.0
_MAX_RAISE = 3.0  # more is a fault rather than noise


class NoiseLearner:
    def __init__(self, weights: Weights, code_biases: CodeBiasTable) -> None:
        self._weights, self._code_biases = weights, code_biases
        self.earlier_epoch = PhaseMemory()
        self._misfit_cadence = Cadence(_MISFIT_PERIOD_S)
        self._code_biases_cadence = Cadence(_CODE_BIAS_PERIOD_S)

    def from_codes(self, differences: SingleDifferences, codes: Codes) -> None:
        if self._weights.code.cadence.is_due(differences.time_ns):
            # Outliers count too, or a noisy receiver would lose its codes instead of their weight.
            squares = np.where(codes.tests.faulty_rows, _OUTLIER_SQUARE, codes.tests.squares)
            redundancy = codes.tests.redundancy
            self._weights.code.learn(differences.band, squares, redundancy, differences.time_ns)

    def from_float(
        self,
        differences: SingleDifferences,
        layout: RowLayout,
        noise: Variances,
        estimate: Estimate,
    ) -> None:
        """Without a fix, only time differences show the phase noise."""
        if self.earlier_epoch.age_s(differences.time_ns) < _LAG_S:
            return
        change_m2 = _CHANGE_OVER_NOISE * noise.phase_m2
        _, variances_m2, tests = self.earlier_epoch.compare(differences, layout, noise, change_m2)
        if tests.redundancy.sum() > 0.1:
            share = noise.receiver_share * change_m2 / variances_m2
            squares = np.where(tests.faulty_rows, _OUTLIER_SQUARE, tests.squares) * share
            self._weights.phase.learn(
                differences.band, squares, tests.redundancy * share, differences.time_ns
            )
        self.earlier_epoch.remember(differences, layout, estimate.xyz_m, estimate.covariance_m2)

    def from_misfit(self, differences: SingleDifferences, fix: RowFix) -> None:
        """The true integers fit no better than the best ones, so their misfit bounds the noise."""
        if fix.proven_variance_factor > 1 and self._misfit_cadence.is_due(differences.time_ns):
            self._misfit_cadence.tick(differences.time_ns)
            self._weights.phase.raise_by(min(fix.variance_factor, _MAX_RAISE), len(fix.integers))

    def from_fix(
        self,
        differences: SingleDifferences,
        noise: Variances,
        codes: Codes,
        held: Estimate,
        fixed: Mask,
    ) -> None:
        unknowns, time_ns = held.equations.unknowns, differences.time_ns
        if not self._weights.phase.cadence.is_due(time_ns):
            return
        self.earlier_epoch.forget()
        share = noise.receiver_share * fixed
        self._weights.phase.learn(
            differences.band, held.phase_squares * share, held.phase_redundancy() * share, time_ns
        )
        if unknowns.with_ionosphere:
            delays, seen = held.state[unknowns.ionosphere], 1 - held.ionosphere_variances()
            self._weights.ionosphere.learn(
                np.zeros(len(delays), np.int64), delays**2, seen, time_ns
            )
        if self._code_biases_cadence.is_due(time_ns) and held.covariance_m2.trace() < 0.1**2:
            since_s = self._code_biases_cadence.tick(time_ns) or math.inf
            code_m = differences.code_m + differences.direction @ (
                held.xyz_m - differences.rover_xyz_m
            )
            weights = news(since_s, MULTIPATH_MEMORY_S) / (codes.variances_m2 - codes.lasting_m2)
            self._code_biases.learn(
                differences.band, differences.channel, code_m - code_m[0], weights
            )
