"""How tides move a station: solid earth, ocean loading and pole tide.

After chapter 7 of the IERS Conventions (2010). Results have one row for each instant.
"""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.corrections.sun_moon import EARTH_GM, MOON_GM, SUN_GM, utc_days
from phasecal.gnss.vectors import dot, length, unit

_RADIUS_M = 6_378_136.6

# Tables 7.3a and 7.3b, down to 0.05 mm: Doodson multipliers of τ, s, h, p, N' and ps, then the
# radial in-phase and out-of-phase and the transverse in-phase and out-of-phase amplitudes in mm.
_DIURNAL = np.array([
    [1, -2, 0, 1, 0, 0, -0.08, 0.00, -0.01, 0.01],
    [1, -1, 0, 0, -1, 0, -0.10, 0.00, 0.00, 0.00],
    [1, -1, 0, 0, 0, 0, -0.51, 0.00, -0.02, 0.03],
    [1, 0, 0, 1, 0, 0, 0.06, 0.00, 0.00, 0.00],
    [1, 1, -3, 0, 0, 1, -0.06, 0.00, 0.00, 0.00],
    [1, 1, -2, 0, 0, 0, -1.23, -0.07, 0.06, 0.01],
    [1, 1, 0, 0, -1, 0, -0.22, 0.01, 0.01, 0.00],
    [1, 1, 0, 0, 0, 0, 12.00, -0.80, -0.67, -0.03],
    [1, 1, 0, 0, 1, 0, 1.73, -0.12, -0.10, 0.00],
    [1, 1, 1, 0, 0, -1, -0.50, -0.01, 0.03, 0.00],
    [1, 1, 2, 0, 0, 0, -0.11, 0.01, 0.01, 0.00],
])  # fmt: skip
_LONG_PERIOD = np.array([
    [0, 0, 0, 0, 1, 0, 0.47, 0.16, 0.23, 0.07],
    [0, 0, 2, 0, 0, 0, -0.20, -0.11, -0.12, -0.05],
    [0, 1, 0, -1, 0, 0, -0.11, -0.09, -0.08, -0.04],
    [0, 2, 0, 0, 0, 0, -0.13, -0.15, -0.11, -0.07],
    [0, 2, 0, 0, 1, 0, -0.05, -0.06, -0.05, -0.03],
])  # fmt: skip

# The columns of a BLQ file: multipliers of τ, s, h and p, the conventional phase in degrees, and
# the sidebands one nodal cycle below and above, as shares of the line in the tidal potential.
_OCEAN = np.array([
    [2, 0, 0, 0, 0, -0.0373, 0.0],  # M2
    [2, 2, -2, 0, 0, 0.0, 0.0],  # S2
    [2, -1, 0, 1, 0, -0.0373, 0.0],  # N2
    [2, 2, 0, 0, 0, -0.0128, 0.2980],  # K2
    [1, 1, 0, 0, 90, -0.0198, 0.1357],  # K1
    [1, -1, 0, 0, -90, 0.1886, 0.0],  # O1
    [1, 1, -2, 0, -90, -0.0113, 0.0],  # P1
    [1, -2, 0, 1, -90, 0.1886, 0.0],  # Q1
    [0, 2, 0, 0, 0, 0.0, 0.4146],  # Mf
    [0, 1, 0, -1, 0, -0.0657, -0.0649],  # Mm
    [0, 0, 2, 0, 0, 0.0, -0.0247],  # Ssa
])  # fmt: skip


def solid_tide_m(xyz_m: Matrix, time_ns: Integers, sun_m: Matrix, moon_m: Matrix) -> Matrix:
    """Return earth-fixed displacements from the conventional tide-free position."""
    up = unit(xyz_m)
    latitude, longitude = np.arcsin(up[:, 2]), np.arctan2(up[:, 1], up[:, 0])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(up))])
    local_m = _frequency_terms_m(latitude, longitude, _doodson_arguments(time_ns))
    total_m = np.zeros_like(xyz_m)
    for body_m, mass in ((sun_m, SUN_GM / EARTH_GM), (moon_m, MOON_GM / EARTH_GM)):
        parallax = _RADIUS_M / length(body_m)
        scale_m = mass * _RADIUS_M * parallax**3
        total_m += scale_m[:, None] * _in_phase(up, unit(body_m), parallax)
        local_m += scale_m[:, None] * _anelastic(latitude, longitude, unit(body_m))
    axes = np.stack([east, np.cross(up, east), up], axis=1)
    total_m += np.einsum("ni,nij->nj", local_m, axes)
    return total_m


def _in_phase(up: Matrix, toward: Matrix, parallax: Vector) -> Matrix:
    """Equations 7.5 and 7.6: degrees two and three."""
    cosine = dot(up, toward)
    legendre = 1.5 * up[:, 2] ** 2 - 0.5
    love, shida = 0.6078 - 0.0006 * legendre, 0.0847 + 0.0002 * legendre
    radial = love * (1.5 * cosine**2 - 0.5) + parallax * 0.292 * (2.5 * cosine**3 - 1.5 * cosine)
    sideways = 3 * shida * cosine + parallax * 0.015 * (7.5 * cosine**2 - 1.5)
    shift: Matrix = (radial - sideways * cosine)[:, None] * up + sideways[:, None] * toward
    return shift


def _anelastic(latitude: Vector, longitude: Vector, toward: Matrix) -> Matrix:
    """Equations 7.8 to 7.11, east, north and up: the l(1) terms and the out-of-phase terms."""
    sin, cos = np.sin(latitude), np.cos(latitude)
    sin2, cos2 = np.sin(2 * latitude), np.cos(2 * latitude)
    hour = (toward[:, 0] - 1j * toward[:, 1]) * np.exp(1j * longitude)  # cos Φ exp i(λ − λj)
    daily, twice = 3 * toward[:, 2] * hour, 3 * hour**2
    east = 0.0012 * sin * cos2 * daily.imag - 0.0012 * sin**2 * cos * twice.imag
    east += 0.0007 * sin * daily.real + 0.00035 * cos * twice.real
    north = -0.0012 * sin**2 * daily.real - 0.0012 * sin * cos * twice.real
    north += 0.0007 * cos2 * daily.imag - 0.000175 * sin2 * twice.imag
    up = 0.00125 * sin2 * daily.imag + 0.00055 * cos**2 * twice.imag
    return np.column_stack([east, north, up])


def _frequency_terms_m(latitude: Vector, longitude: Vector, arguments: Matrix) -> Matrix:
    """Equations 7.12 and 7.13, east, north and up: the Love numbers vary with frequency."""
    daily = np.exp(1j * (arguments @ _DIURNAL[:, :6].T + longitude[:, None]))
    radial, sideways = (daily @ (_DIURNAL[:, k] + 1j * _DIURNAL[:, k + 1]) for k in (6, 8))
    slow = np.exp(1j * (arguments @ _LONG_PERIOD[:, :6].T))
    slow_radial, slow_north = (
        (slow @ (_LONG_PERIOD[:, k] - 1j * _LONG_PERIOD[:, k + 1])).real for k in (6, 8)
    )
    east = sideways.real * np.sin(latitude)
    north = sideways.imag * np.cos(2 * latitude) + slow_north * np.sin(2 * latitude)
    up = radial.imag * np.sin(2 * latitude) + slow_radial * (1.5 * np.sin(latitude) ** 2 - 0.5)
    displacement_m: Matrix = np.column_stack([east, north, up]) / 1000
    return displacement_m


def _doodson_arguments(time_ns: Integers) -> Matrix:
    """Return τ, s, h, p, N' and ps in radians. Linear terms are right to 0.01° this century."""
    days = utc_days(time_ns)
    at_j2000 = np.array([218.31665, 280.46645, 83.35324, 234.95544, 282.93734])
    per_century = np.array([481_267.88194, 36_000.76975, 4069.01364, 1934.13626, 1.71946])
    slow = at_j2000 + np.outer(days / 36_525, per_century)
    lunar_time = 360 * ((days + 0.5) % 1) + slow[:, 1] - slow[:, 0]
    arguments_rad: Matrix = np.column_stack([lunar_time, slow]) * (np.pi / 180)
    return arguments_rad


@dataclass(frozen=True, slots=True, eq=False)
class OceanLoading:
    """A station's entry in a BLQ file: rows up, west and south, columns the 11 main tides."""

    amplitude_m: Matrix
    lag_deg: Matrix

    def displacement_enu_m(self, time_ns: Integers) -> Matrix:
        arguments = _doodson_arguments(time_ns)
        node = np.exp(1j * arguments[:, 4:5])
        lines = np.exp(1j * (arguments[:, :4] @ _OCEAN[:, :4].T + np.radians(_OCEAN[:, 4])))
        lines *= 1 + _OCEAN[:, 5] / node + _OCEAN[:, 6] * node
        response_m = self.amplitude_m * np.exp(-1j * np.radians(self.lag_deg))
        up, west, south = (response_m @ lines.T).real
        return np.column_stack([-west, -south, up])


@dataclass(frozen=True, slots=True, eq=False)
class PolarMotion:
    """The pole's coordinates at rising instants."""

    time_ns: Integers
    x_arcsec: Vector
    y_arcsec: Vector

    def displacement_enu_m(self, time_ns: Integers, latitude: Vector, longitude: Vector) -> Matrix:
        """Return the pole tide of equation 7.26, about the secular pole adopted in 2018."""
        years = utc_days(time_ns) / 365.25
        m1 = np.interp(time_ns, self.time_ns, self.x_arcsec) - (0.0550 + 0.001677 * years)
        m2 = (0.3205 + 0.003460 * years) - np.interp(time_ns, self.time_ns, self.y_arcsec)
        along = m1 * np.cos(longitude) + m2 * np.sin(longitude)
        across = m1 * np.sin(longitude) - m2 * np.cos(longitude)
        east = 0.009 * np.sin(latitude) * across
        north = -0.009 * np.cos(2 * latitude) * along
        return np.column_stack([east, north, -0.033 * np.sin(2 * latitude) * along])
