"""From modelled epochs to estimates: one joint filter, or one filter a system and their sum."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.normal_equations import NormalEquations, solve_by_groups
from phasecal.gnss.signals import POSITIONING_SYSTEMS, SYSTEM_LETTERS, system_of
from phasecal.ppp.filter import REFERENCE_ORDER, Filter, FilterState, Fit
from phasecal.ppp.model import ModelledEpoch
from phasecal.ppp.options import Known, PppOptions
from phasecal.ppp.parameters import CLOCK, FIRST_ISB, SHARED, WET
from phasecal.ppp.position_check import CheckedFilter
from phasecal.ppp.weights import posterior_weights

JOINT = "joint"


@dataclass(frozen=True, slots=True, eq=False)
class EpochEstimate:
    shared: Vector  # marker, wet zenith delay and gradients
    covariance_m2: Matrix
    reference: int  # the system that the clock refers to
    clock_m: float | None  # None while that system is absent
    biases_m: Mapping[int, float]  # each other system's clock minus that one
    fit: Fit


class PppEstimator:
    def __init__(self, options: PppOptions, states: dict[str, FilterState]) -> None:
        """`states` holds each filter's state by name. Those present are gone on from."""
        self._options, self._states = options, states
        self._filters: dict[str, Filter] = {}
        self._start_ns = 0
        self._first_systems: list[int] = []

    def step(self, epoch: ModelledEpoch, zenith_delay: Known | None) -> EpochEstimate:
        seen = set((system_of(epoch.ranges.satellite)).tolist())
        systems = [system for system in REFERENCE_ORDER if system in seen]
        if not self._first_systems:
            self._start_ns, self._first_systems = epoch.time_ns, systems
        if self._options.by_system:
            return self._sum(self._step_alone(epoch, zenith_delay, systems))
        factors = None
        if self._options.weights == "posterior":
            self._step_alone(epoch, zenith_delay, systems)
            factors = np.ones(POSITIONING_SYSTEMS)
            factors[systems] = 1 / self._weights(systems)
        joint = self._filter(JOINT, self._options, share=1)
        fit = joint.step(epoch, zenith_delay, factors)
        reference, parameters = joint.state.reference, joint.state.parameters
        values, others = parameters.values, seen - {reference}
        return EpochEstimate(
            values[:SHARED].copy(),
            parameters.covariance[:SHARED, :SHARED].copy(),
            reference,
            values[CLOCK] if reference in seen else None,
            {system: values[FIRST_ISB + system] for system in others} if reference in seen else {},
            fit,
        )

    def _filter(self, name: str, options: PppOptions, share: int) -> Filter:
        if name not in self._filters:
            state = self._states.setdefault(name, FilterState())
            self._filters[name] = CheckedFilter(options, self._start_ns, state, share)
        return self._filters[name]

    def _step_alone(
        self, epoch: ModelledEpoch, zenith_delay: Known | None, systems: list[int]
    ) -> dict[int, Fit]:
        fits = {}
        for system in systems:
            options = self._options
            if options.priors.clock and system != self._first_systems[0]:
                options = replace(options, priors=replace(options.priors, clock=None))
            alone = self._filter(SYSTEM_LETTERS[system], options, len(self._first_systems))
            own = epoch.ranges.take(system_of(epoch.ranges.satellite) == system)
            fits[system] = alone.step(replace(epoch, ranges=own), zenith_delay)
        return fits

    def _weights(self, systems: list[int]) -> Vector:
        if self._options.weights != "posterior":
            return np.ones(len(systems))
        parameters = [self._states[SYSTEM_LETTERS[system]].parameters for system in systems]
        return posterior_weights([each.covariance[: WET + 1, : WET + 1] for each in parameters])

    def _sum(self, fits: dict[int, Fit]) -> EpochEstimate:
        """Xu (2016) eq. 6.32: each system eliminates its ambiguities and its clock."""
        kept = slice(CLOCK + 1)
        parameters = [self._states[SYSTEM_LETTERS[system]].parameters for system in fits]
        origin = parameters[0].values[kept]  # small numbers keep their digits
        groups = [
            NormalEquations.of_estimate(
                each.values[kept] - origin, each.covariance[kept, kept]
            ).scaled(weight)
            for each, weight in zip(parameters, self._weights([*fits]), strict=True)
        ]
        (shift, covariance_m2), own = solve_by_groups(groups, SHARED)
        clocks_m = {system: origin[CLOCK] + own[k][0] for k, system in enumerate(fits)}
        reference = self._first_systems[0]
        clock_m = clocks_m.pop(reference, None)
        biases_m = {} if clock_m is None else {k: each - clock_m for k, each in clocks_m.items()}
        satellite, standardised, weight, moved = zip(*fits.values(), strict=True)
        fit = Fit(np.hstack(satellite), np.hstack(standardised), np.hstack(weight), any(moved))
        return EpochEstimate(
            origin[:SHARED] + shift, covariance_m2, reference, clock_m, biases_m, fit
        )
