"""Displacement between epochs from time-differenced phases (Xu 2016, section 2.6)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.normal_equations import NormalEquations, without_clocks
from phasecal.estimation.robust import Update
from phasecal.gnss.signals import SATELLITE_COUNT
from phasecal.gnss.time import HOUR_NS, SECOND_NS
from phasecal.ppp.model import ModelledEpoch
from phasecal.ppp.parameters import POSITION, UNKNOWN_M2
from phasecal.ppp.processor import PppEpoch
from phasecal.ppp.weights import RunningComponents

_FEWEST_SATELLITES = 5  # one to spare, so that a slip can show
_LEAST_FACTOR = 0.01
_FULL_WEIGHT_SIGMAS = 3.0  # the variances here are the measured ones, with no margin


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """The marker's motion since the previous solved epoch, along its east, north and up."""

    time_ns: int
    interval_s: float
    displacement_m: Vector
    covariance_m2: Matrix
    satellites: int
    slips: int  # satellites left out, which were seen at both epochs


def displacements(results: Iterable[PppEpoch]) -> Iterator[Step]:
    """Yield the steps of a kinematic run that can be solved.

    The run supplies the position and the troposphere that the change of geometry multiplies.
    Xu neglects that term, which over 30 s costs 4 mm for each metre of position error.
    """
    components, before = RunningComponents.nominal(SATELLITE_COUNT), None
    for result in results:
        if result.modelled is None or result.estimate is None:
            continue
        if before and (step := _step(*before, result.modelled, components)):
            yield step
        before = result.modelled, result.estimate.shared


def _step(
    before: ModelledEpoch, shared: Vector, after: ModelledEpoch, components: RunningComponents
) -> Step | None:
    old, new = before.ranges, after.ranges
    _, then, now = np.intersect1d(old.arc, new.arc, assume_unique=True, return_indices=True)
    if len(now) < _FEWEST_SATELLITES:
        return None
    rough_m = after.marker_m - before.marker_m  # from code; it keeps the unknowns small
    design = new.design[now, POSITION]
    difference_m = (new.phase_m - new.step_noise_m - after.explained_m(shared))[now]
    difference_m -= design @ rough_m + (old.phase_m - before.explained_m(shared))[then]
    difference_m -= np.median(difference_m)
    satellite = new.satellite[now]
    factor = np.maximum(components.factors, _LEAST_FACTOR)[satellite]
    wander_m2 = (
        (new.is_broadcast * new.walk_m)[now] ** 2 * (after.time_ns - before.time_ns) / HOUR_NS
    )
    variance_m2 = factor * (old.phase_variance_m2[then] + new.phase_variance_m2[now] + wander_m2)

    with_clock = np.column_stack([design, np.ones(len(now))])
    screening = Update(UNKNOWN_M2 * np.eye(4), with_clock, difference_m, variance_m2)
    screening.reweight(_FULL_WEIGHT_SIGMAS)
    components.learn(satellite, screening, factor)
    used = int(np.count_nonzero(screening.weight))
    if used < _FEWEST_SATELLITES:
        return None
    weight = screening.weight / variance_m2
    equivalent = without_clocks(design, difference_m, weight, np.zeros_like(now))
    shift_m, covariance_m2 = NormalEquations.of_observations(*equivalent, weight).solve()
    return Step(
        after.time_ns,
        (after.time_ns - before.time_ns) / SECOND_NS,
        after.axes @ (rough_m + shift_m),
        after.axes @ covariance_m2 @ after.axes.T,
        used,
        len({*old.satellite.tolist()} & {*new.satellite.tolist()}) - used,
    )
