"""TIM-TM2: the times of the last rising and falling edge on an EXTINT pin."""

import struct
from dataclasses import dataclass

from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.dating import is_plausible
from phasecal.gnss.time import BEIDOU_LAG_NS, DAY_NS, MILLISECOND_NS, SECOND_NS, WEEK_NS, from_utc

TIM_TM2 = 0x0D03

_MESSAGE = struct.Struct("<6xBB3H4I")
_NEW_FALLING, _TIME_IS_VALID, _NEW_RISING = 0x04, 0x40, 0x80
_RECEIVER_TIME, _GNSS_TIME, _UTC = range(3)
# "GNSS time" is that of the time pulse's grid, which only the week betrays: GPS, Galileo, BeiDou.
_GRID_ORIGINS_NS = 0, 1024 * WEEK_NS, 1356 * WEEK_NS + BEIDOU_LAG_NS


@dataclass(slots=True)
class _Pin:
    edge_ns: int = 0  # the last one
    is_high: bool = False
    in_pulse: bool = False
    level_ns: int = SECOND_NS  # how long the level before the last edge lasted
    rising_count: int | None = None


class TimeMarks:
    """Makes one mark of each pulse, at its first edge.

    Cameras differ in whether they pull the pin high or low, so the pulse is taken to be whichever
    level lasts the shorter time.
    """

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._pins: dict[int, _Pin] = {}

    def read(self, frame: bytes) -> None:
        channel, flags, count, rising_week, falling_week, *parts = _MESSAGE.unpack_from(frame)
        pin = self._pins.setdefault(channel, _Pin())
        if flags & _NEW_RISING:
            if pin.rising_count is not None and 1 < (count - pin.rising_count) % 65536 < 1000:
                self._collector.warn_once(
                    "event marks were lost, so marks and photos no longer count alike; the "
                    "receiver reports one mark an epoch at most"
                )
            pin.rising_count = count
        edges = [
            (
                self._gps_time_ns(week * WEEK_NS + whole * MILLISECOND_NS + rest_ns, flags),
                bit == _NEW_RISING,
            )
            for bit, week, whole, rest_ns in (
                (_NEW_RISING, rising_week, *parts[:2]),
                (_NEW_FALLING, falling_week, *parts[2:]),
            )
            if flags & bit
        ]
        for time_ns, is_high in sorted(edge for edge in edges if edge[0]):
            self._take_edge(pin, time_ns, is_high)

    def _take_edge(self, pin: _Pin, time_ns: int, is_high: bool) -> None:
        lasted_ns = time_ns - pin.edge_ns
        # The allowance keeps a square wave from changing sides with its jitter.
        ends_pulse = pin.in_pulse and is_high != pin.is_high and lasted_ns <= 1.1 * pin.level_ns
        pin.level_ns = lasted_ns if pin.edge_ns else SECOND_NS
        pin.edge_ns, pin.is_high, pin.in_pulse = time_ns, is_high, not ends_pulse
        if not ends_pulse:
            self._collector.add_event_mark(time_ns)

    def _gps_time_ns(self, stated_ns: int, flags: int) -> int:
        """Return 0 for an edge whose time cannot be used."""
        time_base, now_ns = flags >> 3 & 3, self._collector.calendar.best_ns
        times_ns = [stated_ns]
        if time_base == _UTC:
            times_ns = [from_utc(stated_ns)]
        elif time_base == _GNSS_TIME and now_ns is not None:
            times_ns = [stated_ns + origin_ns for origin_ns in _GRID_ORIGINS_NS]
        elif time_base == _RECEIVER_TIME and flags & _TIME_IS_VALID:
            self._collector.warn_once(
                "its event marks are on the receiver's own clock, which may be milliseconds off"
            )
        time_ns = min(times_ns, key=lambda each: abs(each - (now_ns or each)))
        is_near = now_ns is None or abs(time_ns - now_ns) < 4 * DAY_NS
        if flags & _TIME_IS_VALID and is_plausible(time_ns) and is_near:
            return time_ns
        self._collector.warn_once("left out event marks from when the receiver had no valid time")
        return 0
