"""The noise of a receiver pair as curves against elevation (Hu 2021)."""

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

_LOWEST_SINE = 0.05  # keeps a curve with a2 = 0 finite at the horizon
_GLONASS_CODE_FACTOR = 2.0  # half the chip rate, and biases between channels
_TYPICAL_ELEVATION_RAD = np.radians(35.0)


@dataclass(frozen=True, slots=True, kw_only=True)
class NoiseCurve:
    """One receiver's standard deviation on one band: a1 / (sin e + a2), Hu's eq. 19."""

    band: str
    observable: Observable
    a1_m: float
    a2: float = 0.0

    def sigma_m(self, elevation_rad: Vector) -> Vector:
        return self.a1_m / (floored_sine(elevation_rad) + self.a2)


class CurveNoise:
    """A noise model made of curves. With none it is Hu's elevation-dependent model.

    A band without a curve takes the noisiest one of its system, or else the noisiest of all, so
    that a signal never seen in training cannot outweigh those that were.
    """

    def __init__(self, curves: Iterable[NoiseCurve] = ()) -> None:
        self.curves = tuple(curves)
        table = np.array(
            [[self._terms(band, kind) for band in range(BAND_COUNT)] for kind in OBSERVABLES]
        )
        self._twice_a1_squared, self._a2 = 2 * table[..., 0] ** 2, table[..., 1]

    def variances_m2(self, differences: SingleDifferences) -> tuple[Vector, Vector]:
        """Return the code and the phase variance of each single difference."""
        band = differences.band
        divisor = self._a2[:, band] + floored_sine(differences.elevation_rad)
        code_m2, phase_m2 = np.divide(self._twice_a1_squared[:, band], divisor**2, order="C")
        return code_m2, phase_m2

    def _terms(self, band: int, observable: Observable) -> tuple[float, float]:
        learnt = {band_id(c.band): c for c in self.curves if c.observable == observable}
        if not learnt:
            return ZENITH_SIGMA_M[observable], 0.0
        system = system_of_band(band)
        kin = [curve for other, curve in learnt.items() if system_of_band(other) == system]
        curve = learnt.get(band) or max(kin or learnt.values(), key=_typical_sigma_m)
        foreign_glonass_code = not kin and observable == "code" and system == GLONASS
        return curve.a1_m * (_GLONASS_CODE_FACTOR if foreign_glonass_code else 1.0), curve.a2


def floored_sine(elevation_rad: Vector) -> Vector:
    return np.maximum(np.sin(elevation_rad), _LOWEST_SINE)


def _typical_sigma_m(curve: NoiseCurve) -> float:
    return float(curve.sigma_m(_TYPICAL_ELEVATION_RAD))
