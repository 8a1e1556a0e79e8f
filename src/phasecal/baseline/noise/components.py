"""Hu's (2021) refined stochastic models, from the residuals of a fixed static solution.

Hu estimates the baseline anew in each epoch. Here it is held at the static solution, so that the
variances also cover the errors that one epoch's position would absorb. He also learns from a whole
day. A short record shows only the multipath of its few satellites, so here each factor is drawn
towards the one that all share, the elevation model, by its own uncertainty.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.baseline.code_position import screened_code
from phasecal.baseline.noise.curve import MeasuredVariances, fit_curve
from phasecal.baseline.phase_fit import PhaseFit
from phasecal.baseline.session import Rows, Session
from phasecal.errors import NoResultError
from phasecal.estimation.grouping import group_means, group_sums, members, number_groups
from phasecal.estimation.serial_correlation import long_run_variance
from phasecal.estimation.variance_components import VarianceComponents, least_squares_components
from phasecal.gnss.signals import band_name
from phasecal.rtk.weighting.noise_model import (
    ZENITH_SIGMA_M,
    NoiseCurve,
    Observable,
    floored_sine,
)

ModelName: TypeAlias = Literal["edm", "rsm1", "rsm2", "rsm3", "cn0"]

_LEAST_REDUNDANCY = 50
_GROUP_S = 600.0  # a satellite climbs at most 5 degrees in this time
_LEAST_GROUP_EPOCHS = 20
_LEAST_SATELLITE_EPOCHS = 10
_LEAST_POINTS = 4
_CN0_ITERATIONS = 3
# How far the logarithms of different signals' variances lie apart: for phase as in Hu's Tables 2
# and 4, and for code enough to span chip rates that differ tenfold.
_SPREAD = {"phase": 0.3, "code": 1.0}
_SMALLEST_SHARE = 1 / 30  # of the elevation model's sigma; no receiver is quieter


@dataclass(frozen=True, slots=True)
class Component:
    """A factor on the variances of the elevation model, and its standard deviation."""

    factor: float
    sigma: float
    shrunk: float  # the factor that a model uses


@dataclass(frozen=True, slots=True, eq=False)
class SignalNoise:
    """What was learnt about one band's code or phase."""

    band: str
    observable: Observable
    observations: int
    of_system: Component  # RSM1
    of_signal: Component  # RSM2
    satellites: MeasuredVariances  # in groups of about ten minutes
    satellite_sigmas_m2: Vector  # their precision
    fitted: Mapping[ModelName, NoiseCurve]  # those for which there were enough satellites

    def curve(self, model: ModelName) -> NoiseCurve:
        usual_m = ZENITH_SIGMA_M[self.observable]
        factor = {"edm": 1.0, "rsm1": self.of_system.shrunk}.get(model, self.of_signal.shrunk)
        scaled = NoiseCurve(band=self.band, observable=self.observable, a1_m=usual_m * factor**0.5)
        curve = self.fitted.get(model, scaled)
        return replace(curve, a1_m=max(curve.a1_m, _SMALLEST_SHARE * usual_m * (1 + curve.a2)))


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

    def measured(self, variance_m2: Vector) -> MeasuredVariances:
        """Return what each row says of its variance, with the clocks weighted as given."""
        rows, clock, weight = self.rows, self.clock, 1 / variance_m2
        redundancy = 1 - weight / np.bincount(clock, weight)[clock]
        error_m = self.values_m - group_means(clock, self.values_m, weight)
        return MeasuredVariances(
            rows.satellite,
            rows.elevation_rad,
            rows.cn0_dbhz,
            error_m**2 / redundancy / 2,
            redundancy,
        )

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
    signals.sort(key=lambda signal: signal.rows.band[0])
    systems = [int(signal.rows.system[0]) for signal in signals]
    by_system = {k: [s for s in signals if s.rows.system[0] == k] for k in sorted({*systems})}
    of_system = dict(zip(by_system, _components(by_system.values(), _SPREAD["phase"]), strict=True))
    of_signal: dict[_Residuals, Component] = {}
    for observable in {signal.observable for signal in signals}:
        alike = [signal for signal in signals if signal.observable == observable]
        components = _components(([signal] for signal in alike), _SPREAD[observable])
        of_signal.update(zip(alike, components, strict=True))
    return [
        _learn_signal(signal, of_system[system], of_signal[signal], session)
        for signal, system in zip(signals, systems, strict=True)
    ]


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


def _learn_signal(
    signal: _Residuals, of_system: Component, of_signal: Component, session: Session
) -> SignalNoise:
    band, (satellites, sigmas_m2) = band_name(signal.rows.band[0]), _by_satellite(signal, session)
    fitted: dict[ModelName, NoiseCurve] = {}
    if len(satellites.satellite) >= _LEAST_POINTS:
        curve = fit_curve(satellites, NoiseCurve(band=band, observable=signal.observable, a1_m=1))
        fitted = {"rsm3": curve, "cn0": _with_cn0(signal, curve)}
    shrinkage = of_signal.shrunk / of_signal.factor
    return SignalNoise(
        band=band,
        observable=signal.observable,
        observations=len(signal.rows),
        of_system=of_system,
        of_signal=of_signal,
        satellites=satellites,
        satellite_sigmas_m2=sigmas_m2,
        fitted={name: _levelled(signal, c, shrinkage) for name, c in fitted.items()},
    )


def _levelled(signal: _Residuals, curve: NoiseCurve, shrinkage: float) -> NoiseCurve:
    """Scale a curve to the residuals as RSM2 is, so that they differ only in shape."""
    variance_m2 = curve.sigma_m(signal.rows.elevation_rad, signal.rows.cn0_dbhz) ** 2
    measured = signal.measured(variance_m2)
    factor = np.average(measured.variance_m2 / variance_m2, weights=measured.redundancy)
    return replace(curve, a1_m=curve.a1_m * float(np.sqrt(factor * shrinkage)))


def _with_cn0(signal: _Residuals, curve: NoiseCurve) -> NoiseCurve:
    """Fit single epochs, as C/N0 changes within seconds, and weight their clocks by each fit."""
    rows, known = signal.rows, signal.rows.cn0_dbhz > 0
    if not known.any() or not signal.values_m.any():
        return curve
    curve = replace(curve, cn0_dbhz=round(float(np.mean(rows.cn0_dbhz[known])), 1))
    for _ in range(_CN0_ITERATIONS):
        variance_m2 = curve.sigma_m(rows.elevation_rad, rows.cn0_dbhz) ** 2
        curve = fit_curve(signal.measured(variance_m2), curve)
    return curve


def _components(groups: Iterable[Sequence[_Residuals]], spread: float) -> list[Component]:
    """Estimate a factor for each group, and its posterior if logarithms differ by `spread`."""
    factors, sigmas = np.array([_factor(group) for group in groups]).T
    logs, kept = np.log(factors), spread**2 / (spread**2 + (sigmas / factors) ** 2)
    common = np.average(logs, weights=kept)
    shrunk = np.exp(common + kept * (logs - common))
    return list(map(Component, factors.tolist(), sigmas.tolist(), shrunk.tolist()))


def _factor(signals: Sequence[_Residuals]) -> tuple[float, float]:
    """Return one factor on the elevation model for all these signals together, and its sigma."""
    clocks = np.concatenate([signal.clock for signal in signals])
    source = np.repeat(np.arange(len(signals)), [len(signal.rows) for signal in signals])
    estimate = _estimate(
        np.concatenate([signal.values_m for signal in signals]),
        np.concatenate([signal.elevation_model_m2 for signal in signals]),
        np.zeros_like(clocks),
        number_groups(source, clocks),
    )
    excess = np.concatenate([_excess(signal, estimate.factors[0]) for signal in signals])
    in_time = np.average([_inflation(signal) for signal in signals], weights=np.bincount(source))
    # Each satellite brings its own multipath, and the next hour has other satellites. And one
    # factor for code and phase is no surer than they agree.
    satellite = np.concatenate([signal.rows.satellite for signal in signals])
    is_code = np.array([signal.observable == "code" for signal in signals])[source]
    inflation = max(in_time, _between(satellite, excess), _between(is_code, excess))
    return estimate.factors[0], estimate.sigmas[0] * np.sqrt(inflation)


def _between(part: Integers | Mask, excess: Vector) -> float:
    """Return the inflation that disagreeing parts show, with the variance of Student's t."""
    sums = group_sums(number_groups(part), excess)
    if len(sums) < 2:
        return 0.0
    student = (len(sums) - 1) / max(len(sums) - 3, 1)
    return float(student * np.var(sums, ddof=1) * len(sums) / (2 * len(excess)))


def _excess(signal: _Residuals, factor: float | None = None) -> Vector:
    """Return by what share each squared error exceeds its variance."""
    squares = 2 * signal.measured(signal.elevation_model_m2).variance_m2 / signal.elevation_model_m2
    return np.asarray(squares / (factor or squares.mean() or 1.0) - 1)


def _inflation(signal: _Residuals) -> float:
    """Return how much less certain a variance is than white, normal errors would leave it."""
    excess, tracks = _excess(signal), members(signal.rows.track)
    total = sum(len(track) * long_run_variance(excess[track]) for track in tracks)
    return max(1.0, total / (2 * len(excess)))


def _by_satellite(signal: _Residuals, session: Session) -> tuple[MeasuredVariances, Vector]:
    """Estimate a variance for each satellite and group of epochs (Hu eq. 18), and its sigma."""
    group_epochs = max(_GROUP_S / session.interval_s, _LEAST_GROUP_EPOCHS)
    ticks = (session.time_ns - session.time_ns[0]) / (1e9 * session.interval_s)
    groups = max(round(ticks[-1] / group_epochs), 1)
    group = (ticks * groups / (ticks[-1] + 1)).astype(np.int64)
    points = [np.empty((5, 0))]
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
            names = np.unique(part.rows.satellite)
            points.append(
                np.array([names, elevation_rad, estimate.factors, estimate.sigmas, epochs])
            )
    names, elevation_rad, variance_m2, sigma_m2, counts = np.hstack(points)
    unknown = np.full(len(names), np.nan)
    measured = MeasuredVariances(
        names.astype(np.int64), elevation_rad, unknown, variance_m2, counts
    )
    return measured, sigma_m2 * np.sqrt(_inflation(signal))


def _estimate(
    values_m: Vector, variance_m2: Vector, component: Integers, clock: Integers
) -> VarianceComponents:
    design = np.ones((len(values_m), 1))
    return least_squares_components(design, values_m, variance_m2, component=component, block=clock)
