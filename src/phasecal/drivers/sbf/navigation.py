"""The SBF blocks with navigation data: those the receiver has decoded, and the raw bits."""

import struct

from phasecal.drivers.decoding.bits import Values, join_bits
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.dating import is_plausible
from phasecal.drivers.decoding.driver import Handler
from phasecal.drivers.decoding.navbits.beidou import BeidouAssembler
from phasecal.drivers.decoding.navbits.fields import ANGLES
from phasecal.drivers.decoding.navbits.galileo import EVEN_BITS, ODD_BITS, InavAssembler
from phasecal.drivers.decoding.navbits.glonass import STRING_BITS, StringAssembler
from phasecal.drivers.decoding.navbits.gps import LnavAssembler
from phasecal.drivers.decoding.navbits.records import (
    glonass_ephemeris,
    kepler_ephemeris,
    stated_time_ns,
)
from phasecal.drivers.decoding.packed import Packed
from phasecal.drivers.sbf.meas_epoch import SATELLITES
from phasecal.gnss.ephemeris import Klobuchar
from phasecal.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, QZSS
from phasecal.gnss.time import ERA_NS, WEEK_NS, from_week, nearest

_CLOCK_AND_ORBIT = (
    "toc_s:I af2:f af1:f af0:f crs:f delta_n:f m0:d cuc:f eccentricity:d cus:f sqrt_a:d toe_s:I "
    "cic:f omega0:d cis:f i0:d crc:f omega:d omega_dot:f i_dot:f 2x week:H"
)
_GPS_NAV = Packed(
    "<",
    "14x svid:B 4x ura:B health:B x iodc:H iode:B iode_again:B fit_flag:B x tgd1:f "
    + _CLOCK_AND_ORBIT,
    ANGLES,
)
_BDS_NAV = Packed(
    "<", f"14x svid:B 3x ura:B health:B iodc:B iode:B 2x tgd1:f tgd2:f {_CLOCK_AND_ORBIT}", ANGLES
)
_GAL_NAV = Packed(
    "<",
    "14x svid:B source:B sqrt_a:d m0:d eccentricity:d i0:d omega:d omega0:d omega_dot:f i_dot:f "
    "delta_n:f cuc:f cus:f crc:f crs:f cic:f cis:f toe_s:I toc_s:I af2:f af1:f af0:d week:H 2x "
    "iode:H status:H x sisa_e5a:B sisa_e5b:B x tgd1:f tgd2:f",
    ANGLES,
)
_GLO_NAV = Packed(
    "<",
    "14x svid:B frequency:B x:d y:d z:d vx:f vy:f vz:f ax:f ay:f az:f gamma:f tau:f delta_tau:f "
    "toe_s:I week:H 2x age_days:B bn:B",
)
_RAW_HEADER = struct.Struct("<14xBBxBB")  # SVID, CRC passed, signal, GLONASS frequency number
_TIME_STAMP = struct.Struct("<8xIH")
_FNAV_SOURCE = 16


def block_time_ns(block: bytes) -> int | None:
    """Return the time stamp, or None while the receiver does not know the time."""
    millisecond, week = _TIME_STAMP.unpack_from(block)
    time_ns = week * WEEK_NS + millisecond * 1_000_000
    return time_ns if millisecond <= 604_800_000 and is_plausible(time_ns) else None


class NavigationBlocks:
    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._lnav = LnavAssembler(collector)
        self._inav = InavAssembler(collector)
        self._beidou = BeidouAssembler(collector)
        self._glonass = StringAssembler(collector)
        self.handlers: dict[int, Handler] = {
            5891: self._read_gps,
            4095: self._read_gps,
            4002: self._read_galileo,
            4081: self._read_beidou,
            4004: self._read_glonass,
            5893: self._read_ionosphere,
            **dict.fromkeys((4017, 4066, 4023, 4026, 4047), self._read_bits),
        }

    def _read_gps(self, block: bytes) -> None:
        values = _GPS_NAV.read(block)
        if values["iode"] == values["iode_again"]:
            self._add_kepler((GPS, QZSS), block, values)

    def _read_beidou(self, block: bytes) -> None:
        self._add_kepler((BEIDOU,), block, _BDS_NAV.read(block))

    def _read_galileo(self, block: bytes) -> None:
        values = _GAL_NAV.read(block)
        values["is_fnav"] = values["source"] == _FNAV_SOURCE
        values["sisa"] = values["sisa_e5a" if values["is_fnav"] else "sisa_e5b"]
        for signal, shift in (("e1", 0), ("e5b", 4), ("e5a", 8)):
            status = values["status"] >> shift
            if status & 1:  # the three bits above are known
                values[f"{signal}_invalid"] = status >> 1 & 1
                values[f"{signal}_health"] = status >> 2 & 3
        self._add_kepler((GALILEO,), block, values)

    def _add_kepler(self, systems: tuple[int, ...], block: bytes, values: Values) -> None:
        system, number = divmod(int(SATELLITES[values["svid"]]), 100)
        if system not in systems:
            return
        sent_ns = block_time_ns(block)
        # Weeks are cut to the bits of the broadcast; Galileo's may be counted as GPS counts.
        toe_ns = stated_time_ns(system, values["week"], values["toe_s"])
        toe_ns = nearest(toe_ns, ERA_NS, sent_ns or self._collector.calendar.near_ns())
        self._collector.add_ephemeris(kepler_ephemeris(system, number, values, toe_ns, sent_ns))

    def _read_glonass(self, block: bytes) -> None:
        values = _GLO_NAV.read(block)
        system, slot = divmod(int(SATELLITES[values["svid"]]), 100)
        if system != GLONASS:
            return
        for name in ("x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az"):
            values[name] *= 1000
        values["health"] = values["bn"] >> 2 & 1
        sent_ns = block_time_ns(block)
        toe_ns = from_week(values["week"], values["toe_s"])
        toe_ns = nearest(toe_ns, ERA_NS, sent_ns or self._collector.calendar.near_ns())
        channel = values["frequency"] - 8
        self._collector.add_ephemeris(glonass_ephemeris(slot, channel, values, toe_ns, sent_ns))

    def _read_ionosphere(self, block: bytes) -> None:
        values = struct.unpack_from("<16x8f", block)
        self._collector.add_klobuchar(Klobuchar(values[:4], values[4:]))

    def _read_bits(self, block: bytes) -> None:
        svid, has_passed, signal, frequency = _RAW_HEADER.unpack_from(block)
        system, number = divmod(int(SATELLITES[svid]), 100)
        if not has_passed or not number:
            return
        if system in (GPS, QZSS):
            self._lnav.add(system, number, struct.unpack_from("<20x10I", block))
        elif system == GLONASS:
            string = _bits(block, 3) >> (96 - STRING_BITS)
            self._glonass.add(number, frequency - 8, signal & 31, string)
        elif system == GALILEO:
            even, rest = divmod(_bits(block, 8), 1 << (256 - EVEN_BITS))
            self._inav.add(number, even, rest >> (256 - EVEN_BITS - ODD_BITS))
        elif system == BEIDOU:
            bits = _bits(block, 10)
            self._beidou.add(number, [bits >> shift & 0x3FFFFFFF for shift in range(290, 0, -30)])


def _bits(block: bytes, words: int) -> int:
    return join_bits(struct.unpack_from(f"<20x{words}I", block), 32)
