"""Antenna phase centres of receivers and satellites."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.signals import CARRIER_HZ

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, eq=False)
class Pattern:
    """The phase centre on one band, along the antenna's own axes.

    Those are east, north and up for a receiver, and the IGS body axes for a satellite. In both,
    azimuth runs from the second axis toward the first, and the angle is taken from the third.
    """

    offset_m: Vector
    angle_rad: Vector
    variation_m: Matrix  # a row for each azimuth from 0 to 360°, or a single row for all

    def range_correction_m(self, azimuth_rad: Vector, angle_rad: Vector) -> Vector:
        """Return what to add to the range from the reference point or the centre of mass."""
        x, y, z = self.offset_m
        across_m = np.sin(angle_rad) * (x * np.sin(azimuth_rad) + y * np.cos(azimuth_rad))
        offset_m: Vector = across_m + z * np.cos(angle_rad)
        return self._variation_m(azimuth_rad, angle_rad) - offset_m

    def _variation_m(self, azimuth_rad: Vector, angle_rad: Vector) -> Vector:
        grid = self.variation_m
        if len(grid) == 1:
            return np.asarray(np.interp(angle_rad, self.angle_rad, grid[0]))
        row = np.nan_to_num(azimuth_rad) % (2 * np.pi) / (2 * np.pi) * (len(grid) - 1)
        column = np.interp(np.nan_to_num(angle_rad), self.angle_rad, np.arange(grid.shape[1]))
        top = np.minimum(row.astype(int), len(grid) - 2)
        left = np.minimum(column.astype(int), grid.shape[1] - 2)
        upper, lower = (
            grid[k, left] + (column - left) * (grid[k, left + 1] - grid[k, left])
            for k in (top, top + 1)
        )
        variation_m: Vector = upper + (row - top) * (lower - upper)
        return variation_m


@dataclass(frozen=True, slots=True, eq=False)
class Antenna:
    model: str  # a receiver antenna with its radome, or a satellite block
    patterns: Mapping[int, Pattern]  # by band; never empty
    satellite: int | None = None
    serial: str = ""  # of a receiver antenna that was calibrated by itself
    valid_ns: tuple[int, int] = (-(2**63), 2**63)

    def pattern(self, band: int) -> Pattern:
        """Return the band's pattern, or that of the nearest calibrated frequency."""
        if band not in self.patterns:
            band = min(self.patterns, key=lambda known: abs(CARRIER_HZ[known] - CARRIER_HZ[band]))
        return self.patterns[band]

    def range_correction_m(self, band: Integers, azimuth_rad: Vector, angle_rad: Vector) -> Vector:
        correction_m = np.empty(len(band))
        for each in np.unique(band).tolist():
            rows = band == each
            pattern = self.pattern(each)
            correction_m[rows] = pattern.range_correction_m(azimuth_rad[rows], angle_rad[rows])
        return correction_m


class Antennas:
    """The contents of ANTEX files. Where two entries fit, the later one is used."""

    def __init__(self, antennas: Iterable[Antenna] = ()) -> None:
        self._satellites: dict[int, list[Antenna]] = defaultdict(list)
        self._receivers: dict[tuple[str, str], Antenna] = {}
        self._found: dict[tuple[str, str], Antenna | None] = {}
        for antenna in antennas:
            if antenna.satellite is None:
                self._receivers[full_antenna_name(antenna.model), antenna.serial] = antenna
            else:
                self._satellites[antenna.satellite].insert(0, antenna)

    @property
    def has_satellites(self) -> bool:
        return bool(self._satellites)

    def satellite(self, satellite: int, time_ns: int) -> Antenna | None:
        entries = self._satellites.get(satellite, ())
        return next((a for a in entries if a.valid_ns[0] <= time_ns <= a.valid_ns[1]), None)

    def holds(self, model: str) -> bool:
        """Tell whether a receiver antenna's type is calibrated, with its radome or with none."""
        name = full_antenna_name(model)
        return (name, "") in self._receivers or (f"{name[:-5]} NONE", "") in self._receivers

    def receiver(self, model: str, serial: str = "") -> Antenna | None:
        """Find a receiver antenna, and warn once where the files do not hold it as named."""
        key = full_antenna_name(model), serial
        if key not in self._found:
            self._found[key] = self._receivers.get(key) or self._type_mean(key[0])
        return self._found[key]

    def _type_mean(self, name: str) -> Antenna | None:
        if (name, "") in self._receivers:
            return self._receivers[name, ""]
        bare = self._receivers.get((f"{name[:-5]} NONE", ""))
        if bare is not None:
            log.warning("no calibration of antenna %r; using the one without a radome", name)
            return bare
        cause = f"no calibration of antenna {name!r} was given (--antex)"
        cause = cause if name else "the receiver names no antenna"
        log.warning("%s: its phase centre is not corrected, and heights may be 10 cm off", cause)
        return None

    def range_correction_m(
        self, antenna: str, band: Integers | int, azimuth_rad: Vector, elevation_rad: Vector
    ) -> Vector:
        """Return what to add to ranges computed from a receiver antenna's reference point."""
        found = self.receiver(antenna)
        if found is None:
            return np.zeros(len(elevation_rad))
        bands = np.broadcast_to(band, len(elevation_rad))
        return found.range_correction_m(bands, azimuth_rad, np.pi / 2 - elevation_rad)


def full_antenna_name(model: str) -> str:
    """Return the type and the radome with one blank between, however they were spaced."""
    words = model.upper().split()
    if len(words) == 1 and len(words[0]) == 20:  # a type that fills its columns
        words = [words[0][:16], words[0][16:]]
    if words and (len(words) == 1 or len(words[-1]) != 4):
        words.append("NONE")
    return " ".join(words)
