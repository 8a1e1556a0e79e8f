"""Troposphere and ionosphere models that need no outside data."""

import math

import numpy as np

from phasecal.arrays import Triple, Vector
from phasecal.compiled import kernel
from phasecal.gnss.ephemeris import Klobuchar
from phasecal.gnss.signals import LIGHT_SPEED_MPS
from phasecal.gnss.time import DAY_NS, SECOND_NS

# Niell (1996) tables 3 and 4 at latitudes 15 to 75 degrees: a, b and c of the hydrostatic mean,
# of its seasonal amplitude, and of the wet function.
_NIELL = np.array([
    [1.2769934e-3, 1.2683230e-3, 1.2465397e-3, 1.2196049e-3, 1.2045996e-3],
    [2.9153695e-3, 2.9152299e-3, 2.9288445e-3, 2.9022565e-3, 2.9024912e-3],
    [62.610505e-3, 62.837393e-3, 63.721774e-3, 63.824265e-3, 64.258455e-3],
    [0.0, 1.2709626e-5, 2.6523662e-5, 3.4000452e-5, 4.1202191e-5],
    [0.0, 2.1414979e-5, 3.0160779e-5, 7.2562722e-5, 11.723375e-5],
    [0.0, 9.0128400e-5, 4.3497037e-5, 84.795348e-5, 170.37206e-5],
    [5.8021897e-4, 5.6794847e-4, 5.8118019e-4, 5.9727542e-4, 6.1641693e-4],
    [1.4275268e-3, 1.5138625e-3, 1.4572752e-3, 1.5007428e-3, 1.7599082e-3],
    [4.3472961e-2, 4.6729510e-2, 4.3908931e-2, 4.4626982e-2, 5.4736038e-2],
])  # fmt: skip


def day_of_year(time_ns: int) -> float:
    """Return the day of the year to within a day, which is all that seasonal models need."""
    return (time_ns / DAY_NS + 5.0) % 365.25 + 1.0


@kernel
def standard_atmosphere(height_m: float) -> Triple:
    """Return pressure (hPa), temperature (K) and vapour pressure (hPa) at 50 % humidity."""
    height_m = min(max(height_m, -500.0), 40_000.0)
    pressure_hpa = 1013.25 * (1 - 2.2557e-5 * height_m) ** 5.2568
    temperature_k = 288.15 - 6.5e-3 * min(height_m, 11_000.0)
    saturation_hpa = 6.108 * math.exp((17.15 * temperature_k - 4684.0) / (temperature_k - 38.45))
    return pressure_hpa, temperature_k, 0.5 * saturation_hpa


@kernel
def saastamoinen_zenith_m(
    latitude_rad: float,
    height_m: float,
    pressure_hpa: float,
    temperature_k: float,
    vapour_hpa: float,
) -> tuple[float, float]:
    """Return the hydrostatic and the wet zenith delay."""
    gravity = 1 - 0.00266 * math.cos(2 * latitude_rad) - 0.28e-6 * min(height_m, 40_000.0)
    return 0.0022768 * pressure_hpa / gravity, 0.002277 * (1255 / temperature_k + 0.05) * vapour_hpa


@kernel
def continued_fraction(sine: float, a: float, b: float, c: float) -> float:
    """Return Marini's mapping form, scaled to one at the zenith."""
    return (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))


@kernel
def niell_coefficients(latitude_rad: float, day_of_year: float) -> Vector:
    """Return a, b and c of the hydrostatic function of Niell (1996), then those of the wet one."""
    place = min(max(abs(math.degrees(latitude_rad)) / 15 - 1, 0.0), 4.0)
    column = min(int(place), 3) if place >= 0 else 0
    season = math.cos(2 * math.pi * (day_of_year - 28) / 365.25) * (-1 if latitude_rad < 0 else 1)
    k = np.empty(9)
    for row in range(9):
        low = _NIELL[row, column]
        k[row] = low + (_NIELL[row, column + 1] - low) * (place - column)
    for row in range(3):
        k[3 + row] = k[row] - k[3 + row] * season
    return k[3:]


@kernel
def niell_mapping(k: Vector, height_m: float, sine: float) -> tuple[float, float]:
    """Return the hydrostatic and the wet mapping factor, at this sine of the elevation."""
    sine = max(sine, 0.02)
    per_km = 1 / sine - continued_fraction(sine, 2.53e-5, 5.49e-3, 1.14e-3)
    dry = continued_fraction(sine, k[0], k[1], k[2]) + per_km * height_m / 1000
    return dry, continued_fraction(sine, k[3], k[4], k[5])


@kernel
def slant_factor(elevation_rad: float) -> float:
    """Return the troposphere's mapping factor roughly, for small corrections."""
    return 1.001 / math.sqrt(0.002001 + math.sin(elevation_rad) ** 2)


def klobuchar_delay_m(
    model: Klobuchar | None,
    time_ns: int,
    latitude_rad: float,
    longitude_rad: float,
    azimuth_rad: Vector,
    elevation_rad: Vector,
) -> Vector:
    """Return slant delays on GPS L1 (IS-GPS-200 figure 20-4); without a model, the night's."""
    elevation = np.maximum(elevation_rad, 0.0) / np.pi  # semicircles, as all angles here
    slant = LIGHT_SPEED_MPS * (1 + 16 * (0.53 - elevation) ** 3)
    if model is None:
        return slant * 5e-9
    arc = 0.0137 / (elevation + 0.11) - 0.022
    latitude = np.clip(latitude_rad / np.pi + arc * np.cos(azimuth_rad), -0.416, 0.416)
    longitude = longitude_rad / np.pi + arc * np.sin(azimuth_rad) / np.cos(latitude * np.pi)
    magnetic = latitude + 0.064 * np.cos((longitude - 1.617) * np.pi)
    local_s = (43_200 * longitude + time_ns % DAY_NS / SECOND_NS) % 86_400
    powers = magnetic[:, None] ** np.arange(4)
    amplitude_s = np.maximum(powers @ model.alpha, 0.0)
    x = 2 * np.pi * (local_s - 50_400) / np.maximum(powers @ model.beta, 72_000.0)
    daytime_s = np.where(np.abs(x) < 1.57, amplitude_s * (1 - x**2 / 2 + x**4 / 24), 0.0)
    delay_m: Vector = slant * (5e-9 + daytime_s)
    return delay_m
