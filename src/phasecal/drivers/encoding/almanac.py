"""The navigation data that is on air, for a stream that passes it on."""

from bisect import insort

import numpy as np

from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import GALILEO, GLONASS, SATELLITE_COUNT, UNKNOWN_CHANNEL, system_of
from phasecal.gnss.time import HOUR_NS, SECOND_NS

# How long before toe an ephemeris goes on air, unless it states a likely time. Others: an hour.
_LEAD_NS = {GLONASS: 900 * SECOND_NS, GALILEO: 0}
# The other messages' orbits have terms that no wire format here has room for.
_CARRIED_MESSAGES = ("", "LNAV", "INAV", "FNAV", "D1", "D2")


class Almanac:
    """Takes ephemerides at any time, and gives each out when its satellite would send it."""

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
        for known in self._by_satellite.values():
            while len(known) > 1 and _on_air_from_ns(known[1]) <= epoch.time_ns:
                del known[0]
        tracked = sorted(self._by_satellite.keys() & epoch.satellite.tolist())
        return {satellite: self._by_satellite[satellite][0] for satellite in tracked}

    def with_channels(self, epoch: Epoch) -> Epoch:
        """Return the epoch with GLONASS channels filled in; no receiver tracks without one."""
        unknown = (system_of(epoch.satellite) == GLONASS) & (epoch.channel == UNKNOWN_CHANNEL)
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
    return ephemeris.toe_ns - _LEAD_NS.get(system_of(ephemeris.satellite), HOUR_NS)


def _order(ephemeris: Ephemeris) -> tuple[int, bool]:
    """Of two Galileo sets for one time, I/NAV sorts last and so wins."""
    return ephemeris.toe_ns, getattr(ephemeris, "message", "") != "FNAV"
