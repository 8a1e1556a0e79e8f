"""A collection of broadcast ephemerides that chooses the right one for each instant."""

from bisect import bisect_left
from collections.abc import Iterable
from operator import attrgetter

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, Klobuchar
from phasecal.gnss.orbits import broadcast
from phasecal.gnss.orbits.states import SatelliteStates
from phasecal.gnss.records import Record
from phasecal.gnss.signals import (
    BEIDOU,
    CARRIER_HZ,
    GALILEO,
    GLONASS,
    GPS,
    QZSS,
    SATELLITE_COUNT,
    UNKNOWN_CHANNEL,
    system_of,
)
from phasecal.gnss.time import DAY_NS, SECOND_NS

_MINUTE_NS = 60 * SECOND_NS
_CHOICE_PERIOD_NS = 5 * _MINUTE_NS  # one choice serves this long
_MAX_AGE_NS = {
    GPS: 125 * _MINUTE_NS,
    GLONASS: 33 * _MINUTE_NS,
    GALILEO: 240 * _MINUTE_NS,
    BEIDOU: 240 * _MINUTE_NS,
    QZSS: 125 * _MINUTE_NS,
}
# Their clocks refer to other signals than the main message's, so they are a second choice.
_SECOND_CHOICE = ("FNAV", "CNAV", "CNV1", "CNV2", "CNV3")
# A QZSS satellite sends either L1 C/A or L1 C/B, and flags the other as unhealthy.
_QZSS_HEALTH_BITS = 0b101110
_TOE = attrgetter("toe_ns")


class Navigation:
    """Broadcast orbits, clocks, GLONASS channels and ionosphere coefficients."""

    def __init__(self, records: Iterable[Ephemeris | Klobuchar] = ()) -> None:
        self.klobuchar: Klobuchar | None = None
        self.channels = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
        self._by_satellite: dict[int, list[Ephemeris]] = {}  # each sorted by toe
        self._chosen: dict[int, Ephemeris | None] = {}
        self._chosen_for_ns: int | None = None
        self._choice_holds_ns: dict[int, range] = {}
        self._table = np.zeros((SATELLITE_COUNT, broadcast.ROW_LENGTH))
        self._toe_ns = np.zeros(SATELLITE_COUNT, np.int64)
        self._group_delay_s = np.zeros((SATELLITE_COUNT, 10))
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        """Take in navigation data, and pass over other records.

        An ephemeris replaces one of the same satellite, toe and message.
        """
        if isinstance(record, Klobuchar):
            self.klobuchar = record
        if not isinstance(record, Ephemeris):
            return
        if system_of(record.satellite) not in _MAX_AGE_NS or not _describes_an_orbit(record):
            return
        if isinstance(record, GlonassEphemeris):
            self.channels[record.satellite] = record.channel
        known = self._by_satellite.setdefault(record.satellite, [])
        place = bisect_left(known, _identity(record), key=_identity)
        repeated = place < len(known) and _identity(known[place]) == _identity(record)
        known[place : place + repeated] = [record]
        if self._chosen_for_ns is not None:
            # A live run must not grow for ever.
            while len(known) > 1 and known[0].toe_ns < self._chosen_for_ns - 2 * DAY_NS:
                del known[0]
            self._choose(record.satellite, self._chosen_for_ns)

    @property
    def has_ephemerides(self) -> bool:
        return bool(self._by_satellite)

    def ephemerides(self) -> list[Ephemeris]:
        return [each for _, known in sorted(self._by_satellite.items()) for each in known]

    def states(self, satellite: Integers, time_ns: int, offset_s: Vector) -> SatelliteStates:
        """Return states as `Orbits` describes; unhealthy satellites are NaN."""
        self._prepare(time_ns)
        rows = np.asarray(satellite, np.int16)
        return SatelliteStates(
            *broadcast.evaluate(self._table, self._toe_ns, rows, time_ns, offset_s)
        )

    def group_delay_s(self, satellite: Integers, band: Integers, time_ns: int) -> Vector:
        """Return the delay of each signal, to be subtracted from the broadcast clock."""
        self._prepare(time_ns)
        return self._group_delay_s[satellite, band % 10]

    def toe_ns(self, satellite: Integers, time_ns: int) -> Integers:
        """Return the reference time of the ephemeris that gives each satellite's state."""
        self._prepare(time_ns)
        return self._toe_ns[satellite]

    def is_unhealthy(self, satellite: Integers, time_ns: int) -> Mask:
        """Tell which satellites have no state although they have an ephemeris."""
        self._prepare(time_ns)
        chosen = map(self._chosen.get, satellite.tolist())
        return np.array([each is not None and not _is_healthy(each) for each in chosen], np.bool_)

    def _prepare(self, time_ns: int) -> None:
        middle_ns = int(time_ns - time_ns % _CHOICE_PERIOD_NS + _CHOICE_PERIOD_NS // 2)
        if middle_ns != self._chosen_for_ns:
            self._chosen_for_ns = middle_ns
            for satellite in self._by_satellite:
                if middle_ns not in self._choice_holds_ns.get(satellite, ()):
                    self._choose(satellite, middle_ns)

    def _choose(self, satellite: int, time_ns: int) -> None:
        known, max_age_ns = self._by_satellite[satellite], _MAX_AGE_NS[system_of(satellite)]
        first = bisect_left(known, time_ns - max_age_ns, key=_TOE)
        last = bisect_left(known, time_ns + max_age_ns, key=_TOE)
        staleness_ns = [_staleness_ns(each, time_ns) for each in known[first:last]]
        best = known[first + staleness_ns.index(min(staleness_ns))] if staleness_ns else None
        # No rival can overtake it sooner, since no staleness changes faster than this.
        least_ns, next_ns, *_ = sorted([*staleness_ns, max_age_ns, max_age_ns])
        margin_ns = (next_ns - least_ns) // (2 * _earliness_factor(satellite))
        self._choice_holds_ns[satellite] = range(time_ns - margin_ns + 1, time_ns + margin_ns)
        if best is self._chosen.get(satellite):
            return
        self._chosen[satellite] = best
        if best is None or not _is_healthy(best):
            self._table[satellite] = 0.0
            return
        self._table[satellite] = broadcast.to_row(best)
        self._toe_ns[satellite] = best.toe_ns
        self._group_delay_s[satellite] = _group_delays_s(best)
        if isinstance(best, GlonassEphemeris):
            self.channels[satellite] = best.channel


def _identity(ephemeris: Ephemeris) -> tuple[int, str]:
    return ephemeris.toe_ns, getattr(ephemeris, "message", "")


def _describes_an_orbit(ephemeris: Ephemeris) -> bool:
    if isinstance(ephemeris, GlonassEphemeris):
        radius_m2 = sum(axis * axis for axis in ephemeris.position_m)
        return 2e7**2 < radius_m2 < 3e7**2 and -7 <= ephemeris.channel <= 13
    return 4000 < ephemeris.sqrt_a < 7000 and 0 <= ephemeris.eccentricity < 0.5


def _staleness_ns(ephemeris: Ephemeris, time_ns: int) -> int:
    age_ns, message = time_ns - ephemeris.toe_ns, getattr(ephemeris, "message", "")
    if age_ns < 0:
        age_ns *= -_earliness_factor(ephemeris.satellite)
    return age_ns + (60 * _MINUTE_NS if message in _SECOND_CHOICE else 0)


def _earliness_factor(satellite: int) -> int:
    """Galileo orbits are fitted from toe onwards."""
    return 4 if system_of(satellite) == GALILEO else 1


def _is_healthy(ephemeris: Ephemeris) -> bool:
    if system_of(ephemeris.satellite) == QZSS and _identity(ephemeris)[1] not in _SECOND_CHOICE:
        return not ephemeris.health & _QZSS_HEALTH_BITS
    return not ephemeris.health


def _group_delays_s(ephemeris: Ephemeris) -> Vector:
    """Return the group delay for each band digit of the satellite's system."""
    delays_s = np.zeros(10)
    if isinstance(ephemeris, GlonassEphemeris):
        delays_s[2] = ephemeris.group_delay_s if abs(ephemeris.group_delay_s) < 1e-6 else 0.0
        return delays_s
    system = system_of(ephemeris.satellite)
    first_s, second_s = ephemeris.group_delay_s
    gamma = (CARRIER_HZ[10 * system + 1] / CARRIER_HZ[10 * system : 10 * system + 10]) ** 2
    if system == BEIDOU:
        delays_s[[1, 2]], delays_s[[5, 7, 8]] = first_s, second_s
    elif system == GALILEO:
        on_e1_s = first_s if ephemeris.message == "FNAV" else second_s
        delays_s = on_e1_s + (gamma - 1) * np.where(np.arange(10) == 7, second_s, first_s)
    else:
        delays_s = gamma * first_s
    return delays_s
