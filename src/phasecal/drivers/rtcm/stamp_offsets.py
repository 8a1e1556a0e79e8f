"""Finding the system whose messages are stamped whole seconds away from the others of an epoch.

GLONASS stamps are in UTC, so a sender with an old table of leap seconds gets them wrong, and early
BeiDou firmware stamps in GPS time. A link that loses messages can look the same now and then.
"""

from phasecal.drivers.decoding.collector import Collector
from phasecal.gnss.signals import BEIDOU, GLONASS, SYSTEM_NAMES
from phasecal.gnss.time import BEIDOU_LAG_NS, SECOND_NS, leap_seconds

_LARGEST_NS = 60 * SECOND_NS
# Successive sightings of one offset that establish it, or that overturn one that has held. To fake
# the second, a link would have to lose exactly every other message for this many epochs.
_TO_ESTABLISH, _TO_OVERTURN = 2, 6


class StampOffsets:
    """What to add to each system's stamps to get the GPS time of their epoch."""

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._offsets_ns = {GLONASS: 0, BEIDOU: BEIDOU_LAG_NS}
        self._unconfirmed = set(self._offsets_ns)
        self._sightings: dict[int, tuple[int, int]] = {}  # by system: an offset, and how often
        self._just_sighted: set[int] = set()  # their next message may be of either time
        self._previous: tuple[int, int, bool] | None = None

    def time_ns(self, system: int, stamp_ns: int) -> int:
        return stamp_ns + self._offsets_ns.get(system, 0)

    def compare(self, system: int, stamp_ns: int, has_more: bool) -> int | None:
        """Hold a message against the one before. Return the system whose time is now unknown."""
        was_sighted = system in self._just_sighted
        self._just_sighted.discard(system)
        of_unknown_time = self._compare(system, stamp_ns, has_more)
        is_open = was_sighted and system in self._sightings and system in self._unconfirmed
        return system if is_open else of_unknown_time

    def _compare(self, system: int, stamp_ns: int, has_more: bool) -> int | None:
        previous, self._previous = self._previous, (system, stamp_ns, has_more)
        if previous is None or previous[0] == system:
            return None
        stamps_ns = {previous[0]: previous[1], system: stamp_ns}
        doubtful = [each for each in self._offsets_ns if each in stamps_ns]
        if not doubtful:
            return None
        suspect = next((each for each in doubtful if each in self._unconfirmed), doubtful[0])
        suspect_ns = stamps_ns.pop(suspect)
        offset_ns = self.time_ns(*stamps_ns.popitem()) - suspect_ns
        if offset_ns % SECOND_NS or abs(offset_ns) > _LARGEST_NS:
            return None
        in_gps_time_ns = 0 if suspect == BEIDOU else -leap_seconds(suspect_ns) * SECOND_NS
        if suspect in self._unconfirmed and offset_ns == in_gps_time_ns:
            self._adopt(suspect, offset_ns)
        elif previous[2] and offset_ns == self._offsets_ns[suspect]:
            self._unconfirmed.discard(suspect)
            self._sightings.pop(suspect, None)
        elif previous[2]:
            return self._sight(suspect, offset_ns)
        return None

    def _sight(self, system: int, offset_ns: int) -> int | None:
        earlier_ns, count = self._sightings.get(system, (None, 0))
        count = count + 1 if earlier_ns == offset_ns else 1
        self._sightings[system] = offset_ns, count
        is_new = system in self._unconfirmed
        if count >= (_TO_ESTABLISH if is_new else _TO_OVERTURN):
            self._adopt(system, offset_ns)
        elif is_new and earlier_ns is None:
            self._just_sighted.add(system)
            return system
        return None

    def _adopt(self, system: int, offset_ns: int) -> None:
        self._offsets_ns[system] = offset_ns
        self._unconfirmed.discard(system)
        self._sightings.pop(system, None)
        if late_s := ((BEIDOU_LAG_NS if system == BEIDOU else 0) - offset_ns) // SECOND_NS:
            self._collector.warn_once(
                f"the time stamps of its {SYSTEM_NAMES[system]} messages are {abs(late_s)} s "
                f"{'late' if late_s > 0 else 'early'}, and are corrected; update the sender's "
                "firmware or its leap seconds"
            )
