"""The ephemeris messages."""

from phasecal.drivers.decoding.bits import Field, Layout
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.navbits.fields import (
    BEIDOU_FIELDS,
    GALILEO_FIELDS,
    GLONASS_FIELDS,
    GPS_FIELDS,
)
from phasecal.drivers.decoding.navbits.records import (
    glonass_ephemeris,
    glonass_times_ns,
    is_near_week_change,
    kepler_ephemeris,
    stated_time_ns,
    toe_of_week_ns,
)
from phasecal.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, QZSS
from phasecal.gnss.time import WEEK_NS

_NUMBER = {"number": Field(6)}
_ORBIT = "crs delta_n m0 cuc eccentricity cus sqrt_a toe_s cic omega0 cis i0 crc omega omega_dot"
_GALILEO = f"12 number week iode sisa i_dot toc_s af2 af1 af0 {_ORBIT} tgd1"

# By message number: the system, and the layout of the payload.
MESSAGES = {
    1019: (
        GPS,
        Layout(
            GPS_FIELDS | _NUMBER,
            f"12 number week ura 2 i_dot iode toc_s af2 af1 af0 iodc {_ORBIT} tgd1 health "
            "1 fit_flag",
        ),
    ),
    1020: (
        GLONASS,
        Layout(
            GLONASS_FIELDS | _NUMBER | {"channel": Field(5)},
            "12 number channel 4 tk_hours tk_minutes tk_seconds health 1 tb_s vx x ax vy y ay "
            "vz z az 1 gamma 3 tau delta_tau age_days 5 day",
        ),
    ),
    1042: (
        BEIDOU,
        Layout(
            BEIDOU_FIELDS | _NUMBER,
            f"12 number week ura i_dot iode toc_s af2 af1 af0 iodc {_ORBIT} tgd1 tgd2 health",
        ),
    ),
    1044: (
        QZSS,
        Layout(
            GPS_FIELDS | {"number": Field(4)},
            f"12 number toc_s af2 af1 af0 iode {_ORBIT} i_dot 2 week ura health tgd1 iodc fit_flag",
        ),
    ),
    1045: (GALILEO, Layout(GALILEO_FIELDS, f"{_GALILEO} e5a_health e5a_invalid")),
    1046: (
        GALILEO,
        Layout(GALILEO_FIELDS, f"{_GALILEO} tgd2 e5b_health e5b_invalid e1_health e1_invalid"),
    ),
}
_WITH_FULL_WEEK = (1042, 1045, 1046)
WITH_WEEK = (1019, *_WITH_FULL_WEEK)
_MAX_REMEMBERED = 4096


class EphemerisReader:
    """Decodes each distinct message once; stations repeat them every few seconds."""

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._seen: set[bytes] = set()
        self._week = 0

    def read(self, number: int, frame: bytes) -> None:
        system, layout = MESSAGES[number]
        # Of a GLONASS message, the frame time (and so the CRC) changes while the orbit stays.
        content = frame[:6] + frame[8:-3] if system == GLONASS else frame
        calendar = self._collector.calendar
        week = (calendar.best_ns or 0) // WEEK_NS
        if week != self._week or len(self._seen) == _MAX_REMEMBERED:
            self._week = week  # perhaps put right, so that the same bits now mean another date
            self._seen.clear()
        if content in self._seen:
            return
        values = layout.read_bytes(frame[3:-3])
        if system == GLONASS:
            times_ns = glonass_times_ns(values, calendar.near_ns())
            channel = values["channel"] - 7
            glonass = glonass_ephemeris(values["number"], channel, values, *times_ns)
            self._collector.add_ephemeris(glonass)
        else:
            near_ns = calendar.best_ns if number in _WITH_FULL_WEEK else calendar.near_ns()
            values["is_fnav"] = number == 1045
            toe_ns = toe_of_week_ns(system, values, near_ns)
            kepler = kepler_ephemeris(system, values["number"], values, toe_ns)
            self._collector.add_ephemeris(kepler)
        self._seen.add(content)

    def read_date(self, number: int, frame: bytes) -> None:
        if frame in self._seen:
            return
        system, layout = MESSAGES[number]
        values = layout.read_bytes(frame[3:-3])
        # A toe that lies ahead, as only those of GPS and QZSS do, may go with the week before it.
        is_ambiguous = number not in _WITH_FULL_WEEK and is_near_week_change(values["toe_s"])
        if is_ambiguous or values["sqrt_a"] == 0:
            return
        toe_ns = stated_time_ns(system, values["week"], values["toe_s"])
        if number in _WITH_FULL_WEEK:
            self._collector.calendar.state(toe_ns)
        else:
            self._collector.calendar.state_modulo_era(toe_ns)
