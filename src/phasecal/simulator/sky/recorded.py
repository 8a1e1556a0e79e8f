"""True orbits taken from a real navigation file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from phasecal.arrays import Vector
from phasecal.errors import InputError
from phasecal.formats.rinex import read_navigation
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import SatelliteStates
from phasecal.gnss.time import SECOND_NS, to_iso

_FADE_S = 900
_MARGIN_NS = 4 * 3600 * SECOND_NS  # no ephemeris is used further from its toe


class RecordedOrbits:
    """Broadcast orbits that fade from one data set into the next, since satellites do not jump."""

    def __init__(self, path: Path, start_ns: int, wanted: Callable[[int], bool]) -> None:
        self._start_ns = start_ns
        self._navigation = Navigation(read_navigation(path))
        self._records = self._navigation.ephemerides()
        known = {record.satellite for record in self._records}
        self.satellites = np.array(sorted(filter(wanted, known)), np.int16)
        self.channels = self._navigation.channels[self.satellites]
        if not known:
            raise InputError(f"{path}: holds no ephemerides; name a RINEX navigation file")
        if len(self.satellites) and np.isnan(self.states(np.zeros(1)).clock_s).all():
            toes_ns = sorted(record.toe_ns for record in self._records)
            raise InputError(
                f"{path}: no usable ephemeris at {to_iso(start_ns)}; set the scenario's start "
                f"between {to_iso(toes_ns[0])} and {to_iso(toes_ns[-1])}"
            )

    def states(self, at_s: Vector) -> SatelliteStates:
        """Return states with one row for each instant and one column for each satellite."""
        columns = np.empty((len(at_s), len(self.satellites), 8))
        spans, shares = np.divmod(at_s / _FADE_S, 1)
        for span in np.unique(spans):
            rows = spans == span
            old, new = (self._chosen_at(int(span + k) * _FADE_S, at_s[rows]) for k in (0, 1))
            old = np.where(np.isnan(old), new, old)
            new = np.where(np.isnan(new), old, new)
            columns[rows] = old + shares[rows, None, None] * (new - old)
        return SatelliteStates(
            columns[..., :3], columns[..., 3:6], columns[..., 6], columns[..., 7]
        )

    def ephemerides(self, end_ns: int, satellites: set[int]) -> list[Ephemeris]:
        """Return the file's records that are of use between the start and `end_ns`."""
        return [
            record
            for record in self._records
            if record.satellite in satellites
            and self._start_ns - _MARGIN_NS <= record.toe_ns <= end_ns + _MARGIN_NS
        ]

    def _chosen_at(self, choice_s: int, at_s: Vector) -> Vector:
        count = len(self.satellites)
        states = self._navigation.states(
            np.tile(self.satellites, len(at_s)),
            self._start_ns + choice_s * SECOND_NS,
            np.repeat(at_s - choice_s, count),
        )
        return np.column_stack(states).reshape(len(at_s), count, 8)
