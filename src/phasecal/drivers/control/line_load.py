"""How much of a serial line's capacity a receiver uses.

One that has more to send than the line carries drops whole messages without a sign. Time is taken
from the observations, not from the host's clock, so buffers on the way do not distort the measure.
"""

import logging
import math
import struct

from phasecal.drivers.framing import Frame, Framer

log = logging.getLogger(__name__)

FULL_SHARE = 0.85  # the sky's changes and a burst of ephemerides take up the rest
BAUD_RATES = (9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800, 921_600)

_BITS_PER_BYTE = 10
_WINDOW_S, _LONGEST_WINDOW_S = 5.0, 300.0
_IMPOSSIBLE_SHARE = 1.15  # so the port is USB, whose baud rate means nothing
_UBX_RAWX, _UBX_RAW, _SBF_MEAS_EPOCH, _TRIMBLE_RAWDATA = 0x0215, 0x0210, 4027, 0x57
_RT17, _RT27 = 0, 6
_RTCM_GPS = frozenset([*range(1001, 1005), *range(1071, 1078)])


def capacity_bytes_per_s(baud: int) -> float:
    return baud / _BITS_PER_BYTE


def ample_baud(bytes_per_s: float) -> int:
    """Return the lowest usual rate that carries this much with room to spare."""
    fitting = (b for b in BAUD_RATES if bytes_per_s < FULL_SHARE * capacity_bytes_per_s(b))
    return next(fitting, BAUD_RATES[-1])


def epoch_second(frame: Frame) -> float | None:
    """Return the second of the week if the frame opens an epoch of observations."""
    data, kind = frame.data, (frame.protocol, frame.kind)
    if len(data) < 20:
        return None
    if kind == ("ubx", _UBX_RAWX):
        return float(struct.unpack_from("<6xd", data)[0])
    if kind in (("ubx", _UBX_RAW), ("sbf", _SBF_MEAS_EPOCH)):
        start = 6 if frame.protocol == "ubx" else 8
        return int.from_bytes(data[start : start + 4], "little") / 1000
    if kind == ("trimble", _TRIMBLE_RAWDATA) and data[5] >> 4 == 1:
        # A long RT27 record goes on in a second set of pages, whose time is then nonsense.
        layout = {_RT17: ">8xd", _RT27: ">11xI"}.get(data[4])
        return float(struct.unpack_from(layout, data)[0]) / 1000 if layout else None
    if frame.protocol == "rtcm3" and frame.kind in _RTCM_GPS:
        return (int.from_bytes(data[6:10]) >> 2) / 1000
    return None


class LineWatch:
    """Warns once when a line runs full. One that is not known to be a UART may be USB."""

    def __init__(self, name: str, baud: int, is_uart: bool = False) -> None:
        self._most_share = math.inf if is_uart else _IMPOSSIBLE_SHARE
        self._name, self._baud = name, baud
        self._framer = Framer()
        self._began_s: float | None = None
        self._bytes = 0
        self._has_warned = False

    def feed(self, data: bytes) -> None:
        if self._has_warned:
            return
        for frame in self._framer.feed(data):
            if (second := epoch_second(frame)) is not None:
                self._reach(second)
            self._bytes += len(frame.data)

    def _reach(self, second: float) -> None:
        span_s = -1.0 if self._began_s is None else second - self._began_s
        if 0 <= span_s < _WINDOW_S:
            return
        if 0 < span_s < _LONGEST_WINDOW_S and not self._has_warned:
            used, capacity = self._bytes / span_s, capacity_bytes_per_s(self._baud)
            self._has_warned = FULL_SHARE < used / capacity < self._most_share
            if self._has_warned:
                log.warning(
                    "%s: the line is full (%.1f kB/s come, and %d baud carries %.1f), so the "
                    "receiver may drop messages; raise its baud rate, or turn off NMEA and other "
                    "output",
                    *(self._name, used / 1000, self._baud, capacity / 1000),
                )
        self._began_s, self._bytes = second, 0
