"""The adaptively robust filter, for one system or for several jointly."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.errors import InputError
from phasecal.estimation.robust import Update, three_segment
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    POSITIONING_SYSTEMS,
    QZSS,
    system_of,
)
from phasecal.gnss.time import DAY_NS, HOUR_NS, SECOND_NS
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
)
from phasecal.ppp.weights import RunningComponents

REFERENCE_ORDER = (GPS, GALILEO, BEIDOU, GLONASS, QZSS)

_WET_SIGMA_M, _GRADIENT_SIGMA_M = 0.15, 0.001
_NEW_PRODUCT_M = 0.05  # how far orbits and clocks may jump from one day's product to the next
_MOVED_SIGMAS = (3.0, 6.0)  # the limits of the adaptive factor
_FEWEST_TO_SHOW_MOTION = 6  # satellites; with fewer, one bad phase looks the same
_SLOW_ERROR_NS = 30 * SECOND_NS
_FAR_FROM_CODE_M = 300.0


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
    """`share` is the number of filters that will be summed, so that priors count only once."""

    def __init__(self, options: PppOptions, start_ns: int, state: FilterState, share: int) -> None:
        self._options, self._start_ns, self._share = options, start_ns, share
        self.state = state
        self._running = False

    def step(
        self, epoch: ModelledEpoch, zenith_delay: Known | None, system_factors: Vector | None = None
    ) -> Fit:
        """Take in one epoch. `system_factors` scale each system's variances."""
        state, ranges = self.state, epoch.ranges
        is_new = self._predict_position(epoch)
        self._predict_slow_terms(epoch)
        self._predict_clocks(epoch)
        if zenith_delay is not None:
            self._constrain_zenith_delay(epoch, zenith_delay)
        arc = state.parameters.match_arcs(ranges, epoch.time_ns)
        system = system_of(ranges.satellite)
        group = np.concatenate([system, system + POSITIONING_SYSTEMS])
        factor = self._variance_factors(system_factors)[group]
        observations = (*self._linearise(epoch, arc), factor * self._variances_m2(epoch))
        update = Update(state.parameters.covariance, *observations)
        moved = False
        if self._options.robust:
            if not is_new and update.discrepancy(POSITION) > _MOVED_SIGMAS[0]:
                moved = self._adapt(*observations)
                update = Update(state.parameters.covariance, *observations)
            update.reweight()
        state.parameters.values, state.parameters.covariance = update.apply(state.parameters.values)
        state.components.learn(group, update, factor)
        for place, weight in zip(arc.tolist(), update.weight.tolist(), strict=False):
            entry = state.parameters.arcs[place]
            entry.refusals = 0 if weight else entry.refusals + 1
        state.time_ns, self._running = epoch.time_ns, True
        phases = slice(len(arc))
        return Fit(ranges.satellite, update.standardised[phases], update.weight[phases], moved)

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
            parameters.restart(POSITION, epoch.marker_m, UNKNOWN_M2 * self._share)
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
            parameters.constrain(axes, axes @ prior.xyz_m, sigma_m * math.sqrt(self._share))
        return is_new

    def _predict_slow_terms(self, epoch: ModelledEpoch) -> None:
        options, parameters, last_ns = self._options, self.state.parameters, self.state.time_ns
        if last_ns is None:
            parameters.restart(WET, epoch.wet_m, _WET_SIGMA_M**2 * self._share)
            parameters.restart(GRADIENTS, 0.0, _GRADIENT_SIGMA_M**2 * self._share)
            return
        hours = abs(epoch.time_ns - last_ns) / HOUR_NS
        parameters.loosen(WET, options.zenith_walk_m**2 * hours)
        parameters.loosen(GRADIENTS, (options.zenith_walk_m / 10) ** 2 * hours)
        walks_m2 = np.array([arc.walk_m for arc in parameters.arcs]) ** 2 * hours
        if self._crosses(epoch.time_ns, DAY_NS / SECOND_NS):
            walks_m2 += _NEW_PRODUCT_M**2
        parameters.loosen(slice(FIRST_ARC, None, 2), walks_m2)

    def _predict_clocks(self, epoch: ModelledEpoch) -> None:
        """The clock is new at each epoch, and each ISB at each interval."""
        state, parameters = self.state, self.state.parameters
        by_system: dict[int, list[float]] = {}
        ranges = epoch.ranges
        for satellite, code_m in zip(
            ranges.satellite.tolist(), ranges.code_m.tolist(), strict=True
        ):
            by_system.setdefault(system_of(satellite), []).append(code_m)
        leading = next(system for system in REFERENCE_ORDER if system in by_system)
        if not self._running and state.reference not in by_system:
            state.reference, state.biased = leading, []
            parameters.restart(slice(FIRST_ISB, FIRST_ARC), 0.0, 0.0)
        if state.reference in by_system:
            leading = state.reference
        clock_m = median(by_system[leading]) - parameters.values[FIRST_ISB + leading]
        parameters.restart(CLOCK, clock_m, UNKNOWN_M2)
        if self._crosses(epoch.time_ns, self._options.isb_interval_s):
            state.biased = []
        for system in sorted(by_system.keys() - {state.reference, *state.biased}):
            self._restart_bias(system, median(by_system[system]) - clock_m)
        self._constrain_clock(epoch.time_ns)

    def _restart_bias(self, system: int, bias_m: float) -> None:
        """Let the system's clock, the receiver's plus this bias, be unknown by itself."""
        parameters, index = self.state.parameters, FIRST_ISB + system
        parameters.restart(index, bias_m, 2 * UNKNOWN_M2)
        for other in range(CLOCK, FIRST_ARC):
            if other != index:
                shared_m2 = -parameters.covariance[CLOCK, other]
                parameters.covariance[index, other] = parameters.covariance[other, index] = (
                    shared_m2
                )
        self.state.biased.append(system)
        if known := self._options.priors.inter_system_bias.get(system):
            self._constrain_one(index, known)

    def _constrain_clock(self, time_ns: int) -> None:
        if prior := self._options.priors.clock:
            clock_m = prior.offset_m + prior.drift_mps * (time_ns - self._start_ns) / SECOND_NS
            apart_m = abs(clock_m - self.state.parameters.values[CLOCK])
            if apart_m > _FAR_FROM_CODE_M + 5 * prior.sigma_m:
                raise InputError(
                    f"--clock is {apart_m / 0.3:.0f} ns from what the ranges show; check it"
                )
            self._constrain_one(CLOCK, Known(clock_m, prior.sigma_m))

    def _constrain_zenith_delay(self, epoch: ModelledEpoch, total: Known) -> None:
        design = np.append(epoch.dry_per_m, 1.0)[None]
        known_m = total.value_m - epoch.dry_m + design[:, :3] @ epoch.marker_m
        sigma_m = np.array([total.sigma_m * math.sqrt(self._share)])
        self.state.parameters.constrain(design, known_m, sigma_m)

    def _constrain_one(self, index: int, known: Known) -> None:
        design = np.eye(FIRST_ARC)[[index]]
        self.state.parameters.constrain(
            design, np.array([known.value_m]), np.array([known.sigma_m])
        )

    def _linearise(self, epoch: ModelledEpoch, arc: Integers) -> tuple[Matrix, Vector]:
        """Return the design matrix and the innovations: all phases, then all codes."""
        ranges, values = epoch.ranges, self.state.parameters.values
        rows, ambiguity = np.arange(len(arc)), FIRST_ARC + 2 * arc
        bias = FIRST_ISB + system_of(ranges.satellite)
        design = np.zeros((2, len(arc), len(values)))
        design[:, :, :SHARED] = ranges.design
        design[:, :, CLOCK] = design[:, rows, bias] = 1.0
        design[0, rows, ambiguity] = design[1, rows, ambiguity + 1] = 1.0
        if not self._options.gradients:
            design[:, :, GRADIENTS] = 0.0
        common_m = epoch.explained_m(values) + values[CLOCK] + values[bias]
        phase_m = ranges.phase_m - values[ambiguity] - common_m
        code_m = ranges.code_m - values[ambiguity + 1] - common_m
        return design.reshape(-1, len(values)), np.concatenate([phase_m, code_m])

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
            parameters.covariance = free
            return True
        parameters.covariance[POSITION, POSITION] /= factor
        return False
