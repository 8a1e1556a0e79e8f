"""The legacy navigation message of GPS and QZSS (IS-GPS-200, section 20.3.3)."""

from collections.abc import Sequence

from phasecal.drivers.decoding.bits import Layout, join_bits, read_parts
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.navbits.fields import GPS_FIELDS
from phasecal.drivers.decoding.navbits.records import kepler_ephemeris
from phasecal.gnss.ephemeris import Klobuchar
from phasecal.gnss.signals import GPS
from phasecal.gnss.time import ASSUMED_ERA_NS, ERA_NS, from_week, nearest

# Words 3 to 10 without their parity.
SUBFRAMES = (
    Layout(GPS_FIELDS, "week 2 ura health iodc_high 88 tgd1 iodc_low toc_s af2 af1 af0 2"),
    Layout(GPS_FIELDS, "iode crs delta_n m0 cuc eccentricity cus sqrt_a toe_s fit_flag 7"),
    Layout(GPS_FIELDS, "cic omega0 cis i0 crc omega omega_dot iode_again i_dot 2"),
)
IONOSPHERE = Layout(GPS_FIELDS, "8 alpha0 alpha1 alpha2 alpha3 beta0 beta1 beta2 beta3 120")
_PREAMBLE = 0x8B
_IONOSPHERE_PAGE = 56


class LnavAssembler:
    """Gathers subframes into ephemerides."""

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._subframes: dict[tuple[int, int], list[Sequence[int]]] = {}
        self._sent_s: dict[tuple[int, int], int] = {}

    def add(self, system: int, number: int, words: Sequence[int]) -> None:
        """Take ten words, each in the low 30 bits, with the data bits in their true polarity."""
        if words[0] >> 22 & 0xFF != _PREAMBLE:
            return
        subframe = words[1] >> 8 & 7
        if subframe == 4 and system == GPS and words[2] >> 22 & 63 == _IONOSPHERE_PAGE:
            values = list(IONOSPHERE.read(_data_bits(words[2:])).values())
            self._collector.add_klobuchar(Klobuchar(tuple(values[:4]), tuple(values[4:])))
        if not 1 <= subframe <= 3:
            return
        key = system, number
        subframes = self._subframes.setdefault(key, [(), (), ()])
        if subframes[subframe - 1] != words[2:]:
            near_ns = self._collector.calendar.near_ns(may_assume_era=True)
            known, subframes[subframe - 1] = subframes[subframe - 1], words[2:]
            if _data_bits(known) == _data_bits(words[2:]):  # only the parity differs
                return
            if subframe == 1:
                self._sent_s[key] = (words[1] >> 13 & 0x1FFFF) * 6
            if all(map(_data_bits, subframes)):
                self._assemble(system, number, near_ns)

    def _assemble(self, system: int, number: int, near_ns: int) -> None:
        values = read_parts(SUBFRAMES, map(_data_bits, self._subframes[system, number]))
        if values["iode"] == values["iode_again"] == values["iodc_low"]:
            values["iodc"] = values["iodc_high"] << 8 | values["iodc_low"]
            sent_ns = from_week(values["week"], self._sent_s[system, number])
            sent_ns = nearest(sent_ns, ERA_NS, near_ns)
            if near_ns == ASSUMED_ERA_NS:
                self._collector.warn_once(
                    "its GPS weeks are taken to lie between 2014 and 2033; pass --date if not"
                )
                self._collector.calendar.state(sent_ns)
            ephemeris = kepler_ephemeris(system, number, values, sent_ns, sent_ns)
            self._collector.add_ephemeris(ephemeris)


def _data_bits(words: Sequence[int]) -> int:
    """Join words 3 to 10, without the last two data bits, which only serve the parity."""
    return join_bits(words, 24, low_bits_dropped=6) & ~3
