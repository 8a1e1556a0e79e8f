"""The BeiDou D1 and D2 messages (B1I ICD, sections 5.2 and 5.3)."""

from collections.abc import Sequence
from typing import TypeAlias

from phasecal.drivers.decoding.bits import Layout, join_bits
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.navbits.fields import BEIDOU_FIELDS
from phasecal.drivers.decoding.navbits.records import kepler_ephemeris, stated_time_ns
from phasecal.gnss.signals import BEIDOU, is_beidou_geo, satellite_of

# The data bits of D1 subframes 1 to 3, and of pages 1 and 3 to 10 of D2 subframe 1, joined.
D1 = Layout(
    BEIDOU_FIELDS,
    "health iodc ura week toc_s tgd1 tgd2 64 af2 af0 af1 iode "
    "delta_n cuc m0 eccentricity cus crc crs sqrt_a toe_s "
    "i0 cic omega_dot cis i_dot omega0 omega 1",
)
D2 = Layout(
    BEIDOU_FIELDS,
    "health iodc ura week toc_s tgd1 tgd2 38 af0 af1 af2 iode "
    "delta_n cuc m0 cus eccentricity sqrt_a cic cis toe_s i0 crc crs omega_dot omega0 omega i_dot",
)
D1_PART_BITS = {1: 186, 2: 186, 3: 186}
D2_PART_BITS = {1: 60, 3: 66, 4: 64, 5: 64, 6: 64, 7: 64, 8: 66, 9: 64, 10: 19}
_PREAMBLE = 0x712
_IS_D2 = [is_beidou_geo(satellite_of(BEIDOU, number)) for number in range(100)]

_Part: TypeAlias = tuple[int, Sequence[int]]


class BeidouAssembler:
    """Gathers subframes into ephemerides.

    The parts carry no common issue number, so all must come from one 30 s frame.
    """

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._frames: dict[int, tuple[int, dict[int, _Part]]] = {}
        self._decoded: dict[int, dict[int, _Part]] = {}

    def add(self, number: int, words: Sequence[int]) -> None:
        """Take ten words, each in the low 30 bits, de-interleaved with the parity last."""
        first, second_word, is_d2 = words[0], words[1], _IS_D2[number % len(_IS_D2)]
        part = first >> 12 & 7
        if first >> 19 & 0x7FF != _PREAMBLE or not 1 <= part <= (1 if is_d2 else 3):
            return
        sizes = D2_PART_BITS if is_d2 else D1_PART_BITS
        if is_d2 and (part := second_word >> 14 & 15) not in sizes:
            return
        second = (first >> 4 & 0xFF) << 12 | second_word >> 18 & 0xFFF
        start_s = second - (part - 1) * (3 if is_d2 else 6)
        frame = self._frames.get(number)
        if frame is None or frame[0] != start_s:
            frame = self._frames[number] = start_s, {}
        parts = frame[1]
        # Most frames only repeat, so the words are kept as they came, less the time.
        parts[part] = second_word & 0x3FF00, words[2 : 5 if is_d2 else 10]
        if len(parts) == len(sizes) and parts != self._decoded.get(number):
            self._decoded[number] = dict(parts)
            message = 0
            for part, bits in sizes.items():
                head, rest = parts[part]
                data = join_bits([head, *rest], 22, low_bits_dropped=8)
                data >>= 72 - bits if is_d2 else 0  # after a page's number come 72 bits
                message = message << bits | data & ((1 << bits) - 1)
            self._assemble(number, D2 if is_d2 else D1, message, start_s)

    def _assemble(self, number: int, layout: Layout, message: int, start_s: int) -> None:
        values = layout.read(message)
        if values["toe_s"] == values["toc_s"]:
            sent_ns = stated_time_ns(BEIDOU, values["week"], start_s)
            self._collector.calendar.state(sent_ns)
            ephemeris = kepler_ephemeris(BEIDOU, number, values, sent_ns, sent_ns)
            self._collector.add_ephemeris(ephemeris)
