"""From modelled epochs to estimates, with each system's weight."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.normal_equations import Estimate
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

    @classmethod
    def of(cls, estimate: Estimate, reference: int, fit: Fit) -> "EpochEstimate":
        (values, covariance), seen = estimate, set(system_of(fit.satellite).tolist())
        others = seen - {reference} if reference in seen else set()
        return cls(
            values[:SHARED].copy(),
            covariance[:SHARED, :SHARED].copy(),
            reference,
            values[CLOCK] if reference in seen else None,
            {system: values[FIRST_ISB + system] for system in others},
            fit,
        )


class PppEstimator:
    """The filter of all systems. Posterior weights take one more for each system alone."""

    def __init__(self, options: PppOptions, states: dict[str, FilterState]) -> None:
        """`states` holds each filter's state by name. Those present are gone on from."""
        self._options, self._states = options, states
        self.filters: dict[str, Filter] = {}
        self._start_ns = 0

    def step(self, epoch: ModelledEpoch, zenith_delay: Known | None) -> EpochEstimate:
        self._start_ns = self._start_ns or epoch.time_ns
        factors = None
        if self._options.weights == "posterior":
            factors = self._posterior_factors(epoch, zenith_delay)
        joint = self._filter(JOINT, self._options)
        fit = joint.step(epoch, zenith_delay, factors)
        estimate = joint.snapshots[joint.state.parameters.branch].estimate
        return EpochEstimate.of(estimate, joint.state.reference, fit)

    def _filter(self, name: str, options: PppOptions) -> Filter:
        if name not in self.filters:
            state = self._states.setdefault(name, FilterState())
            self.filters[name] = CheckedFilter(options, self._start_ns, state)
        return self.filters[name]

    def _posterior_factors(self, epoch: ModelledEpoch, zenith_delay: Known | None) -> Vector:
        # A clock prior is of one system's clock, and would favour that system.
        options = replace(self._options, priors=replace(self._options.priors, clock=None))
        system_of_row = system_of(epoch.ranges.satellite)
        systems, covariances = [k for k in REFERENCE_ORDER if k in system_of_row], []
        for system in systems:
            alone = self._filter(SYSTEM_LETTERS[system], options)
            own = epoch.ranges.take(system_of_row == system)
            alone.step(replace(epoch, ranges=own), zenith_delay)
            covariances.append(alone.state.parameters.covariance[: WET + 1, : WET + 1])
        factors = np.ones(POSITIONING_SYSTEMS)
        factors[systems] = 1 / posterior_weights(covariances)
        return factors
