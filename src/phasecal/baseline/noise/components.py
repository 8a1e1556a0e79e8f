"""Hu's (2021) refined stochastic models, from the residuals of a fixed static solution.

Hu estimates the baseline anew in each epoch. Here it is held at the static solution, so that the
variances also cover the errors that one epoch's position would absorb.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.baseline.code_position import screened_code
from phasecal.baseline.noise.curve import SatelliteVariances, fit_curve
from phasecal.baseline.phase_fit import PhaseFit
from phasecal.baseline.session import Rows, Session
from phasecal.errors import NoResultError
from phasecal.estimation.grouping import group_means, members, number_groups
from phasecal.estimation.serial_correlation import long_run_variance
from phasecal.estimation.variance_components import VarianceComponents, least_squares_components
from phasecal.gnss.signals import band_name
from phasecal.rtk.weighting.noise_model import ZENITH_SIGMA_M, NoiseCurve, Observable, floored_sine

ModelName: TypeAlias = Literal["edm", "rsm1", "rsm2", "rsm3"]

_LEAST_REDUNDANCY = 50
_GROUP_S = 600.0  # a satellite climbs at most 5 degrees in this time
_LEAST_GROUP_EPOCHS = 20
_LEAST_SATELLITE_EPOCHS = 10
_LEAST_POINTS = 4
_SMALLEST_SHARE = 1 / 30  # of the elevation model's sigma; no receiver is quieter


@dataclass(frozen=True, slots=True)
class Component:
    """A factor on the variances of the elevation model, and its standard deviation."""

    factor: float
    sigma: float


@dataclass(frozen=True, slots=True, eq=False)
class SignalNoise:
    """What was learnt about one band's code or phase."""

    band: str
    observable: Observable
    observations: int
    of_system: Component  # RSM1
    of_signal: Component  # RSM2
    satellites: SatelliteVariances
    fitted: tuple[float, float] | None  # a1 and a2 of RSM3; None with too few satellites

    def curve(self, model: ModelName) -> NoiseCurve:
        usual_m = ZENITH_SIGMA_M[self.observable]
        factor = {"edm": 1.0, "rsm1": self.of_system.factor}.get(model, self.of_signal.factor)
        a1_m, a2 = self.fitted if model == "rsm3" and self.fitted else (usual_m * factor**0.5, 0.0)
        a1_m = max(a1_m, _SMALLEST_SHARE * usual_m * (1 + a2))
        return NoiseCurve(band=self.band, observable=self.observable, a1_m=a1_m, a2=a2)


@dataclass(frozen=True, slots=True, eq=False)
class _Residuals:
    """Single differences of one band and observable that hold only a clock and errors."""

    observable: Observable
    rows: Rows
    values_m: Vector

    @property
    def clock(self) -> Integers:
        return number_groups(self.rows.group, self.rows.epoch)

    @property
    def elevation_model_m2(self) -> Vector:
        return 2 * (ZENITH_SIGMA_M[self.observable] / floored_sine(self.rows.elevation_rad)) ** 2

    def take(self, rows: Mask | Integers) -> "_Residuals":
        return replace(self, rows=self.rows.take(rows), values_m=self.values_m[rows])

    def with_partners(self, count: int) -> "_Residuals":
        """Keep the rows that share their clock with at least `count` others."""
        clock = self.clock
        return self.take(np.bincount(clock)[clock] > count)


def learn_noise(session: Session, fit: PhaseFit) -> list[SignalNoise]:
    """Estimate all three refinements for each band and observable that has enough data."""
    signals = list(_residuals_by_signal(session, fit))
    if not any(signal.observable == "phase" for signal in signals):
        raise NoResultError(
            "there are too few fixed phases to estimate their noise; record some minutes at least"
        )
    learnt = []
    for system in sorted({signal.rows.system[0] for signal in signals}):
        own = [signal for signal in signals if signal.rows.system[0] == system]
        of_system = _component(own)
        for signal in sorted(own, key=lambda signal: signal.rows.band[0]):
            learnt.append(_learn_signal(signal, of_system, session))
    return learnt


def _residuals_by_signal(session: Session, fit: PhaseFit) -> Iterator[_Residuals]:
    phases, code = fit.problem.phases, screened_code(session)
    fixed = np.isfinite(fit.problem.fixed_cycles[phases.arc])
    for everything in (
        _Residuals("phase", phases.rows, fit.error_m).take(fixed),
        _Residuals("code", code, code.code_m + code.direction @ fit.offset_m),
    ):
        for rows in members(everything.rows.band):
            signal = everything.take(rows).with_partners(1)
            clock = signal.clock
            if len(clock) - len(np.unique(clock)) >= _LEAST_REDUNDANCY:
                mean_m = group_means(clock, signal.values_m, 1 / signal.elevation_model_m2)
                yield replace(signal, values_m=signal.values_m - mean_m)


def _learn_signal(signal: _Residuals, of_system: Component, session: Session) -> SignalNoise:
    satellites = _satellite_variances(signal, session)
    return SignalNoise(
        band=band_name(signal.rows.band[0]),
        observable=signal.observable,
        observations=len(signal.rows),
        of_system=of_system,
        of_signal=_component([signal]),
        satellites=satellites,
        fitted=fit_curve(satellites) if len(satellites.epochs) >= _LEAST_POINTS else None,
    )


def _component(signals: Sequence[_Residuals]) -> Component:
    """Estimate one factor on the elevation model for all these signals together."""
    clocks = np.concatenate([signal.clock for signal in signals])
    source = np.repeat(np.arange(len(signals)), [len(signal.rows) for signal in signals])
    estimate = _estimate(
        np.concatenate([signal.values_m for signal in signals]),
        np.concatenate([signal.elevation_model_m2 for signal in signals]),
        np.zeros_like(clocks),
        number_groups(source, clocks),
    )
    inflation = np.average(
        [_precision_inflation(signal) for signal in signals], weights=np.bincount(source)
    )
    return Component(float(estimate.factors[0]), float(estimate.sigmas[0] * np.sqrt(inflation)))


def _precision_inflation(signal: _Residuals) -> float:
    """Return how much less certain a variance is than white, normal errors would leave it."""
    clock, weight = signal.clock, 1 / signal.elevation_model_m2
    squares = signal.values_m**2 * weight / (1 - weight / np.bincount(clock, weight)[clock])
    if not squares.any():
        return 1.0
    excess, tracks = squares / squares.mean() - 1, members(signal.rows.track)
    total = sum(len(track) * long_run_variance(excess[track]) for track in tracks)
    return max(1.0, total / (2 * len(excess)))


def _satellite_variances(signal: _Residuals, session: Session) -> SatelliteVariances:
    """Estimate a variance for each satellite and group of epochs (Hu eq. 18)."""
    group_epochs = max(_GROUP_S / session.interval_s, _LEAST_GROUP_EPOCHS)
    ticks = (session.time_ns - session.time_ns[0]) / (1e9 * session.interval_s)
    groups = max(round(ticks[-1] / group_epochs), 1)
    group = (ticks * groups / (ticks[-1] + 1)).astype(np.int64)
    points = [np.empty((4, 0))]
    for rows in members(group[signal.rows.epoch]):
        part = signal.take(rows)
        seen = np.bincount(part.rows.satellite)[part.rows.satellite]
        # Two satellites give only the sum of their variances.
        part = part.take(seen >= _LEAST_SATELLITE_EPOCHS).with_partners(2)
        if len(part.rows):
            satellite = number_groups(part.rows.satellite)
            epochs = np.bincount(satellite)
            estimate = _estimate(part.values_m, np.full(len(satellite), 2.0), satellite, part.clock)
            elevation_rad = np.bincount(satellite, part.rows.elevation_rad) / epochs
            points.append(np.array([elevation_rad, estimate.factors, estimate.sigmas, epochs]))
    elevation_rad, variance_m2, sigma_m2, counts = np.hstack(points)
    return SatelliteVariances(
        elevation_rad, variance_m2, sigma_m2 * np.sqrt(_precision_inflation(signal)), counts
    )


def _estimate(
    values_m: Vector, variance_m2: Vector, component: Integers, clock: Integers
) -> VarianceComponents:
    design = np.ones((len(values_m), 1))
    return least_squares_components(design, values_m, variance_m2, component=component, block=clock)
