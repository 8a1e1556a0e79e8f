"""NMEA sentences between binary frames. They hold no observations, but RMC and ZDA date them."""

import re
from contextlib import suppress

from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.driver import NMEA_XOR, Driver, FrameFormat
from phasecal.gnss.time import from_calendar, from_utc

_TIME = rb"\$.{5},(?P<hour>\d\d)(?P<minute>\d\d)[\d.]*,"
_RMC = re.compile(_TIME + rb"A,(?:[^,]*,){6}(?P<day>\d\d)(?P<month>\d\d)(?P<year>\d\d),")
_ZDA = re.compile(_TIME + rb"(?P<day>\d\d),(?P<month>\d\d),20(?P<year>\d\d),")


def _kind(letters: bytes) -> int:
    return (letters[0] & 31) << 10 | (letters[1] & 31) << 5 | letters[2] & 31


class NmeaDriver(Driver):
    frame_format = FrameFormat(
        protocol="nmea", sync=b"$", checksum=NMEA_XOR, min_size=10, max_size=1024
    )

    def __init__(self, collector: Collector) -> None:
        super().__init__(collector)
        self.date_readers = {_kind(b"RMC"): self._read_date, _kind(b"ZDA"): self._read_date}

    @staticmethod
    def message_name(kind: int) -> str:
        letters = [kind >> shift & 31 for shift in (10, 5, 0)]
        if not all(0 < letter <= 26 for letter in letters):
            return "NMEA proprietary"
        return "NMEA " + "".join(chr(64 + letter) for letter in letters)

    def _read_date(self, sentence: bytes) -> None:
        if match := _RMC.match(sentence) or _ZDA.match(sentence):
            year, *rest = map(int, match.group("year", "month", "day", "hour", "minute"))
            with suppress(ValueError):
                self.calendar.state(from_utc(from_calendar(2000 + year, *rest)))
