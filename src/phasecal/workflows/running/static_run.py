"""What `baseline` and `noise` share: reading a static session."""

import logging
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from phasecal.arrays import Vector
from phasecal.baseline.adjustment import Adjustment, adjust
from phasecal.baseline.collector import EpochCollector
from phasecal.baseline.estimators import Method
from phasecal.baseline.session import Session, TooFewObservationsError, stack_session
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import NoResultError
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.diagnosis.advice import has_main_loss, main_losses
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.rtk.observations.base_station import antenna_offset_m
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.weighting.signal_strength import Conditions
from phasecal.rtk.weighting.weights import Variances, Weights
from phasecal.workflows.running.pair_run import PairRun

log = logging.getLogger(__name__)

# The engine's ionosphere is of the last half hour, which this centres on the epoch.
_HINDSIGHT_NS = 900 * SECOND_NS
# Nearer than this a usual gradient is below the noise, and unlike antennas pass for a steep one.
_SHORT_M = 1000.0


@dataclass(frozen=True, slots=True, eq=False)
class StaticRun:
    """The single differences of a pair, and what the engine learnt while forming them."""

    epochs: Sequence[SingleDifferences]
    calibration: Calibration
    variances: Mapping[int, Variances]  # by the time of each epoch
    fixes_m: Mapping[int, Vector]  # the marker, at those times at which the engine fixed it
    base: BasePosition | None = None
    losses: str = ""  # where most observations went

    @property
    def base_xyz_m(self) -> Vector:
        return np.array(self.calibration.base.marker_xyz_m)

    @property
    def biases(self) -> list[Bias]:
        """Return the biases that held throughout; one that stepped has no single value."""
        stepped = {event.label for event in self.calibration.events if event.what == "stepped"}
        return [bias for bias in self.calibration.biases if bias.label not in stepped]

    def session(self) -> Session:
        return stack_session(self.epochs, self.variances, self.base_xyz_m)

    def adjust(self, method: Method) -> Adjustment:
        fixes_m = [self.fixes_m[e.time_ns] for e in self.epochs if e.time_ns in self.fixes_m]
        hint_m = np.median(fixes_m, axis=0) if fixes_m else None
        if hint_m is not None:
            hint_m += antenna_offset_m(self.calibration.rover, hint_m)
        try:
            return adjust(self.session(), self.biases, method, hint_m)
        except TooFewObservationsError as error:
            raise NoResultError(f"{error}: {self.losses}") from None

    def marker_xyz_m(self, antenna_xyz_m: Vector) -> Vector:
        return np.asarray(antenna_xyz_m - antenna_offset_m(self.calibration.rover, antenna_xyz_m))

    def description(self) -> dict[str, Any]:
        """Return what a result file says about its origin."""
        stations = {"rover": self.calibration.rover, "base": self.calibration.base}
        return {
            **{
                role: {name: getattr(station, name) for name in ("marker", "receiver", "antenna")}
                for role, station in stations.items()
            },
            **(self.base.members() if self.base else {}),
            "start": to_iso(self.epochs[0].time_ns),
            "end": to_iso(self.epochs[-1].time_ns),
            "epochs": len(self.epochs),
        }


def read_static_run(run: PairRun, interval_s: float | None = None) -> StaticRun:
    collector, nominal = EpochCollector(interval_s), Weights(run.options.noise)
    variances, fixes_m = {}, {}
    base_xyz_m: Vector | None = None
    for solution, differences, conditions in _in_hindsight(run):
        if base_xyz_m is None:
            base_xyz_m = np.array(run.engine.calibration().base.marker_xyz_m)
        collector.add(differences)
        if collector.epochs[-1].time_ns != differences.time_ns:
            continue
        epoch = differences, conditions, base_xyz_m
        variances[differences.time_ns] = _variances(nominal, run.engine.weights, *epoch)
        if solution.status == "fixed" and solution.xyz_m is not None:
            fixes_m[differences.time_ns] = solution.xyz_m
    if not collector.epochs:
        raise NoResultError(
            "no epoch could be solved against the base: " + main_losses(run.diagnosis.account)
        )
    if has_main_loss(run.diagnosis.account):
        for line in run.diagnosis.why_few_fixes():
            log.warning("epoch by epoch there were %s", line)
    base, losses = run.inputs.base_position(), main_losses(run.diagnosis.account)
    losses += f". The session has {len(collector.epochs)} epochs"
    return StaticRun(collector.epochs, run.engine.calibration(), variances, fixes_m, base, losses)


def _variances(
    nominal: Weights,
    learnt: Weights,
    differences: SingleDifferences,
    conditions: Conditions,
    base_xyz_m: Vector,
) -> Variances:
    """Return the engine's weights by elevation and C/N0, with the atmosphere that it has learnt.

    The adjustment finds its own levels of noise. The engine's vary by band and in time, which would
    mix the offsets of unlike antennas differently in each window.
    """
    variances = nominal.variances(differences, conditions, base_xyz_m)
    air = learnt.variances(differences, conditions, base_xyz_m).atmosphere
    if np.linalg.norm(differences.rover_xyz_m - base_xyz_m) < _SHORT_M:
        air = air._replace(
            variances=np.append(air.own_variance, variances.atmosphere.common_variances)
        )
    return variances._replace(atmosphere=air)


def _in_hindsight(run: PairRun) -> Iterator[tuple[Solution, SingleDifferences, Conditions]]:
    """Yield each solved epoch once the engine has learnt from those that follow it too."""
    waiting: deque[tuple[Solution, SingleDifferences, Conditions]] = deque()
    for solution in run:
        detail = run.engine.detail
        if detail is not None and solution.status in ("fixed", "float"):
            waiting.append((solution, detail.differences, detail.conditions))
        while waiting and solution.time_ns - waiting[0][0].time_ns > _HINDSIGHT_NS:
            yield waiting.popleft()
    yield from waiting
