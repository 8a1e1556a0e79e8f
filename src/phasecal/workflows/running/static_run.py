"""What `baseline` and `noise` share: reading a static session."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from phasecal.arrays import Vector
from phasecal.baseline.adjustment import Adjustment, adjust
from phasecal.baseline.collector import EpochCollector
from phasecal.baseline.estimators import Method
from phasecal.baseline.session import Session, stack_session
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import NoResultError
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.diagnosis.advice import has_main_loss
from phasecal.gnss.time import to_iso
from phasecal.rtk.observations.base_station import antenna_offset_m
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.options import NoiseModel
from phasecal.rtk.weighting.weights import Weights
from phasecal.workflows.running.pair_run import PairRun

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, eq=False)
class StaticRun:
    """The single differences of a pair, and what the engine learnt while forming them."""

    epochs: Sequence[SingleDifferences]
    calibration: Calibration
    noise: NoiseModel | None
    base: BasePosition | None = None

    @property
    def base_xyz_m(self) -> Vector:
        return np.array(self.calibration.base.marker_xyz_m)

    @property
    def biases(self) -> list[Bias]:
        """Return the biases that held throughout; one that stepped has no single value."""
        stepped = {event.label for event in self.calibration.events if event.what == "stepped"}
        return [bias for bias in self.calibration.biases if bias.label not in stepped]

    def session(self) -> Session:
        return stack_session(self.epochs, Weights(self.noise), self.base_xyz_m)

    def adjust(self, method: Method) -> Adjustment:
        return adjust(self.session(), self.biases, method)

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
    collector = EpochCollector(interval_s)
    for solution in run:
        detail = run.engine.detail
        if detail is not None and solution.status in ("fixed", "float"):
            collector.add(detail.differences)
    if not collector.epochs:
        raise NoResultError("no epoch could be solved against the base; see `phasecal inspect`")
    if has_main_loss(run.diagnosis.account):
        for line in run.diagnosis.why_few_fixes():
            log.warning("epoch by epoch there were %s", line)
    base = run.inputs.base_position()
    return StaticRun(collector.epochs, run.engine.calibration(), run.options.noise, base)
