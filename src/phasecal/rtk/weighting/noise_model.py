"""The noise of a receiver pair as curves against elevation (Hu 2021) and C/N0."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from phasecal.arrays import Vector
from phasecal.gnss.signals import BAND_COUNT, GLONASS, band_id, system_of_band
from phasecal.rtk.observations.differences import SingleDifferences

Observable: TypeAlias = Literal["code", "phase"]
OBSERVABLES: tuple[Observable, Observable] = ("code", "phase")

# Hu's elevation-dependent model, eq. 4: one receiver's sigma is this over sin e.
ZENITH_SIGMA_M: dict[Observable, float] = {"code": 0.3, "phase": 0.003}

MOST_CN0_EXPONENT = 2.0  # that of a squaring loop on a weak signal

_CN0_REACH_DB = 25.0  # further from the reference, a value is in another unit
_LOWEST_SINE = 0.05  # keeps a curve with a2 = 0 finite at the horizon
_GLONASS_CODE_FACTOR = 2.0  # half the chip rate, and biases between channels
_TYPICAL_ELEVATION_RAD = np.radians(35.0)


@dataclass(frozen=True, slots=True, kw_only=True)
class NoiseCurve:
    """One receiver's standard deviation on one band: a1 / (sin e + a2), Hu's eq. 19.

    With a reference `cn0_dbhz`, the variance is also divided by the signal's power over the
    reference's, raised to `cn0_exponent`. Thermal noise alone would have an exponent of 1.
    """

    band: str
    observable: Observable
    a1_m: float
    a2: float = 0.0
    cn0_dbhz: float | None = None
    cn0_exponent: float = 0.0

    def weakness(self, cn0_dbhz: Vector) -> Vector:
        return _weakness(cn0_dbhz, np.nan if self.cn0_dbhz is None else self.cn0_dbhz)

    def sigma_m(self, elevation_rad: Vector, cn0_dbhz: Vector | None = None) -> Vector:
        sigma_m = self.a1_m / (floored_sine(elevation_rad) + self.a2)
        if cn0_dbhz is None:
            return sigma_m
        return sigma_m * np.exp(self.cn0_exponent / 2 * self.weakness(cn0_dbhz))


class CurveNoise:
    """A noise model made of curves. With none it is Hu's elevation-dependent model.

    A band without a curve takes the noisiest one of its system, or else the noisiest of all, so
    that a signal never seen in training cannot outweigh those that were.
    """

    def __init__(self, curves: Iterable[NoiseCurve] = ()) -> None:
        self.curves = tuple(curves)
        self._uses_cn0 = any(curve.cn0_exponent for curve in self.curves)
        table = np.array(
            [[self._terms(band, kind) for band in range(BAND_COUNT)] for kind in OBSERVABLES]
        )
        self._table = table.transpose(2, 0, 1)  # by term, observable and band

    def variances_m2(self, differences: SingleDifferences) -> tuple[Vector, Vector]:
        """Return the code and the phase variance of each single difference."""
        a1_m, a2, reference_dbhz, exponent = self._table.take(differences.band, axis=2)
        variance_m2 = 2 * (a1_m / (floored_sine(differences.elevation_rad) + a2)) ** 2
        if self._uses_cn0:
            variance_m2 *= np.exp(exponent * _weakness(differences.cn0_dbhz, reference_dbhz))
        code_m2, phase_m2 = variance_m2
        return code_m2, phase_m2

    def _terms(self, band: int, observable: Observable) -> tuple[float, float, float, float]:
        learnt = {band_id(c.band): c for c in self.curves if c.observable == observable}
        if not learnt:
            return ZENITH_SIGMA_M[observable], 0.0, np.nan, 0.0
        system = system_of_band(band)
        kin = [curve for other, curve in learnt.items() if system_of_band(other) == system]
        curve = learnt.get(band) or max(kin or learnt.values(), key=_typical_sigma_m)
        foreign_glonass_code = not kin and observable == "code" and system == GLONASS
        a1_m = curve.a1_m * (_GLONASS_CODE_FACTOR if foreign_glonass_code else 1.0)
        # Bands differ in power by design, so one's reference says nothing of another.
        reference_dbhz = curve.cn0_dbhz if band in learnt else None
        return a1_m, curve.a2, reference_dbhz or np.nan, curve.cn0_exponent


def _weakness(cn0_dbhz: Vector, reference_dbhz: Vector | float) -> Vector:
    """Return the logarithm of the reference's power over the signal's; 0 if either is unknown."""
    below_db = np.clip(reference_dbhz - cn0_dbhz, -_CN0_REACH_DB, _CN0_REACH_DB)
    return np.where((cn0_dbhz > 0) & ~np.isnan(below_db), below_db * np.log(10) / 10, 0.0)


def floored_sine(elevation_rad: Vector) -> Vector:
    return np.maximum(np.sin(elevation_rad), _LOWEST_SINE)


def _typical_sigma_m(curve: NoiseCurve) -> float:
    return float(curve.sigma_m(_TYPICAL_ELEVATION_RAD))
