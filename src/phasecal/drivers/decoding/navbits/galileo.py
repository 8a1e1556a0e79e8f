"""The Galileo I/NAV message (OS SIS ICD, section 4.3)."""

from phasecal.drivers.decoding.bits import Layout, read_parts
from phasecal.drivers.decoding.checksums import crc24q
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.navbits.fields import GALILEO_FIELDS
from phasecal.drivers.decoding.navbits.records import kepler_ephemeris, stated_time_ns
from phasecal.gnss.signals import GALILEO

# Word types 1 to 5, of 128 bits each.
WORDS = (
    Layout(GALILEO_FIELDS, "6 iode toe_s m0 eccentricity sqrt_a 2"),
    Layout(GALILEO_FIELDS, "6 iode omega0 i0 omega i_dot 2"),
    Layout(GALILEO_FIELDS, "6 iode omega_dot delta_n cuc cus crc crs sisa"),
    Layout(GALILEO_FIELDS, "6 iode number cic cis toc_s af0 af1 af2 2"),
    Layout(
        GALILEO_FIELDS, "47 tgd1 tgd2 e5b_health e1_health e5b_invalid e1_invalid week sent_s 23"
    ),
)
EVEN_BITS, ODD_BITS = 114, 106  # without their tails; the odd part ends with the CRC
_TIME_BITS = 55  # of word 5, from the week on


class InavAssembler:
    """Gathers the pages of E1-B and E5b into ephemerides."""

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._words: dict[int, list[int]] = {}

    def add(self, number: int, even: int, odd: int) -> None:
        """Take the two parts of a page."""
        # The top two bits say even or odd, and nominal or alert.
        kind = even >> (EVEN_BITS - 8)
        if not 1 <= kind <= 5 or odd >> (ODD_BITS - 2) != 2:
            return
        word = even << 16 | odd >> (ODD_BITS - 18) & 0xFFFF
        words = self._words.setdefault(number, [0] * 5)
        is_new = (words[kind - 1] ^ word) >> (_TIME_BITS if kind == 5 else 0) != 0
        # A fresh time in word 5 is worth keeping while a new set of words is being gathered.
        if not is_new and (kind != 5 or _share_issue(words)):
            return
        if crc24q((even << ODD_BITS | odd).to_bytes(28)) == 0:
            words[kind - 1] = word
            if _share_issue(words):
                self._assemble(number, words)

    def _assemble(self, number: int, words: list[int]) -> None:
        values = read_parts(WORDS, words)
        if values["number"] == number:
            sent_ns = stated_time_ns(GALILEO, values["week"], values["sent_s"])
            self._collector.calendar.state(sent_ns)
            ephemeris = kepler_ephemeris(GALILEO, number, values, sent_ns, sent_ns)
            self._collector.add_ephemeris(ephemeris)


def _share_issue(words: list[int]) -> bool:
    return all(words) and len({word >> 112 & 0x3FF for word in words[:4]}) == 1
