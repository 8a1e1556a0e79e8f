"""The a priori troposphere, from the best of what was given."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from phasecal.arrays import Matrix, Triple, Vector
from phasecal.compiled import kernel
from phasecal.formats.products import Products
from phasecal.gnss.corrections.atmosphere import (
    day_of_year,
    niell_coefficients,
    niell_mapping,
    saastamoinen_zenith_m,
    standard_atmosphere,
)
from phasecal.gnss.corrections.troposphere import Weather, modified_julian_date, vienna_mapping
from phasecal.gnss.time import SECOND_NS, to_iso

log = logging.getLogger(__name__)

_WEATHER_REACH_NS = 3600 * SECOND_NS
# Within these, one evaluation of the models holds to a fraction of a millimetre.
_HOLDS_NS, _HOLDS_RAD, _HOLDS_M = 120 * SECOND_NS, 1e-3, 50.0


@dataclass(frozen=True, slots=True)
class LocalDelays:
    """The delays above one place. `place` is latitude, longitude and height."""

    time_ns: int
    place: Triple
    dry_m: float
    dry_per_m: float  # its change with height
    wet_m: float
    mapping: Callable[[Vector], Matrix]  # from elevations to a row each of dry and wet factors

    def holds_at(self, time_ns: int, place: Triple) -> bool:
        near = math.dist(place[:2], self.place[:2]) < _HOLDS_RAD
        level = abs(place[2] - self.place[2]) < _HOLDS_M
        return near and level and abs(time_ns - self.time_ns) < _HOLDS_NS

    def dry_at_m(self, height_m: float) -> float:
        return self.dry_m + self.dry_per_m * (height_m - self.place[2])


class Troposphere:
    """Measured weather before GPT2 before a standard atmosphere; GMF before GPT2's before Niell."""

    def __init__(self, products: Products) -> None:
        self._products = products
        self._air: LocalDelays | None = None
        self._weather_lapsed = False

    def above(self, time_ns: int, place: Triple) -> LocalDelays:
        if self._air is None or not self._air.holds_at(time_ns, place):
            latitude, longitude, height_m = place
            dry_m, wet_m = self._zenith_m(time_ns, place)
            higher_m, _ = self._zenith_m(time_ns, (latitude, longitude, height_m + 1.0))
            mapping = self._mapping(time_ns, place)
            self._air = LocalDelays(time_ns, place, dry_m, higher_m - dry_m, wet_m, mapping)
        return self._air

    def _zenith_m(self, time_ns: int, place: Triple) -> tuple[float, float]:
        latitude, _, height_m = place
        weather = Weather(*standard_atmosphere(height_m))
        if self._products.gpt2 is not None and height_m < 11_000:  # it knows no stratosphere
            weather = self._products.gpt2.at(modified_julian_date(time_ns), *place).weather
        return saastamoinen_zenith_m(
            latitude, height_m, *self._measured(time_ns, height_m, weather)
        )

    def _measured(self, time_ns: int, height_m: float, model: Weather) -> Weather:
        for record in self._products.weather:
            if weather := record.at(time_ns, _WEATHER_REACH_NS, height_m, model):
                return weather
        if self._products.weather and not self._weather_lapsed:
            log.warning("--met holds no pressure near %s: using a model there", to_iso(time_ns))
            self._weather_lapsed = True
        return model

    def _mapping(self, time_ns: int, place: Triple) -> Callable[[Vector], Matrix]:
        latitude, longitude, height_m = place
        gmf, gpt2, mjd = self._products.gmf, self._products.gpt2, modified_julian_date(time_ns)
        if gmf is not None:
            dry_a, wet_a = gmf.coefficients(mjd, latitude, longitude)
        elif gpt2 is not None:
            _, dry_a, wet_a = gpt2.at(mjd, *place)
        else:
            return partial(_niell_factors, latitude, height_m, day_of_year(time_ns))
        return partial(_vienna_factors, dry_a, wet_a, mjd, latitude, height_m)


@kernel
def _niell_factors(latitude_rad: float, height_m: float, day: float, elevation: Vector) -> Matrix:
    factors, coefficients = np.empty((2, len(elevation))), niell_coefficients(latitude_rad, day)
    for k in range(len(elevation)):
        factors[0, k], factors[1, k] = niell_mapping(coefficients, height_m, math.sin(elevation[k]))
    return factors


@kernel
def _vienna_factors(
    dry_a: float, wet_a: float, mjd: float, latitude_rad: float, height_m: float, elevation: Vector
) -> Matrix:
    factors = np.empty((2, len(elevation)))
    for k in range(len(elevation)):
        both = vienna_mapping(dry_a, wet_a, mjd, latitude_rad, height_m, elevation[k])
        factors[0, k], factors[1, k] = both
    return factors
