"""Troposphere models that rest on a table: GMF, GPT2 and measured series."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import also_in_kernels, kernel
from phasecal.gnss.corrections.atmosphere import continued_fraction
from phasecal.gnss.corrections.sun_moon import utc_days

GMF_DEGREE = 9
GPT2_COLUMNS = 32
_J2000_MJD = 51_544.5
_DRY_AIR_K_PER_M = 9.80665 * 28.965e-3 / 8.3143  # gravity times molar mass over the gas constant


class Weather(NamedTuple):
    pressure_hpa: float
    temperature_k: float
    vapour_hpa: float


class Gpt2Values(NamedTuple):
    weather: Weather
    dry_a: float  # the coefficients of the Vienna mapping function
    wet_a: float


def modified_julian_date(time_ns: int) -> float:
    return float(utc_days(np.array([time_ns]))[0]) + _J2000_MJD


@also_in_kernels
def _season(mjd: float) -> float:
    """Return the angle of the year since 28 January."""
    return math.tau * (mjd - 44_239 + 1 - 28) / 365.25


@kernel
def vienna_mapping(
    dry_a: float, wet_a: float, mjd: float, latitude_rad: float, height_m: float, elevation: float
) -> tuple[float, float]:
    """Return the hydrostatic and wet factors of Böhm et al. (2006) for a sea-level `dry_a`."""
    phase, amplitude, mean = (math.pi, 0.007, 0.002) if latitude_rad < 0 else (0.0, 0.005, 0.001)
    seasonal = (math.cos(_season(mjd) + phase) + 1) * amplitude / 2 + mean
    dry_c = 0.062 + seasonal * (1 - math.cos(latitude_rad))
    sine = max(math.sin(elevation), 0.02)
    per_km = 1 / sine - continued_fraction(sine, 2.53e-5, 5.49e-3, 1.14e-3)
    dry = continued_fraction(sine, dry_a, 0.0029, dry_c) + per_km * height_m / 1000
    return dry, continued_fraction(sine, wet_a, 0.00146, 0.04391)


@dataclass(frozen=True, slots=True, eq=False)
class Gmf:
    """The Global Mapping Function: `vienna_mapping` with coefficients from spherical harmonics."""

    # By degree and order: cosine and sine terms of the dry mean, dry amplitude, wet mean and
    # wet amplitude, in units of 1e-5.
    table: Matrix

    def coefficients(self, mjd: float, latitude: float, longitude: float) -> tuple[float, float]:
        """Return the hydrostatic and the wet `a`."""
        legendre = _legendre(math.sin(latitude), math.cos(latitude))
        angles = np.arange(GMF_DEGREE + 1) * longitude
        sums = np.einsum("nm,m,nmk->k", legendre, np.cos(angles), self.table[:, :, 0::2])
        sums += np.einsum("nm,m,nmk->k", legendre, np.sin(angles), self.table[:, :, 1::2])
        dry, wet = 1e-5 * (sums[0::2] + sums[1::2] * math.cos(_season(mjd)))
        return float(dry), float(wet)


def _legendre(sine: float, cosine: float) -> Matrix:
    """Return unnormalised associated Legendre functions by degree and order."""
    p = np.zeros((GMF_DEGREE + 1, GMF_DEGREE + 1))
    for m in range(GMF_DEGREE + 1):
        p[m, m] = (2 * m - 1) * cosine * p[m - 1, m - 1] if m else 1.0
        for n in range(m + 1, GMF_DEGREE + 1):
            p[n, m] = ((2 * n - 1) * sine * p[n - 1, m] - (n + m - 1) * p[n - 2, m]) / (n - m)
    return p


@dataclass(frozen=True, slots=True, eq=False)
class Gpt2:
    """The climatology of Lagler et al. (2013)."""

    grid: Matrix  # cells from north to south and from 0° east, then the file's value columns

    def at(self, mjd: float, latitude: float, longitude: float, height_m: float) -> Gpt2Values:
        """Interpolate between the four cells around a place, each brought to its height."""
        rows, columns, _ = self.grid.shape
        row = min(max((0.5 - latitude / math.pi) * rows - 0.5, 0.0), rows - 1.0)
        column = longitude / math.tau * columns - 0.5
        north, west = min(int(row), rows - 2), math.floor(column)
        cells = self.grid[north : north + 2, [west % columns, (west + 1) % columns]].reshape(4, -1)
        shares = np.outer(
            [north + 1 - row, row - north], [west + 1 - column, column - west]
        ).ravel()
        year = math.tau * (mjd - _J2000_MJD) / 365.25
        waves = [1, math.cos(year), math.sin(year), math.cos(2 * year), math.sin(2 * year)]
        pressure_pa, surface_k, humidity, lapse, dry_a, wet_a = (
            cells[:, first : first + 5] @ waves for first in (0, 5, 10, 15, 22, 27)
        )
        above_m = height_m - cells[:, 20] - cells[:, 21]  # less the geoid and the cell's height
        virtual_k = surface_k * (1 + 0.6077e-3 * humidity)
        lifted_pa = pressure_pa * np.exp(-_DRY_AIR_K_PER_M * above_m / virtual_k)
        corners = [lifted_pa, surface_k + lapse / 1000 * above_m, humidity, dry_a, wet_a]
        here = np.array(corners) @ shares / [100, 1, 1000, 1000, 1000]
        pressure_hpa, kelvin, specific, *coefficients = here.tolist()
        vapour_hpa = specific * pressure_hpa / (0.622 + 0.378 * specific)
        return Gpt2Values(Weather(pressure_hpa, kelvin, vapour_hpa), *coefficients)


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    """Values of one quantity at rising instants."""

    time_ns: Integers
    values: Vector

    def at(self, time_ns: int, reach_ns: int) -> float | None:
        """Interpolate, or return None where no value lies within reach."""
        after = int(np.searchsorted(self.time_ns, time_ns))
        near = slice(max(after - 1, 0), after + 1)
        if not (np.abs(self.time_ns[near] - time_ns) <= reach_ns).any():
            return None
        return float(np.interp(0, self.time_ns[near] - time_ns, self.values[near]))


@dataclass(frozen=True, slots=True, eq=False)
class MeasuredWeather:
    pressure_hpa: Series
    temperature_c: Series
    humidity_percent: Series
    barometer_height_m: float | None  # ellipsoidal

    def at(self, time_ns: int, reach_ns: int, height_m: float, model: Weather) -> Weather | None:
        """Return None without a pressure. A model fills in for the other two sensors."""
        pressure_hpa = self.pressure_hpa.at(time_ns, reach_ns)
        if pressure_hpa is None:
            return None
        celsius = self.temperature_c.at(time_ns, reach_ns)
        humidity = self.humidity_percent.at(time_ns, reach_ns)
        kelvin = model.temperature_k if celsius is None else celsius + 273.15
        if self.barometer_height_m is not None:
            above_m = height_m - self.barometer_height_m
            pressure_hpa *= math.exp(-_DRY_AIR_K_PER_M * above_m / kelvin)
        saturation_hpa = 6.112 * math.exp(17.62 * (kelvin - 273.15) / (kelvin - 30.03))  # Magnus
        vapour_hpa = model.vapour_hpa if humidity is None else saturation_hpa * humidity / 100
        return Weather(pressure_hpa, kelvin, vapour_hpa)


@dataclass(frozen=True, slots=True, eq=False)
class ZenithDelays:
    """A station's total zenith delay, as a troposphere product gives it."""

    total_m: Series
    sigma_m: Series
