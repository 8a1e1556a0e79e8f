"""What a job says of its stations, put in place of what they declare."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from phasecal.arrays import Triple, Vector
from phasecal.errors import NoResultError
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.point_fix import point_fix
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.base_station import is_another
from phasecal.rtk.observations.pairing import Role

log = logging.getLogger(__name__)

NO_ANTENNA = "NONE"  # as an antenna's name: its phase centre is what is wanted


def with_antenna(station: Station, height_m: float | None, name: str | None = None) -> Station:
    """Return a station with this antenna height and type, where they are given."""
    if name is not None and name.strip().upper() != NO_ANTENNA:
        station = replace(station, antenna=name, antenna_serial="")
    if height_m is None:
        return station
    east_m, north_m, declared_m = station.antenna_offset_enu_m
    station = replace(station, antenna_offset_enu_m=(east_m, north_m, height_m))
    if station.station_id is None or station.marker_xyz_m is None:
        return station
    # RTCM states where the antenna is, so another height moves the marker.
    marker_m = np.array(station.marker_xyz_m)
    return _placed(station, marker_m + (declared_m - height_m) * enu_axes(marker_m)[2])


class BaseAverage:
    """Places the base at the weighted mean of its own point fixes."""

    def __init__(self, span_s: float, navigation: Navigation, orbits: Orbits | None) -> None:
        self._span_s, self._navigation, self._orbits = span_s, navigation, orbits
        self._restart()

    def _restart(self) -> None:
        self._antenna_xyz_m: Vector | None = None
        self._weight, self._weighted_m = np.zeros((3, 3)), np.zeros(3)
        self._first_ns = self._last_ns = 0

    def read(self, records: Iterable[tuple[Role, Record]]) -> None:
        """Average files before they are solved, so that their first epochs have a base too."""
        station = Station()
        for role, record in records:
            self._navigation.add(record)
            if role == "base" and isinstance(record, Station):
                if is_another(station, record):
                    break
                station = record
            if role == "base" and isinstance(record, Epoch) and self._add(record):
                return
        if not self._first_ns:
            raise NoResultError("--base-average: the base gave no point fix; check --nav")
        covered_s = (self._last_ns - self._first_ns) / SECOND_NS
        if covered_s < 0.9 * self._span_s:
            log.warning("--base-average: the base has fixes for only %.0f s", covered_s)
        self._settle()

    def apply(self, records: Iterable[tuple[Role, Record]]) -> Iterator[tuple[Role, Record]]:
        """Pass records on with the base at its average, and hold its epochs until that is known."""
        station = Station()
        yield "base", self._averaged(station)  # a log may never describe itself
        for role, record in records:
            if role == "base" and isinstance(record, Station):
                if is_another(station, record):
                    self._restart()
                station = record
                yield role, self._averaged(station)
            elif role == "base" and isinstance(record, Epoch) and self._antenna_xyz_m is None:
                if self._add(record):
                    yield role, self._averaged(station)
                    yield role, record
            else:
                yield role, record

    def _add(self, epoch: Epoch) -> bool:
        """Take an epoch's fix, and tell whether the average is now complete."""
        if self._first_ns and epoch.time_ns - self._first_ns >= self._span_s * SECOND_NS:
            self._settle()
            return True
        if fix := point_fix(epoch, self._navigation, orbits=self._orbits):
            weight = np.linalg.inv(fix.covariance_m2)
            self._weight += weight
            self._weighted_m += weight @ fix.xyz_m
            self._first_ns, self._last_ns = self._first_ns or epoch.time_ns, epoch.time_ns
        return False

    def _settle(self) -> None:
        self._antenna_xyz_m = np.linalg.solve(self._weight, self._weighted_m).astype(np.float64)

    def _averaged(self, station: Station) -> Station:
        antenna_m = self._antenna_xyz_m
        if antenna_m is None:
            return replace(station, marker_xyz_m=None)
        return _placed(station, antenna_m - station.antenna_offset_enu_m @ enu_axes(antenna_m))


def _placed(station: Station, marker_m: Vector) -> Station:
    xyz_m: Triple = tuple(marker_m.round(4).tolist())
    return replace(station, marker_xyz_m=xyz_m)
