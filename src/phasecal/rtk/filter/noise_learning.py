"""Learning a receiver pair's noise, ionosphere and code biases from the residuals of a run."""

import math

import numpy as np

from phasecal.arrays import Integers, Vector, any_of
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.biascal.filter.resolution import Misfit
from phasecal.estimation.cadence import Cadence
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.information import independent_share
from phasecal.estimation.snooping import Snooped
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.filter.float_filter import Observed
from phasecal.rtk.filter.float_solution import FilterEstimate
from phasecal.rtk.filter.time_differences import Changes, PhaseMemory
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.weighting.atmosphere import COMMON_MEMORIES_S, OWN_MEMORY_S, drift_factor
from phasecal.rtk.weighting.correlation import MULTIPATH_MEMORY_S, change_factor
from phasecal.rtk.weighting.weights import Variances, Weights

# Outliers count as four sigmas, or a noisy receiver would lose its rows instead of their weight.
_OUTLIER_SQUARE = 16.0
_LAG_S = 20.0  # shorter time differences show little of the multipath
_IONOSPHERE_LAG_S = 240.0
_VISIBLE_AIR_M2 = 0.004**2  # for 1 mm/km, which is at about 2 km
_HELD_POSITION_M, _MUCH = 0.2, 1.3
# What spoils the codes spoils the phases, whose lasting errors show only once they are fixed. On
# the real pairs this line gives the phases' level within a factor of 1.7 in sigma.
_LEAST_PHASE_LEVEL, _PHASE_PER_CODE_LEVEL = 0.3, 0.8
_PERIOD_S, _CODE_BIAS_PERIOD_S = 3.0, 20.0


class NoiseLearner:
    def __init__(self, weights: Weights, code_biases: CodeBiasTable) -> None:
        self._weights, self._code_biases = weights, code_biases
        self._earlier_epoch, self._geometry_free = PhaseMemory(), _GeometryFreeChanges()
        self._of_codes, self._of_phases = Cadence(_PERIOD_S), Cadence(_PERIOD_S)
        self._of_misfits = Cadence(_PERIOD_S)
        self._of_slip_tests, self._was_held = Cadence(0.0), False
        self._of_code_biases = Cadence(_CODE_BIAS_PERIOD_S)

    def forget(self, keys: Integers | None = None) -> None:
        """Note that these rows' arcs have ended, or all."""
        self._earlier_epoch.forget(keys)
        self._geometry_free.start_m[slice(None) if keys is None else keys] = np.nan

    def from_codes(self, observed: Observed, doppler: Snooped | None, memory_s: float) -> bool:
        """Return whether the variances have grown so much that this epoch's are wrong."""
        paired, codes, noise, _ = observed
        if not self._of_codes.is_due(paired.differences.time_ns):
            return False
        since_s = self._of_codes.tick(paired.differences.time_ns) or math.inf
        band, first = paired.layout.band, paired.layout.first_row
        share = _share_of_squares(since_s, memory_s)
        self._weights.code.learn(band, noise.features, *_capped(codes.tests, share), since_s)
        code_level = self._weights.code.level
        self._weights.phase.expect(_LEAST_PHASE_LEVEL + _PHASE_PER_CODE_LEVEL * code_level)
        if doppler is not None:
            features = noise.features[first]
            self._weights.doppler.learn(band[first], features, *_capped(doppler, 1.0), since_s)
        return self._weights.code.level_of(band.item(0)) > _MUCH * noise.code_factor.item(0)

    def from_slip_test(self, observed: Observed, changes: Changes) -> None:
        """From one epoch to the next an error changes little, so that only bounds it from below."""
        paired, _, noise, _ = observed
        if self._was_held or not self._of_slip_tests.is_due(time_ns := paired.differences.time_ns):
            return
        squares, redundancy = _capped(changes.tests, changes.noise_m2 / changes.variances_m2)
        if squares.sum() > redundancy.sum() > 1:
            self._of_slip_tests.tick(time_ns)
            self._weights.phase.learn(
                paired.layout.band, noise.features, squares / 2, redundancy / 2, 0.0
            )

    def from_phases(
        self, observed: Observed, estimate: FilterEstimate, misfit: Misfit | None, memory_s: float
    ) -> None:
        self._was_held = estimate.held_redundancy > 1 and estimate.variance_m2 < _HELD_POSITION_M**2
        if self._was_held:
            self._from_held(observed, estimate, memory_s)
            return
        self._from_changes(observed, estimate, memory_s)
        if misfit and not _shows_the_air(observed.noise):
            self._from_misfit(observed, misfit, memory_s)

    def _from_misfit(self, observed: Observed, misfit: Misfit, memory_s: float) -> None:
        """The distance to the likely integers shows also the errors that do not change."""
        paired, _, noise, _ = observed
        if self._of_misfits.is_due(time_ns := paired.differences.time_ns):
            since_s, rows = self._of_misfits.tick(time_ns) or math.inf, paired.layout.size
            shares = np.full(rows, _share_of_squares(since_s, memory_s) * misfit.probability / rows)
            self._weights.phase.learn(
                paired.layout.band,
                noise.features,
                misfit.squares * shares,
                misfit.size * shares,
                0.0,
            )

    def _from_changes(self, observed: Observed, estimate: FilterEstimate, memory_s: float) -> None:
        """Without a fix, time differences show the phase noise and the ionosphere."""
        paired, _, noise, _ = observed
        age_s = self._earlier_epoch.age_s(paired.differences.time_ns)
        if age_s < _LAG_S:
            return
        # Both assumptions err towards more noise, since a change hides the errors that last.
        changes = self._earlier_epoch.compare(paired, noise, 2 * memory_s, drift_scale=0.0)
        if changes.tests.redundancy.sum() > 1:
            share = changes.noise_m2 / changes.variances_m2 * _share_of_squares(age_s, memory_s)
            self._weights.phase.learn(
                paired.layout.band, noise.features, *_capped(changes.tests, share), age_s
            )
        if _shows_the_air(noise):
            self._weights.own_ionosphere.learn(
                *self._geometry_free.compare(observed, memory_s), 0.0
            )
        xyz_m = paired.differences.rover_xyz_m + estimate.offset_m
        self._earlier_epoch.remember(paired, noise, xyz_m, estimate.variance_m2)

    def _from_held(self, observed: Observed, estimate: FilterEstimate, memory_s: float) -> None:
        (paired, _, noise, _), weights = observed, self._weights
        unknowns, time_ns = estimate.equations.unknowns, paired.differences.time_ns
        if not self._of_phases.is_due(time_ns):
            return
        since_s, air = self._of_phases.tick(time_ns) or math.inf, noise.atmosphere
        self.forget()
        share = _share_of_squares(since_s, memory_s)
        squares = np.minimum(estimate.phase_squares, _OUTLIER_SQUARE) * (share * unknowns.held)
        redundancy = estimate.phase_redundancy * (share * unknowns.held)
        weights.phase.learn(paired.layout.band, noise.features, squares, redundancy, since_s)
        shares = (
            share * (noise.shared_m2 / (noise.shared_m2 + noise.stale_m2))[paired.layout.first_row]
        )
        squares, redundancy = estimate.process_squares(unknowns.shared, 1.0)
        weights.shared_ratio.learn(squares * shares, redundancy * shares, since_s)
        if unknowns.with_ionosphere and _shows_the_air(noise):
            zenith = slice(unknowns.common_air.start, unknowns.common_air.start + 1)
            gradient = slice(zenith.stop, unknowns.common_air.stop)
            for size, part, variance, process_s in (
                (weights.own_ionosphere, unknowns.own_air, air.own_variance, OWN_MEMORY_S),
                (weights.troposphere, zenith, air.common_variances[0], COMMON_MEMORIES_S[0]),
                (
                    weights.common_ionosphere,
                    gradient,
                    air.common_variances[1],
                    COMMON_MEMORIES_S[1],
                ),
            ):
                squares, redundancy = estimate.process_squares(part, variance)
                # What an estimate tells of its process goes with the square of its redundancy.
                shares = _share_of_squares(since_s, process_s) * redundancy
                size.learn(squares * shares, redundancy * shares, since_s)
        if self._of_code_biases.is_due(time_ns) and estimate.variance_m2 < 0.1**2:
            self._learn_code_biases(observed, estimate)

    def _learn_code_biases(self, observed: Observed, estimate: FilterEstimate) -> None:
        differences, codes = observed.paired.differences, observed.codes
        since_s = self._of_code_biases.tick(differences.time_ns) or math.inf
        code_m = differences.code_m + differences.direction @ estimate.offset_m
        share = independent_share(since_s, MULTIPATH_MEMORY_S)
        weights = share / (codes.variances_m2 - codes.lasting_m2)
        self._code_biases.learn(differences.band, differences.channel, code_m - code_m[0], weights)


class _GeometryFreeChanges:
    """How far each satellite's bands have drifted apart, which only the ionosphere does."""

    def __init__(self) -> None:
        self.start_m = np.full(ROW_KEYS, np.nan)
        self._start_ns = self._last_ns = 0

    def compare(self, observed: Observed, memory_s: float) -> tuple[Vector, Vector]:
        """Return squares and redundancy of the satellites' own ionosphere."""
        differences, layout, noise = (
            observed.paired.differences,
            observed.paired.layout,
            observed.noise,
        )
        first, combination, air = layout.partner_row, layout.combination_index, noise.atmosphere
        change_m = differences.phase_m - self.start_m[layout.keys]
        change_m -= change_m[first]
        known = np.isfinite(change_m) & (first != np.arange(layout.size))
        lag_s = abs(differences.time_ns - self._start_ns) / SECOND_NS
        fresh = abs(differences.time_ns - self._last_ns) / SECOND_NS / lag_s
        self._last_ns = differences.time_ns
        if lag_s >= _IONOSPHERE_LAG_S or not any_of(known):
            self.start_m[:], self._start_ns = np.nan, differences.time_ns
            self.start_m[layout.keys] = differences.phase_m
        change_m -= group_medians(change_m, combination, combination.max() + 1)[combination]
        drift = drift_factor(lag_s) * air.own_variance
        air_m2 = drift * (air.own_m - air.own_m[first]) ** 2
        total_m2 = air_m2 + (noise.phase_m2 + noise.phase_m2[first]) * change_factor(
            lag_s, memory_s
        )
        # A satellite counts once, and the median has taken one of each combination.
        counts = np.bincount(combination, known)[combination]
        share = fresh * air_m2 / total_m2 / np.maximum(np.bincount(first, known)[first], 1)
        squares = np.minimum(change_m**2 / total_m2, 2 * _OUTLIER_SQUARE)
        return (squares * share)[known], (share * (counts - 1) / np.maximum(counts, 1))[known]


def _shows_the_air(noise: Variances) -> bool:
    """Near the base, whatever differs between two bands would pass for a wild ionosphere."""
    return noise.atmosphere.mean_own_m2 > _VISIBLE_AIR_M2


def _share_of_squares(since_s: float, memory_s: float) -> float:
    """Squares lose their likeness twice as fast as the errors themselves."""
    return independent_share(2 * since_s, memory_s)


def _capped(tests: Snooped, share: float | Vector) -> tuple[Vector, Vector]:
    if not tests.has_faults:
        return tests.squares * share, tests.redundancy * share
    squares = np.where(tests.faulty_rows, _OUTLIER_SQUARE, tests.squares)
    return squares * share, np.where(tests.faulty_rows, 1.0, tests.redundancy) * share
