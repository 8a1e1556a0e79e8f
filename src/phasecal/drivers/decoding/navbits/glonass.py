"""The GLONASS FDMA navigation message (ICD 5.1, sections 4.4 and 4.7)."""

from phasecal.drivers.decoding.bits import Layout, read_parts
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.dating import UndatedError
from phasecal.drivers.decoding.navbits.fields import GLONASS_FIELDS
from phasecal.drivers.decoding.navbits.records import glonass_ephemeris, glonass_times_ns
from phasecal.gnss.time import SECOND_NS

STRING_BITS = 85
STRINGS = (
    Layout(GLONASS_FIELDS, "9 tk_hours tk_minutes tk_seconds vx ax x 8"),
    Layout(GLONASS_FIELDS, "5 health 3 tb_s 5 vy ay y 8"),
    Layout(GLONASS_FIELDS, "6 gamma 4 vz az z 8"),
    Layout(GLONASS_FIELDS, "5 tau delta_tau age_days 22 day slot 10"),
)
_FRAME_NS = 30 * SECOND_NS
_STATE_OF_FIRST_STRING = ((1 << 56) - 1) << 8


def _hamming_masks() -> list[int]:
    """Return the bits that each check bit covers: a Hamming code, and then overall parity."""
    places = [place for place in range(3, STRING_BITS) if place & (place - 1)]
    masks = [
        1 << check | sum(1 << bit for bit, place in enumerate(places, 8) if place >> check & 1)
        for check in range(7)
    ]
    return [*masks, (1 << STRING_BITS) - 1]


HAMMING_MASKS = _hamming_masks()


class StringAssembler:
    """Gathers strings into ephemerides.

    The strings carry no issue number, so 1 to 4 must follow each other within one frame.
    """

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._frames: dict[tuple[int, int], tuple[int, int | None, list[int]]] = {}
        self._decoded: dict[int, list[int]] = {}

    def add(self, slot: int, channel: int, band: int, string: int, frame_id: int = 0) -> None:
        """Take one string. `frame_id` is whatever the receiver knows of the frame's number."""
        number = string >> (STRING_BITS - 5)
        now_ns = self._collector.calendar.now_ns
        if number == 1:
            self._frames[slot, band] = frame_id, now_ns, [string]
            return
        first_id, first_ns, strings = self._frames.get((slot, band), (0, None, []))
        is_late = now_ns is not None and first_ns is not None and now_ns - first_ns > _FRAME_NS
        if strings and string == strings[-1]:  # some receivers send each string twice
            return
        if number != len(strings) + 1 or frame_id != first_id or is_late:
            strings.clear()
        elif number < len(STRINGS):
            strings.append(string)
        else:
            self._assemble(slot, channel, [*strings, string])
            strings.clear()

    def _assemble(self, slot: int, channel: int, strings: list[int]) -> None:
        content = [strings[0] & _STATE_OF_FIRST_STRING, *strings[1:]]
        if content == self._decoded.get(slot):
            return
        if any((string & mask).bit_count() & 1 for string in strings for mask in HAMMING_MASKS):
            return
        values = read_parts(STRINGS, strings)
        calendar = self._collector.calendar
        # The strings tell the day only within four years, and a host's clock can be further off.
        if calendar.is_only_hinted and not calendar.is_last_chance:
            raise UndatedError
        if values["slot"] == slot and calendar.best_ns is not None:
            times_ns = glonass_times_ns(values, calendar.near_ns())
            self._decoded[slot] = content
            self._collector.add_ephemeris(glonass_ephemeris(slot, channel, values, *times_ns))
