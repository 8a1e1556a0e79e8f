"""RETSVDATA: ephemerides and the ionosphere model. Weeks and times are GPS's for every system."""

import struct

from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.navbits.fields import ANGLES
from phasecal.drivers.decoding.navbits.records import (
    glonass_ephemeris,
    kepler_ephemeris,
    toe_of_week_ns,
)
from phasecal.drivers.decoding.packed import Packed
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris, Klobuchar
from phasecal.gnss.signals import BEIDOU, GALILEO, GPS, QZSS
from phasecal.gnss.time import (
    BEIDOU_LAG_NS,
    DAY_NS,
    GLONASS_AHEAD_OF_UTC_NS,
    SECOND_NS,
    WEEK_NS,
    from_week,
    leap_seconds,
    nearest,
)

_IONOSPHERE, _GLONASS = 3, 9
# The harmonic terms of latitude and inclination are in semicircles too.
_ANGLES = (*ANGLES, "cuc", "cus", "cic", "cis")
ORBIT = (
    "crs:d delta_n:d m0:d cuc:d eccentricity:d cus:d sqrt_a:d cic:d omega0:d cis:d i0:d crc:d "
    "omega:d omega_dot:d i_dot:d"
)
_LIKE_GPS = (
    f"week:H iodc:H x iode:B sent_s:I toc_s:I toe_s:I tgd1:d af2:d af1:d af0:d {ORBIT} flags:I"
)
_GALILEO = (
    f"source:B week:H sent_s:I iode:H toe_s:I {ORBIT} sisa:B health:H toc_s:I af0:d af1:d af2:d "
    "tgd1:d x tgd2:d"
)
# By subtype.
_KEPLER = {
    1: (GPS, Packed(">", f"6x {_LIKE_GPS}", _ANGLES)),
    11: (GALILEO, Packed(">", f"6x {_GALILEO}", _ANGLES)),
    14: (QZSS, Packed(">", f"8x {_LIKE_GPS}", _ANGLES)),
    21: (BEIDOU, Packed(">", f"6x {_LIKE_GPS}", _ANGLES)),
}
_STATE_VECTOR = Packed(
    ">",
    "6x week:H second:I 8x tb:B 6x age_days:B x channel:b health:B 2x "
    "x:d vx:d ax:d y:d vy:d ay:d z:d vz:d az:d 8x tau:d gamma:d",
)
_E5A_SOURCE = 2
_OLD_FIRST_SLOT = 52


def read_svdata(collector: Collector, packet: bytes) -> None:
    subtype, number = struct.unpack_from("4xBB", packet)
    if subtype in _KEPLER:
        collector.add_ephemeris(_kepler(subtype, number, packet))
    elif subtype == _GLONASS:
        collector.add_ephemeris(_glonass(number, packet))
    elif subtype == _IONOSPHERE:
        values = struct.unpack_from(">6x8d", packet)
        collector.add_klobuchar(Klobuchar(values[:4], values[4:]))


def read_svdata_date(collector: Collector, packet: bytes) -> None:
    if packet[4] in _KEPLER:
        values = _KEPLER[packet[4]][1].read(packet)
        collector.calendar.state(from_week(values["week"], values["sent_s"]))


def _kepler(subtype: int, number: int, packet: bytes) -> KeplerEphemeris | None:
    system, layout = _KEPLER[subtype]
    values = layout.read(packet)
    sent_ns = from_week(values["week"], values["sent_s"])
    toe_ns = toe_of_week_ns(GPS, values, sent_ns)
    if system == GALILEO:
        values["is_fnav"] = values["source"] == _E5A_SOURCE
    else:
        flags = values["flags"]
        values |= {"health": flags >> 4 & 63, "fit_flag": flags >> 10 & 1, "ura": flags >> 11 & 15}
    if system == BEIDOU:
        for name in ("toe_s", "toc_s"):
            values[name] = (values[name] * SECOND_NS - BEIDOU_LAG_NS) % WEEK_NS // SECOND_NS
    if system == QZSS and number > 192:
        number -= 192
    return kepler_ephemeris(system, number, values, toe_ns, nearest(sent_ns, WEEK_NS, toe_ns))


def _glonass(number: int, packet: bytes) -> GlonassEphemeris | None:
    values = _STATE_VECTOR.read(packet) | {"delta_tau": 0.0}
    values["health"] = int(values["health"] != 0)
    valid_ns = from_week(int(values["week"]), values["second"])
    tb_ns = (int(values["tb"]) * 900 + leap_seconds(valid_ns)) * SECOND_NS - GLONASS_AHEAD_OF_UTC_NS
    slot = number - _OLD_FIRST_SLOT + 1 if number >= _OLD_FIRST_SLOT else number
    toe_ns = nearest(tb_ns, DAY_NS, valid_ns)
    return glonass_ephemeris(slot, int(values["channel"]), values, toe_ns, None)
