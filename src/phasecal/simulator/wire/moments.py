"""What a receiver knows at each epoch: its measurements, itself, and the navigation data on air."""

from bisect import insort
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from phasecal.arrays import Vector
from phasecal.drivers.encoding.lock_times import LockTimes
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, Klobuchar
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.signals import GALILEO, GLONASS, SATELLITE_COUNT, UNKNOWN_CHANNEL
from phasecal.gnss.time import HOUR_NS, SECOND_NS

# A stream joins a receiver that is already tracking.
_LOCKED_AT_START_S = 300.0
# How long before toe an ephemeris goes on air, unless it states a likely time. Others: an hour.
_LEAD_NS = {GLONASS: 900 * SECOND_NS, GALILEO: 0}
# The other messages' orbits have terms that no wire format here has room for.
_CARRIED_MESSAGES = ("", "LNAV", "INAV", "FNAV", "D1", "D2")


@dataclass(frozen=True, slots=True, eq=False)
class Moment:
    elapsed_s: float  # since the first epoch
    epoch: Epoch
    lock_s: Vector  # for each row, how long its phase has been continuous
    station: Station = field(default_factory=Station)
    ephemerides: Mapping[int, Ephemeris] = field(default_factory=dict)  # of tracked satellites
    klobuchar: Klobuchar | None = None
    recorded: bytes | None = None  # in a replay, what is sent whatever the configuration


def moments(records: Iterable[Record]) -> Iterator[Moment]:
    """Yield a moment for each epoch. Ephemerides may come early; each waits for its time."""
    almanac, locks = _Almanac(), LockTimes(_LOCKED_AT_START_S)
    station, klobuchar = Station(), None
    first_ns = None
    for record in records:
        if isinstance(record, Station):
            station = record
        elif isinstance(record, Klobuchar):
            klobuchar = record
        elif not isinstance(record, Epoch):
            almanac.add(record)
        else:
            first_ns = record.time_ns if first_ns is None else first_ns
            epoch = almanac.with_channels(record)
            # Clock jumps move a tag by milliseconds, which must not move a fault by an epoch.
            elapsed_s = round((epoch.time_ns - first_ns) / SECOND_NS, 2)
            on_air = almanac.on_air(epoch)
            yield Moment(elapsed_s, epoch, locks.update(epoch), station, on_air, klobuchar)


class _Almanac:
    def __init__(self) -> None:
        self._by_satellite: dict[int, list[Ephemeris]] = {}
        self._channels = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)

    def add(self, ephemeris: Ephemeris) -> None:
        if isinstance(ephemeris, GlonassEphemeris):
            self._channels[ephemeris.satellite] = ephemeris.channel
        elif ephemeris.message not in _CARRIED_MESSAGES:
            return
        insort(self._by_satellite.setdefault(ephemeris.satellite, []), ephemeris, key=_order)

    def on_air(self, epoch: Epoch) -> dict[int, Ephemeris]:
        current = {}
        for satellite in sorted(self._by_satellite.keys() & epoch.satellite.tolist()):
            known = self._by_satellite[satellite]
            while len(known) > 1 and _on_air_from_ns(known[1]) <= epoch.time_ns:
                del known[0]
            current[satellite] = known[0]
        return current

    def with_channels(self, epoch: Epoch) -> Epoch:
        """Return the epoch with GLONASS channels filled in; no receiver tracks without one."""
        unknown = (epoch.satellite // 100 == GLONASS) & (epoch.channel == UNKNOWN_CHANNEL)
        if not unknown.any():
            return epoch
        channel = np.where(unknown, self._channels[epoch.satellite], epoch.channel)
        kept = ~unknown | (channel != UNKNOWN_CHANNEL)
        filled = epoch.take(kept)
        filled.channel[:] = channel[kept]
        return filled


def _on_air_from_ns(ephemeris: Ephemeris) -> int:
    sent_ns = ephemeris.transmitted_ns
    if sent_ns is not None and -2 * HOUR_NS <= sent_ns - ephemeris.toe_ns <= HOUR_NS // 4:
        return sent_ns
    return ephemeris.toe_ns - _LEAD_NS.get(ephemeris.satellite // 100, HOUR_NS)


def _order(ephemeris: Ephemeris) -> tuple[int, bool]:
    """Of two Galileo sets for one time, I/NAV sorts last and so wins."""
    return ephemeris.toe_ns, getattr(ephemeris, "message", "") != "FNAV"
