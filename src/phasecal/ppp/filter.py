"""The adaptively robust filter, for one system or for several jointly."""

import copy
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from statistics import median
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.errors import InputError
from phasecal.estimation.grouping import members
from phasecal.estimation.robust import Update, three_segment
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    QZSS,
    system_of,
)
from phasecal.gnss.time import DAY_NS, HOUR_NS, SECOND_NS
from phasecal.ppp.clock import ClockSteps
from phasecal.ppp.model import CODE_TO_PHASE, ModelledEpoch
from phasecal.ppp.options import Known, PppOptions
from phasecal.ppp.parameters import (
    CLOCK,
    FIRST_ARC,
    FIRST_ISB,
    GRADIENTS,
    POSITION,
    SHARED,
    UNKNOWN_M2,
    WET,
    Parameters,
    Snapshot,
)
from phasecal.ppp.weights import RunningComponents

REFERENCE_ORDER = (GPS, GALILEO, BEIDOU, GLONASS, QZSS)

_WET_SIGMA_M, _GRADIENT_SIGMA_M = 0.15, 0.001
_NEW_PRODUCT_M = 0.05  # how far orbits and clocks may jump from one day's product to the next
# c0 and c1 of eq. 6.12. Xu's c0 of 1.5 would weaken a sound position at one epoch in ten.
_MOVED_SIGMAS = (3.0, 6.0)
_FEWEST_TO_SHOW_MOTION = 6  # satellites; with fewer, one bad phase looks the same
_SLOW_ERROR_NS = 30 * SECOND_NS
_FAR_FROM_CODE_M = 300.0  # a microsecond: ten times the error of a poor code fix


@dataclass(slots=True)
class FilterState:
    """All that one epoch hands to the next, and one run to another."""

    parameters: Parameters = field(default_factory=Parameters)
    components: RunningComponents = field(default_factory=RunningComponents.nominal)
    time_ns: int | None = None
    reference: int = GPS  # the system that the clock refers to
    biased: list[int] = field(default_factory=list)  # the systems whose ISB is being estimated


class Fit(NamedTuple):
    """How one epoch's phases fitted, by row."""

    satellite: Integers
    standardised: Vector
    weight: Vector
    moved: bool  # a position that should have stood still was found elsewhere


class Filter:
    """A Kalman filter on ionosphere-free ranges (Xu 2016, sections 5.2 and 6.3).

        phase = design · (marker, wet delay, gradients) + clock + ISB + ambiguity
        code  = design · (marker, wet delay, gradients) + clock + ISB + code bias

    The troposphere and the ambiguities walk at random. The clock and a kinematic marker are new at
    each epoch, and an ISB at each interval.
    """

    def __init__(self, options: PppOptions, start_ns: int, state: FilterState) -> None:
        self._options, self._start_ns = options, start_ns
        self.state = state
        self.snapshots: dict[int, Snapshot] = {}  # of the last epoch, by branch
        self._clock_steps = ClockSteps()
        self._running = False

    def step(
        self, epoch: ModelledEpoch, zenith_delay: Known | None, system_factors: Vector | None = None
    ) -> Fit:
        """Take in one epoch. `system_factors` scale each system's variances."""
        state, parameters, ranges = self.state, self.state.parameters, epoch.ranges
        is_new = self._predict_position(epoch)
        self._predict_slow_terms(epoch)
        clock_interval_s = self._predict_clocks(epoch)
        if zenith_delay is not None:
            self._constrain_zenith_delay(epoch, zenith_delay)
        arc = parameters.match_arcs(ranges, epoch.time_ns)
        system = system_of(ranges.satellite)
        group = np.concatenate([system, system + POSITIONING_SYSTEMS])
        factor = self._variance_factors(system_factors)[group]
        observations = (*self._linearise(epoch, system, arc), factor * self._variances_m2(epoch))
        if clock_interval_s:
            step_m = Update(parameters.covariance, *observations).departure(slice(CLOCK, FIRST_ISB))
            variance_m2 = self._clock_steps.variance_m2(step_m.values[0], clock_interval_s)
            parameters.loosen(CLOCK, variance_m2)
        update = Update(parameters.covariance, *observations)
        moved = False
        if self._options.robust:
            if not is_new and update.discrepancy(POSITION) > _MOVED_SIGMAS[0]:
                moved = self._adapt(*observations)
                update = Update(parameters.covariance, *observations)
            update.reweight()
        if self._options.by_system:
            estimate = update.apply_by_groups(parameters.values, members(np.tile(system, 2)))
        else:
            estimate = update.apply(parameters.values)
        self.snapshots = {parameters.branch: parameters.end_epoch(estimate)}
        state.components.learn(group, update, factor)
        for place, weight in zip(arc.tolist(), update.weight.tolist(), strict=False):
            entry = parameters.arcs[place]
            entry.refusals = 0 if weight else entry.refusals + 1
        state.time_ns, self._running = epoch.time_ns, True
        phases = slice(len(arc))
        return Fit(ranges.satellite, update.standardised[phases], update.weight[phases], moved)

    def with_free_position(self, branch: int) -> "Filter":
        """Return a copy that knows nothing of the position."""
        options = replace(self._options, priors=replace(self._options.priors, position=None))
        free = Filter(options, self._start_ns, copy.deepcopy(self.state))
        free._clock_steps, free._running = copy.deepcopy(self._clock_steps), self._running
        free.state.parameters.loosen(POSITION, UNKNOWN_M2)
        free.state.parameters.branch = branch
        return free

    def _variances_m2(self, epoch: ModelledEpoch) -> Vector:
        """Return the nominal variances: all phases, then all codes.

        Errors of code and satellite clock are slow, so a higher rate must not count as more data.
        """
        ranges, step_ns = epoch.ranges, abs(epoch.time_ns - (self.state.time_ns or 0))
        repeats = max(_SLOW_ERROR_NS / max(step_ns, 10**7), 1.0)
        phase_m2 = ranges.phase_variance_m2 + repeats * ranges.product_variance_m2
        return np.concatenate([phase_m2, repeats * CODE_TO_PHASE**2 * ranges.phase_variance_m2])

    def _variance_factors(self, system_factors: Vector | None) -> Vector:
        factors = self.state.components.cautious_factors
        if system_factors is not None:
            factors = factors * np.tile(system_factors, 2)
        return np.ones_like(factors) if self._options.weights == "equal" else factors

    def _crosses(self, time_ns: int, period_s: float, origin_ns: int = 0) -> bool:
        """Tell whether a new period has begun since the last epoch."""
        last_ns, period_ns = self.state.time_ns, round(period_s * SECOND_NS)
        if last_ns is None or period_ns == 0:
            return True
        return (time_ns - origin_ns) // period_ns != (last_ns - origin_ns) // period_ns

    def _predict_position(self, epoch: ModelledEpoch) -> bool:
        """Return whether the position starts anew."""
        options, parameters = self._options, self.state.parameters
        is_new = self.state.time_ns is None
        if options.mode == "kinematic":
            is_new = self._crosses(epoch.time_ns, options.hold_s, self._start_ns)
        if is_new:
            parameters.restart(POSITION, epoch.marker_m, UNKNOWN_M2)
        prior = options.priors.position
        in_force = prior and epoch.time_ns - self._start_ns <= prior.lasts_s * SECOND_NS
        if prior and in_force and (is_new or not self._running):
            sigma_m = np.array(prior.sigma_enu_m)
            axes, sigma_m = epoch.axes[np.isfinite(sigma_m)], sigma_m[np.isfinite(sigma_m)]
            apart_m = math.hypot(*axes @ (prior.xyz_m - epoch.marker_m))
            if not self._running and apart_m > _FAR_FROM_CODE_M + 5 * sigma_m.max():
                raise InputError(
                    f"--position is {apart_m:.0f} m from where the ranges put it; check it"
                )
            parameters.constrain(axes, axes @ prior.xyz_m, sigma_m)
        return is_new

    def _predict_slow_terms(self, epoch: ModelledEpoch) -> None:
        options, parameters, last_ns = self._options, self.state.parameters, self.state.time_ns
        if last_ns is None:
            parameters.restart(WET, epoch.wet_m, _WET_SIGMA_M**2)
            parameters.restart(GRADIENTS, 0.0, _GRADIENT_SIGMA_M**2)
            return
        hours = abs(epoch.time_ns - last_ns) / HOUR_NS
        parameters.loosen(WET, options.zenith_walk_m**2 * hours)
        parameters.loosen(GRADIENTS, (options.zenith_walk_m / 10) ** 2 * hours)
        walks_m2 = np.array([arc.walk_m for arc in parameters.arcs]) ** 2 * hours
        if self._crosses(epoch.time_ns, DAY_NS / SECOND_NS):
            walks_m2 += _NEW_PRODUCT_M**2
        parameters.loosen(slice(FIRST_ARC, None, 2), walks_m2)

    def _predict_clocks(self, epoch: ModelledEpoch) -> float:
        """Return the seconds over which the clock was carried on, or 0 where it is new."""
        state, parameters, ranges = self.state, self.state.parameters, epoch.ranges
        codes_m = defaultdict(list)
        for system, code_m in zip(
            system_of(ranges.satellite).tolist(), ranges.code_m.tolist(), strict=True
        ):
            codes_m[system].append(code_m)
        clocks_m = {system: median(each_m) for system, each_m in codes_m.items()}
        leading = next(system for system in REFERENCE_ORDER if system in clocks_m)
        if not self._running and state.reference not in clocks_m:
            state.reference, state.biased = leading, []
            parameters.restart(slice(FIRST_ISB, FIRST_ARC), 0.0, 0.0)
        if state.reference in clocks_m:
            leading = state.reference
        clock_m = clocks_m[leading] - parameters.values[FIRST_ISB + leading]
        if self._crosses(epoch.time_ns, self._options.isb_interval_s):
            state.biased = []
        for other in sorted(clocks_m.keys() - {state.reference, *state.biased}):
            parameters.restart(FIRST_ISB + other, clocks_m[other] - clock_m, UNKNOWN_M2)
            state.biased.append(other)
            if known := self._options.priors.inter_system_bias.get(other):
                parameters.restart(FIRST_ISB + other, known.value_m, known.sigma_m**2)
        return self._predict_clock(epoch.time_ns, clock_m)

    def _predict_clock(self, time_ns: int, from_code_m: float) -> float:
        parameters, prior = self.state.parameters, self._options.priors.clock
        if prior and not self._running:
            offset_m = prior.offset_m + prior.drift_mps * (time_ns - self._start_ns) / SECOND_NS
            apart_m = abs(offset_m - from_code_m)
            if apart_m > _FAR_FROM_CODE_M + 5 * prior.sigma_m:
                apart_ns = apart_m / LIGHT_SPEED_MPS * SECOND_NS
                raise InputError(
                    f"--clock is {apart_ns:.0f} ns from what the ranges show; check it"
                )
            parameters.restart(CLOCK, offset_m, prior.sigma_m**2)
            return 0.0
        if prior:
            interval_s = (time_ns - (self.state.time_ns or 0)) / SECOND_NS
            parameters.shift(CLOCK, prior.drift_mps * interval_s)
            if abs(parameters.values[CLOCK] - from_code_m) < _FAR_FROM_CODE_M:
                return interval_s
        parameters.restart(CLOCK, from_code_m, UNKNOWN_M2)
        return 0.0

    def _constrain_zenith_delay(self, epoch: ModelledEpoch, total: Known) -> None:
        design = np.append(epoch.dry_per_m, 1.0)[None]
        known_m = total.value_m - epoch.dry_m + design[:, :3] @ epoch.marker_m
        sigma_m = np.array([total.sigma_m])
        self.state.parameters.constrain(design, known_m, sigma_m)

    def _linearise(
        self, epoch: ModelledEpoch, system: Integers, arc: Integers
    ) -> tuple[Matrix, Vector]:
        """Return the design matrix and the innovations: all phases, then all codes."""
        ranges, values = epoch.ranges, self.state.parameters.values
        design, innovation_m = _equations(
            ranges.design, ranges.phase_m, ranges.code_m, system, arc, values, epoch.marker_m
        )
        if not self._options.gradients:
            design[:, GRADIENTS] = 0.0
        return design, innovation_m

    def _adapt(self, design: Matrix, innovation: Vector, variance: Vector) -> bool:
        """Weaken the predicted position by the adaptive factor; return whether it was given up.

        Outliers are first found with the position free, so that they do not pass for motion.
        """
        parameters = self.state.parameters
        free = parameters.covariance.copy()
        free[POSITION, POSITION] += UNKNOWN_M2 * np.eye(3)
        trial = Update(free, design, innovation, variance)
        trial.reweight()
        rows = trial.weight > 0
        if np.count_nonzero(rows[: len(rows) // 2]) < _FEWEST_TO_SHOW_MOTION:
            return False
        held = Update(
            parameters.covariance,
            design[rows],
            innovation[rows],
            variance[rows] / trial.weight[rows],
        )
        factor = three_segment(held.discrepancy(POSITION), *_MOVED_SIGMAS)
        if factor < 1e-4:
            parameters.loosen(POSITION, UNKNOWN_M2)
            return True
        parameters.loosen_position(parameters.covariance[POSITION, POSITION] * (1 / factor - 1))
        return False


@kernel
def _equations(
    shared: Matrix,
    phase_m: Vector,
    code_m: Vector,
    system: Integers,
    arc: Integers,
    values: Vector,
    marker_m: Vector,
) -> tuple[Matrix, Vector]:
    count = len(arc)
    design, innovation_m = np.zeros((2 * count, len(values))), np.empty(2 * count)
    for row in range(2 * count):
        is_code, k = divmod(row, count)
        own, bias = FIRST_ARC + 2 * arc[k] + is_code, FIRST_ISB + system[k]
        design[row, CLOCK] = design[row, bias] = design[row, own] = 1.0
        common_m = 0.0
        for j in range(SHARED):
            design[row, j] = shared[k, j]
            common_m += shared[k, j] * (values[j] - (marker_m[j] if j < 3 else 0.0))
        common_m += values[CLOCK] + values[bias]
        innovation_m[row] = (code_m[k] if is_code else phase_m[k]) - values[own] - common_m
    return design, innovation_m
