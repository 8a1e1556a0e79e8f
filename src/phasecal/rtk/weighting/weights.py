"""The variances of an epoch's single differences, as the residuals of the run have shown them.

    variance = nominal · exp(level of the band + a · ln(1 + 1/sin²e) + b · weakness + c · deficit)

The nominal variance is that of a noise model, or else goes with 1 + 1/sin²e.
"""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.bands import IS_FDMA
from phasecal.compiled import also_in_kernels, kernel
from phasecal.estimation.lattice_sum import FREEDOM, LEAST_FREEDOM
from phasecal.estimation.variance_model import LogVarianceModel
from phasecal.gnss.signals import CARRIER_HZ
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.options import NoiseModel
from phasecal.rtk.weighting.atmosphere import (
    L1_WAVELENGTH_M,
    OWN_MEMORY_S,
    Atmosphere,
    unit_delays_m,
)
from phasecal.rtk.weighting.correlation import MULTIPATH_MEMORY_S
from phasecal.rtk.weighting.signal_strength import Conditions

# Of a single difference, to be multiplied by 1 + 1 / sin² e. GLONASS has half the chip rate.
_PHASE_M2, _CODE_M2 = 2 * 0.002**2, 2 * 0.3**2 * np.where(IS_FDMA, 2.0, 1.0)
_DOPPLER_M2PS2 = 0.02**2
_ORBIT_ERROR_PER_M = 5e-8  # a metre in twenty thousand kilometres
# Since the base measured, the satellite's clock has wandered and the ionosphere has drifted.
_CLOCK_WANDER_M2_PER_S, _DRIFT_MPS = 0.002**2, 0.0003

# The priors of a, b and c, from regressions on data/hard and data/moving.
_SLOPES, _SLOPE_SIGMAS = (0.0, 0.1, 0.15), (0.2, 0.05, 0.06)
# A weaker signal is never the better one, whatever an open sky has seemed to show.
_LEAST_SLOPES = np.array([-1.0, 0.0, 0.03])
_LEVEL_SIGMA, _BAND_SIGMA = 0.8, 0.35
_TYPICAL_LOG_SHAPE = math.log(4.0)  # at 35 degrees
_LEAST_FACTOR, _MOST_FACTOR = 0.12, 1e4
_SHARED_LOG_SIGMA = 0.7
_SHARED_RATIO = 0.4  # of the variance that a satellite's bands share, over that of each one's own
# The real pairs show 0.25 to 1.4 mm/km for a satellite's own part, and 0.6 to 1.3 for the common
# gradient. A stormy day has five times that.
_OWN_MM_PER_KM, _COMMON_MM_PER_KM, _IONOSPHERE_LOG_SIGMA = 0.7, 1.0, 1.4
_TROPOSPHERE_SHARE = 0.6
_MEMORY_S, _IONOSPHERE_MEMORY_S, _TROPOSPHERE_MEMORY_S = 1800.0, 1800.0, 14_400.0

_BAND_PLACE = np.cumsum(np.isfinite(CARRIER_HZ))  # among the coefficients, after the common level
_BANDS = int(_BAND_PLACE[-1])
_CONSTANT = np.ones((1, 1))  # the only feature of a lone variance
_NO_MODEL = np.zeros(0), np.zeros(0)


class Variances(NamedTuple):
    code_m2: Vector
    code_factor: Vector  # by which the band's level has scaled it
    doppler_m2ps2: Vector
    phase_m2: Vector  # each row's own
    shared_m2: Vector  # what the phases of a satellite's bands have in common
    stale_m2: Vector  # common to them too: the orbit, and the age of the base's data
    noise_cycles: Vector  # the sigma of each phase's noise and multipath
    atmosphere: Atmosphere
    features: Matrix  # what a, b and c multiply
    freedom: int  # of the law of errors: the samples that the phases' variance is worth
    phase_level: float  # the learnt factor that all bands share

    def memory_s(self) -> float:
        """Return how long the errors of a bias's measurement stay alike."""
        air = self.atmosphere
        air_m2 = air.mean_own_m2 * len(air.own_m) * air.own_variance
        return MULTIPATH_MEMORY_S + OWN_MEMORY_S * air_m2 / (air_m2 + float(self.phase_m2.sum()))

    @property
    def total_phase_m2(self) -> Vector:
        return self.phase_m2 + self.shared_m2 + self.stale_m2


class _Factors(NamedTuple):
    coefficients: Vector  # the common level, that of each band, then a, b and c
    least: float


class RowVariances:
    """The learnt factors of one kind of observation."""

    def __init__(self, slopes: tuple[float, float, float], least: float) -> None:
        sigmas = np.array([_LEVEL_SIGMA, *[_BAND_SIGMA] * _BANDS, *_SLOPE_SIGMAS])
        start = np.array([0.0] * (1 + _BANDS) + [*slopes])
        self._model = LogVarianceModel(start, sigmas, _MEMORY_S)
        self.factors, self.freedom = _Factors(self._model.coefficients, least), LEAST_FREEDOM

    @property
    def level(self) -> float:
        return math.exp(self.factors.coefficients.item(0))

    def level_of(self, band: int) -> float:
        return math.exp(_log_level(self.factors, band))

    def expect(self, level: float) -> None:
        self._model.move_prior(0, math.log(level))

    def learn(
        self, band: Integers, features: Matrix, squares: Vector, redundancy: Vector, since_s: float
    ) -> None:
        every, unbound = _regressors(self.factors, band, features, squares)
        self._model.learn(every, unbound, redundancy, since_s)
        if self.freedom < FREEDOM:
            samples = 2 / self._model.log_variance_spread(every.mean(axis=0))
            self.freedom = min(max(2 * int(samples / 2), LEAST_FREEDOM), FREEDOM)


class LearntVariance:
    """One variance. While it is unsure, its mean lies well above its most probable value."""

    def __init__(self, start: float, log_sigma: float, memory_s: float) -> None:
        self._model = LogVarianceModel(np.log([start]), np.array([log_sigma]), memory_s)
        self._keep()

    def learn(self, squares: Vector, redundancy: Vector, since_s: float) -> None:
        square = (
            math.fsum(squares.tolist()) * self.value / math.exp(self._model.coefficients.item())
        )
        self._model.learn(
            _CONSTANT, np.array([square]), np.array([math.fsum(redundancy.tolist())]), since_s
        )
        self._keep()

    def _keep(self) -> None:
        spread = self._model.log_variance_spread(_CONSTANT[0])
        self.value = math.exp(self._model.coefficients.item() + spread / 2)


class Weights:
    def __init__(self, noise: NoiseModel | None) -> None:
        self._noise = noise
        # A noise model may have its own term of C/N0, and its phases hold the atmosphere too.
        slopes = (0.0, 0.0, _SLOPES[2]) if noise else _SLOPES
        self.code = RowVariances(slopes, 1.0 if noise else _LEAST_FACTOR)
        self.phase = RowVariances(slopes, 0.3 if noise else _LEAST_FACTOR)
        self.doppler = RowVariances(_SLOPES, _LEAST_FACTOR)
        self.shared_ratio = LearntVariance(_SHARED_RATIO, _SHARED_LOG_SIGMA, _MEMORY_S)
        self.troposphere = LearntVariance(_TROPOSPHERE_SHARE**2, 1.0, _TROPOSPHERE_MEMORY_S)
        self.own_ionosphere, self.common_ionosphere = (
            LearntVariance(sigma**2, _IONOSPHERE_LOG_SIGMA, _IONOSPHERE_MEMORY_S)
            for sigma in (_OWN_MM_PER_KM, _COMMON_MM_PER_KM)
        )
        self._air, self._air_variances = (0.0, 0.0, 0.0), np.zeros(0)

    def variances(
        self, differences: SingleDifferences, conditions: Conditions, base_xyz_m: Vector
    ) -> Variances:
        rover_m, base_m = differences.rover_xyz_m.tolist(), base_xyz_m.tolist()
        columns, features, (own_m, common_m, mean_m2) = _variances(
            differences.band,
            (differences.elevation_rad, differences.azimuth_rad),
            differences.wavelength_m,
            conditions,
            _NO_MODEL if self._noise is None else self._nominal_m2(self._noise, differences),
            (self.code.factors, self.doppler.factors, self.phase.factors),
            self.shared_ratio.value,
            (math.dist(rover_m, base_m), math.hypot(*rover_m) - math.hypot(*base_m)),
        )
        air = self.own_ionosphere.value, self.troposphere.value, self.common_ionosphere.value
        if air != self._air:
            self._air, self._air_variances = air, np.repeat(air, (1, 1, 3))
        atmosphere = Atmosphere(own_m, common_m, self._air_variances, mean_m2)
        phase = self.phase
        return Variances._make((*columns, atmosphere, features, phase.freedom, phase.level))

    @staticmethod
    def _nominal_m2(noise: NoiseModel, differences: SingleDifferences) -> tuple[Vector, Vector]:
        columns = np.empty((2, len(differences.band)))
        columns[0], columns[1] = noise.variances_m2(differences)
        return columns[0], columns[1]


@also_in_kernels
def _log_level(factors: _Factors, band: int) -> float:
    return float(factors.coefficients[0] + factors.coefficients[_BAND_PLACE[band]])


@kernel
def _factor(factors: _Factors, band: int, features: Vector) -> float:
    coefficients, least = factors
    exponent = _log_level(factors, band)
    for k in range(-3, 0):
        exponent += features[k] * max(coefficients[k], _LEAST_SLOPES[k])
    return min(max(math.exp(exponent), least), _MOST_FACTOR)


@kernel
def _regressors(
    factors: _Factors, band: Integers, features: Matrix, squares: Vector
) -> tuple[Matrix, Vector]:
    """Where a bound holds the factor, the squares are over that and not over the model's."""
    coefficients = factors.coefficients
    every, unbound = np.zeros((len(band), len(coefficients))), np.empty(len(band))
    for row in range(len(band)):
        every[row, 0] = every[row, _BAND_PLACE[band[row]]] = 1.0
        exponent = coefficients[0] + coefficients[_BAND_PLACE[band[row]]]
        for k in range(-3, 0):
            every[row, k] = features[row, k]
            exponent += features[row, k] * coefficients[k]
        unbound[row] = (
            squares[row] * _factor(factors, band[row], features[row]) / math.exp(exponent)
        )
    return every, unbound


@kernel
def _variances(
    band: Integers,
    angles_rad: tuple[Vector, Vector],
    wavelength_m: Vector,
    conditions: Conditions,
    nominal_m2: tuple[Vector, Vector],
    factors: tuple[_Factors, _Factors, _Factors],
    shared_ratio: float,
    baseline_m: tuple[float, float],
) -> tuple[Matrix, Matrix, tuple[Vector, Matrix, float]]:
    """Return the first fields of Variances, the features, and the atmosphere's unit delays."""
    (elevation_rad, azimuth_rad), (length_m, climb_m) = angles_rad, baseline_m
    orbit_m = _ORBIT_ERROR_PER_M * length_m
    columns, features = np.empty((7, len(band))), np.empty((len(band), 3))
    of_code, of_doppler, of_phase = factors
    for row in range(len(band)):
        shape = 1 / max(math.sin(elevation_rad[row]) ** 2, 0.0025) + 1
        code_m2, phase_m2 = _CODE_M2[band[row]] * shape, _PHASE_M2 * shape
        if len(nominal_m2[0]):
            code_m2, phase_m2 = nominal_m2[0][row], nominal_m2[1][row]
        own = features[row]
        own[0] = math.log(shape) - _TYPICAL_LOG_SHAPE
        own[1], own[2] = conditions.weakness_db[row], conditions.deficit_db[row]
        phase_m2 *= _factor(of_phase, band[row], own) / (1 + _SHARED_RATIO)
        age_s = conditions.staleness_s[row]
        drift_m2ps2 = _DRIFT_MPS**2 * shape * (wavelength_m[row] / L1_WAVELENGTH_M) ** 4
        columns[0, row] = code_m2 * _factor(of_code, band[row], own)
        columns[1, row] = math.exp(_log_level(of_code, band[row]))
        columns[2, row] = _DOPPLER_M2PS2 * shape * _factor(of_doppler, band[row], own)
        columns[3, row], columns[4, row] = phase_m2, phase_m2 * shared_ratio
        columns[5, row] = orbit_m**2 + age_s * (_CLOCK_WANDER_M2_PER_S + drift_m2ps2 * age_s)
        columns[6, row] = math.sqrt(phase_m2 * (1 + shared_ratio)) / wavelength_m[row]
    return (
        columns,
        features,
        unit_delays_m(elevation_rad, azimuth_rad, wavelength_m, length_m, climb_m),
    )
