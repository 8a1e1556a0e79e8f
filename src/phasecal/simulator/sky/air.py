"""The simulated ionosphere and troposphere.

Their formulas are on purpose not the engine's, which must cope with a model that is a little off.
"""

import math

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.ephemeris import Klobuchar
from phasecal.gnss.signals import LIGHT_SPEED_MPS, SATELLITE_COUNT
from phasecal.gnss.time import DAY_NS, SECOND_NS
from phasecal.simulator.scenario import Scenario

_EARTH_RADIUS_M = 6_371e3
_SHELL_RADIUS_M = _EARTH_RADIUS_M + 350e3
_NIGHT_DELAY_M = 1.5
_DAYLIGHT_PERIOD_S = 49 * 2.0**11
_PEAK_LOCAL_TIME_S = 14 * 3600
_BROADCAST_SHARE = 0.8  # of the daytime delay that the broadcast model predicts
_WAVE_PERIODS_S = (900.0, 5400.0)  # the range of travelling disturbances
_COMMON_PERIODS_S = (4 * 3600.0, 24 * 3600.0)  # the day's course tilts the whole layer


class Air:
    """Slant delays. Each is a function of time and place, so receivers at any rate share them."""

    def __init__(self, scenario: Scenario, satellites: Integers) -> None:
        self._settings = scenario.atmosphere
        self._night_m = min(_NIGHT_DELAY_M, self._settings.ionosphere_m)
        self._daytime_m = self._settings.ionosphere_m - self._night_m
        _, longitude_deg, self._site_height_m = scenario.site_llh
        self._local_start_s = scenario.start_ns % DAY_NS / SECOND_NS + 240 * longitude_deg
        # Two waves for the east and two for the north gradient. Row 0 is no satellite's id, and
        # serves the troposphere.
        random = np.random.default_rng([scenario.seed, 0])
        shape, rows = (SATELLITE_COUNT, 2, 2), np.append(satellites, 0)
        self._wave_radps = math.tau / random.uniform(*_WAVE_PERIODS_S, shape)[rows]
        self._wave_angle = random.uniform(0, math.tau, shape)[rows]
        self._common_radps = math.tau / random.uniform(*_COMMON_PERIODS_S, (2, 2))
        self._common_angle = random.uniform(0, math.tau, (2, 2))

    @property
    def klobuchar(self) -> Klobuchar:
        steps = round(_BROADCAST_SHARE * self._daytime_m / LIGHT_SPEED_MPS * 2**30)
        return Klobuchar((steps * 2**-30, 0.0, 0.0, 0.0), (_DAYLIGHT_PERIOD_S, 0.0, 0.0, 0.0))

    def delays_m(self, at_s: Vector, enu_m: Matrix, sine: Matrix) -> tuple[Matrix, Matrix]:
        """Return ionosphere (on L1) and troposphere, given the sines of the elevations."""
        waves = np.sin(self._wave_radps * at_s[:, None, None, None] + self._wave_angle)
        gradient = waves[..., 0] + waves[..., 1]  # of variance 1
        per_ppm_m = 1e-6 * (gradient[..., 0] * enu_m[:, :1] + gradient[..., 1] * enu_m[:, 1:2])
        vertical_m = self._vertical_m(at_s) + self._settings.ionosphere_ppm * per_ppm_m[:, :-1]
        common = np.sin(self._common_radps * at_s[:, None, None] + self._common_angle).sum(axis=2)
        common_m = 1e-6 * (common * enu_m[:, :2]).sum(axis=1, keepdims=True)
        vertical_m += self._settings.ionosphere_common_ppm * common_m
        slant = 1 / np.sqrt(1 - (_EARTH_RADIUS_M / _SHELL_RADIUS_M) ** 2 * (1 - sine**2))
        zenith_m = self._zenith_m(enu_m) + self._settings.troposphere_ppm * per_ppm_m[:, -1:]
        mapping = 1.001 / np.sqrt(0.002001 + sine**2)  # Black and Eisner's
        return vertical_m * slant, self._settings.troposphere * zenith_m * mapping

    def _vertical_m(self, at_s: Vector) -> Matrix:
        from_peak_s = (self._local_start_s + at_s - _PEAK_LOCAL_TIME_S + 43_200) % 86_400 - 43_200
        daylight = np.maximum(np.cos(math.tau * from_peak_s / _DAYLIGHT_PERIOD_S), 0.0)
        return np.reshape(self._night_m + self._daytime_m * daylight, (-1, 1))

    def _zenith_m(self, enu_m: Matrix) -> Matrix:
        curvature_m = (enu_m[:, :1] ** 2 + enu_m[:, 1:2] ** 2) / (2 * _EARTH_RADIUS_M)
        height_m = np.maximum(self._site_height_m + enu_m[:, 2:] + curvature_m, -500.0)
        wet_m = self._settings.wet_delay_m * np.exp(-height_m / 2200)
        zenith_m: Matrix = 2.307 * np.exp(-height_m / 8300) + wet_m
        return zenith_m
