"""The variances of an epoch's single differences, scaled to what the residuals have shown."""

import math
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.biascal.bands import IS_FDMA
from phasecal.estimation.cadence import Cadence
from phasecal.estimation.information import news
from phasecal.gnss.signals import BAND_COUNT
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.options import NoiseModel

# How long errors stay alike.
MULTIPATH_MEMORY_S, IONOSPHERE_MEMORY_S, TROPOSPHERE_MEMORY_S = 60.0, 900.0, 3600.0

# Of a single difference, to be multiplied by 1 + 1 / sin² e. GLONASS has half the chip rate.
_PHASE_M2, _CODE_M2 = 2 * 0.002**2, 2 * 0.3**2 * np.where(IS_FDMA, 2.0, 1.0)
_ORBIT_ERROR_PER_M = 1e-7
_CLOCK_WANDER_M2_PER_S, _DRIFT_MPS = 0.002**2, 0.0005  # of what the base measured some time ago
_IONOSPHERE_PER_M = 2e-6  # at the zenith, on L1
_TROPOSPHERE_PER_M, _TROPOSPHERE_PER_HEIGHT = 5e-7, 5e-5

_LEARNING_PERIOD_S, _LEARNING_MEMORY_S = 5.0, 1800.0
# How many residuals the starting assumption is worth, and the factor of all groups to each one.
_ASSUMED_REDUNDANCY, _POOLED_REDUNDANCY = 3.0, 15.0
_UNFIXED_WORTH = 0.5  # of a residual about integers that were not accepted


class VarianceFactors:
    """Running variance factors of groups, each drawn towards the factor of all together."""

    def __init__(self, groups: int, least: float) -> None:
        self.values = np.ones(groups)
        self._squares, self._redundancy, self._least = np.zeros(groups), np.zeros(groups), least
        self.cadence = Cadence(_LEARNING_PERIOD_S)

    def learn(self, group: Integers, squares: Vector, redundancy: Vector, time_ns: int) -> None:
        """Take in squared residuals over their present variances, and what each should be."""
        since_s = self.cadence.tick(time_ns)
        kept = math.exp(-(since_s or 0) / _LEARNING_MEMORY_S)
        # Squares lose their likeness twice as fast as the errors themselves.
        share = news(2 * (since_s or math.inf), MULTIPATH_MEMORY_S)
        groups = len(self.values)
        squares = self.values * np.bincount(group, squares, groups)
        self._squares = kept * self._squares + share * squares
        self._redundancy = kept * self._redundancy + share * np.bincount(group, redundancy, groups)
        self._update()

    def raise_by(self, factor: float, redundancy: float) -> None:
        """Take in evidence that all groups are this much noisier than they are now assumed."""
        each = redundancy * _UNFIXED_WORTH / len(self.values)
        self._squares += each * factor * float(self.values.mean())
        self._redundancy += each
        self._update()

    def _update(self) -> None:
        total = max(float(self._redundancy.sum()), 1e-6)
        measured = max(float(self._squares.sum()) / total, self._least)
        pooled = measured ** (total / (total + _ASSUMED_REDUNDANCY))
        own = (_POOLED_REDUNDANCY * pooled + self._squares) / (
            _POOLED_REDUNDANCY + self._redundancy
        )
        self.values = np.minimum(np.maximum(own, self._least), 100.0)


@dataclass(frozen=True, slots=True, eq=False)
class Variances:
    code_m2: Vector
    code_factor: Vector  # by which the learning has scaled it
    phase_m2: Vector
    common_m2: float  # the part of that which is orbits and the age of the corrections
    ionosphere_sigma_m: Vector  # of each row's slant delay on L1
    troposphere_sigma_m: float  # at the zenith

    @property
    def receiver_share(self) -> Vector:
        return 1 - self.common_m2 / self.phase_m2

    def memory_s(self) -> float:
        """Return how long the errors of a bias measurement stay alike."""
        air_m2 = float(self.ionosphere_sigma_m @ self.ionosphere_sigma_m)
        air_share = air_m2 / (air_m2 + float(self.phase_m2.sum()))
        return 3 * MULTIPATH_MEMORY_S + air_share * IONOSPHERE_MEMORY_S


class Weights:
    def __init__(self, noise: NoiseModel | None) -> None:
        self._noise = noise
        # A learnt model of the phases holds the atmosphere too, which is modelled again here.
        self.code = VarianceFactors(BAND_COUNT, 1.0 if noise else 0.15)
        self.phase = VarianceFactors(BAND_COUNT, 0.3 if noise else 0.15)
        self.ionosphere = VarianceFactors(1, 0.1)

    def variances(self, differences: SingleDifferences, base_xyz_m: Vector) -> Variances:
        band, sine2 = differences.band, np.sin(differences.elevation_rad) ** 2
        if self._noise is None:
            shape = 1 / np.maximum(sine2, 0.0025) + 1
            code_m2, phase_m2 = _CODE_M2[band] * shape, _PHASE_M2 * shape
        else:
            code_m2, phase_m2 = self._noise.variances_m2(differences)
        base_m, baseline_m = base_xyz_m.tolist(), (differences.rover_xyz_m - base_xyz_m).tolist()
        length_m, age_s = math.hypot(*baseline_m), abs(differences.age_s)
        climb_m = math.hypot(*differences.rover_xyz_m.tolist()) - math.hypot(*base_m)
        common_m2 = (
            (_ORBIT_ERROR_PER_M * length_m) ** 2
            + _CLOCK_WANDER_M2_PER_S * age_s
            + (_DRIFT_MPS * age_s) ** 2
        )
        zenith_m = _IONOSPHERE_PER_M * length_m * math.sqrt(self.ionosphere.values[0])
        code_factor, phase_m2 = self.code.values[band], phase_m2 * self.phase.values[band]
        return Variances(
            code_m2 * code_factor,
            code_factor,
            phase_m2 + common_m2,
            common_m2,
            zenith_m / np.sqrt(0.1 + 0.9 * sine2),  # a thin shell at 350 km
            math.hypot(_TROPOSPHERE_PER_M * length_m, _TROPOSPHERE_PER_HEIGHT * climb_m),
        )
