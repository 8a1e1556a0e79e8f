"""What a protocol declares about itself so that the framer and the stream decoder can serve it."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

from phasecal.arrays import Triple
from phasecal.drivers.decoding.collector import Collector
from phasecal.gnss.frames import from_geodetic

# How a frame is checked. The scan knows where each kind of checksum lies and what it covers.
FLETCHER, CRC16, CRC24Q, BYTE_SUM, NMEA_XOR = range(5)

Handler = Callable[[bytes], None]

_CONTROLS_TO_SPACES = {code: " " for code in range(256) if not chr(code).isprintable()}


class HeaderField(NamedTuple):
    """A number in a frame's header: two bytes, shifted right, then masked."""

    high_byte: int
    low_byte: int
    shift: int = 0
    mask: int = 0xFFFF


class FrameFormat(NamedTuple):
    protocol: str
    sync: bytes  # one or two bytes
    checksum: int
    min_size: int  # it covers the header fields
    max_size: int
    kind: HeaderField = HeaderField(0, 0)  # the message type
    length: HeaderField = HeaderField(0, 0)
    overhead: int = 0  # bytes that the length field does not count


class Driver:
    """Turns the checked frames of one protocol into records.

    `handlers` and `date_readers` are keyed by message type. Date readers run first, and only while
    the stream's date is in doubt. A handler that needs the date asks the calendar before it changes
    any state, because it is called again with the same frame if the calendar has no answer yet.
    A frame too short for its type may raise struct.error; it is skipped.
    """

    frame_format: ClassVar[FrameFormat]

    def __init__(self, collector: Collector) -> None:
        self.collector = collector
        self.calendar = collector.calendar
        self.handlers: Mapping[int, Handler] = {}
        self.date_readers: Mapping[int, Handler] = {}

    @staticmethod
    def message_name(kind: int) -> str:
        raise NotImplementedError

    def warm_up(self) -> None:
        """Call each of the driver's kernels once."""

    def finish(self) -> None:
        """Give up what is held back, at the end of the stream."""


def text_field(data: bytes) -> str:
    """Return a padded text field as one printable line."""
    text = data.partition(b"\0")[0].decode("latin-1")
    return text.translate(_CONTROLS_TO_SPACES).strip()


def geodetic_position_m(
    latitude_rad: float, longitude_rad: float, height_m: float
) -> Triple | None:
    """Return ECEF coordinates, or None for the zeros and fillers of a receiver without a fix."""
    if not 0 < abs(latitude_rad) + abs(longitude_rad) < 8 or not abs(height_m) < 1e5:
        return None
    x, y, z = from_geodetic(latitude_rad, longitude_rad, height_m).tolist()
    return x, y, z
