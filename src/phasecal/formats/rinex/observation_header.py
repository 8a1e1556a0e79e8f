"""The header of an observation file, which event records may change in mid-file."""

import logging
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from phasecal.arrays import Triple
from phasecal.errors import InputError
from phasecal.files.numbers import with_plain_signs
from phasecal.formats.rinex.header import FileType, as_typed, number, split_label
from phasecal.formats.rinex.signal_layout import MAX_FIELDS, build_layout
from phasecal.gnss import time
from phasecal.gnss.records import BIASES_REMOVED, HALF_CYCLE_UNKNOWN, Station
from phasecal.gnss.signals import SATELLITE_COUNT, SYSTEM_LETTERS, UNKNOWN_CHANNEL, satellite_id

_log = logging.getLogger(__name__)

BIASES_REMOVED_COMMENT = "Calibrated phase biases have been removed"

_OWN_TIME_SYSTEMS = {"R": "GLO", "C": "BDT"}
_TO_GPS_TIME: dict[str, Callable[[int], int]] = {
    **dict.fromkeys(("GPS", "GAL", "QZS", "IRN"), int),
    **dict.fromkeys(("GLO", "UTC"), time.from_utc),
    **dict.fromkeys(("BDT", "BDS"), lambda time_ns: time_ns + time.BEIDOU_LAG_NS),
}


class ObservationHeader:
    """The station, and the tables that the record parser works from."""

    def __init__(self, name: str, file_type: FileType) -> None:
        self.name = name
        self.version = file_type.version
        self.station = Station()
        self.to_gps_time = _TO_GPS_TIME[_OWN_TIME_SYSTEMS.get(file_type.system, "GPS")]
        self.unnamed_system = max(SYSTEM_LETTERS.find(file_type.system), 0)
        self.channels = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
        self.half_cycles = np.zeros((SATELLITE_COUNT, 10), np.uint8)  # by band digit
        self.field_counts = np.zeros(len(SYSTEM_LETTERS), np.int64)
        self.divisors = np.ones((len(SYSTEM_LETTERS), MAX_FIELDS))
        self.layout = build_layout({}, self.version)
        self._types: dict[str, list[str]] = {}
        self._scales: dict[tuple[str, str], float] = {}  # by system and type; "" is every type
        self._continued = ("", 1.0)  # the systems and factor that a continuation line is for
        self._types_due = 0  # of those that the last line of types has announced
        self._tables_stale = True
        self._readers: dict[str, Callable[[str], None]] = {
            "COMMENT": self._read_comment,
            "MARKER NAME": self._read_marker,
            "REC # / TYPE / VERS": self._read_receiver,
            "ANT # / TYPE": self._read_antenna,
            "APPROX POSITION XYZ": self._read_position,
            "ANTENNA: DELTA H/E/N": self._read_antenna_offset,
            "# / TYPES OF OBSERV": self._read_types,
            "SYS / # / OBS TYPES": self._read_types,
            "OBS SCALE FACTOR": self._read_scale,
            "SYS / SCALE FACTOR": self._read_scale,
            "WAVELENGTH FACT L1/2": self._read_wavelength_factors,
            "TIME OF FIRST OBS": self._read_time_system,
            "GLONASS SLOT / FRQ #": self._read_channels,
            "GLONASS COD/PHS/BIS": self._read_glonass_biases,
        }

    def update(self, lines: Iterable[str], first_line_number: int) -> None:
        for line_number, line in enumerate(lines, first_line_number):
            content, label = split_label(line, self._readers)
            try:
                if label in self._readers:
                    self._readers[label](content)
            except ValueError:
                raise InputError(
                    f"{self.name}, line {line_number}: cannot read {content.strip()!r} as "
                    f"{label}; correct that line"
                ) from None
        if self._tables_stale:
            self._build_tables()

    def types_of(self, letter: str) -> list[str]:
        return self._types.get(letter, [])

    def _build_tables(self) -> None:
        self._tables_stale, self._types_due = False, 0
        self.layout = build_layout(self._types, self.version)
        if (self.layout[:, 0, 0] < 0).all():
            raise InputError(
                f"{self.name}: the header lists no known observation types; the file is damaged"
            )
        for system, letter in enumerate(SYSTEM_LETTERS):
            types = self._types.get(letter, [])
            default = self._scales.get((letter, ""), 1.0)
            self.field_counts[system] = len(types)
            self.divisors[system, : len(types)] = [
                self._scales.get((letter, name), default) for name in types
            ]

    def _read_comment(self, content: str) -> None:
        if content.strip().casefold() == BIASES_REMOVED_COMMENT.casefold():
            self.station = replace(self.station, settings=BIASES_REMOVED)

    def _read_marker(self, content: str) -> None:
        self.station = replace(self.station, marker=_text(content))

    def _read_receiver(self, content: str) -> None:
        serial, receiver, firmware = (_text(content[at : at + 20]) for at in (0, 20, 40))
        self.station = replace(self.station, serial=serial, receiver=receiver, firmware=firmware)

    def _read_antenna(self, content: str) -> None:
        serial, antenna = _text(content[:20]), _text(content[20:40])
        self.station = replace(self.station, antenna_serial=serial, antenna=antenna)

    def _read_position(self, content: str) -> None:
        try:
            xyz_m = _triple(content)
        except ValueError:  # only a base needs it, and then its absence is reported
            _log.warning("%s: ignored the unreadable position %r", self.name, content.strip())
            xyz_m = (0.0, 0.0, 0.0)
        self.station = replace(self.station, marker_xyz_m=xyz_m if any(xyz_m) else None)

    def _read_antenna_offset(self, content: str) -> None:
        # A writer that was given no height prints NaN. Other text may hide one, and is refused.
        up_m, east_m, north_m = _triple(re.sub("(?i)nan", "0.0", content))
        self.station = replace(self.station, antenna_offset_enu_m=(east_m, north_m, up_m))

    def _read_types(self, content: str) -> None:
        found = re.match(r"\s*(?:([A-Z])(?![A-Z\d]))?\s*(\d*)(.*)", content.upper(), re.DOTALL)
        assert found is not None
        named, count, names = found[1], found[2], found[3].split()
        systems = SYSTEM_LETTERS if self.version < 3 else named or self._continued[0]
        # Some writers repeat the system and the count on a continuation line.
        goes_on = systems == self._continued[0] and 0 < len(names) <= self._types_due
        if (named or count) and not goes_on:
            self._continued, self._types_due = (systems, 1.0), int(count or 0)
            self._types.update({letter: [] for letter in systems})
        self._types_due -= len(names)
        for letter in self._continued[0]:
            self._types.setdefault(letter, []).extend(names)
            if len(self._types[letter]) > MAX_FIELDS:
                raise InputError(
                    f"{self.name}: more than {MAX_FIELDS} observation types for one system; "
                    "the file is damaged"
                )
        self._tables_stale = True

    def _read_scale(self, content: str) -> None:
        names_at = 12 if self.version < 3 else 10
        if content[:6].strip():
            systems = SYSTEM_LETTERS if self.version < 3 else content[0]
            self._continued = (systems, float(int(content[1:6].strip() or 0) or 1))
        systems, factor = self._continued
        if factor <= 0:
            raise ValueError
        for name in content[names_at:].split() or [""]:
            self._scales.update({(letter, name): factor for letter in systems})
        self._tables_stale = True

    def _read_wavelength_factors(self, content: str) -> None:
        """A factor of 2 marks a squaring receiver, whose ambiguities are half cycles."""
        if self.version < 3:
            named = re.findall(r"[G ]([ \d]\d)", content[18:])
            rows = [int(prn) for prn in named] or list(range(100))
            for digit, factor in ((1, content[:6]), (2, content[6:12])):
                self.half_cycles[rows, digit] = HALF_CYCLE_UNKNOWN * (factor.strip() == "2")

    def _read_time_system(self, content: str) -> None:
        named = re.search("[A-Z]{3}", content.upper())
        if named and named[0] in _TO_GPS_TIME:
            self.to_gps_time = _TO_GPS_TIME[named[0]]
        elif named:
            _log.warning("%s: ignored the unknown time system in %r", self.name, content.strip())

    def _read_channels(self, content: str) -> None:
        for slot, channel in re.findall(r"(R ?\d\d?) *([-+ ]\d+)", with_plain_signs(content)):
            if int(slot[1:]) and -7 <= int(channel) <= 13:
                self.channels[satellite_id(slot)] = int(channel)

    def _read_glonass_biases(self, content: str) -> None:
        pairs = re.findall(r"C([12][CP]) *([-+]?\d*\.\d+)", with_plain_signs(content))
        biases_m = {"R" + tracking: float(value) for tracking, value in pairs}
        self.station = replace(self.station, glonass_biases_m=biases_m)


def _text(field: str) -> str:
    """Return a text field without the control characters that could drive a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in as_typed(field)).strip()


def _triple(content: str) -> Triple:
    content = with_plain_signs(content)
    words = content.split()
    if len(words) != 3:  # numbers may be blank or touch; else trust blanks over columns
        words = [content[at : at + 14] for at in (0, 14, 28)]
    first, second, third = (number(word) for word in words)
    if math.hypot(first, second, third) >= 1e8:
        raise ValueError
    return first, second, third
