"""The UBX messages that hold observations, navigation data, the date and the receiver's name."""

import re
import struct
from contextlib import suppress

import numpy as np

from phasecal.drivers.decoding.collector import NATIVE, REDUCED, Collector
from phasecal.drivers.decoding.dating import is_plausible
from phasecal.drivers.decoding.driver import FLETCHER, Driver, FrameFormat, HeaderField, text_field
from phasecal.drivers.decoding.epoch_rows import EpochRows
from phasecal.drivers.decoding.navbits.beidou import BeidouAssembler
from phasecal.drivers.decoding.navbits.galileo import EVEN_BITS, ODD_BITS, InavAssembler
from phasecal.drivers.decoding.navbits.glonass import STRING_BITS, StringAssembler
from phasecal.drivers.decoding.navbits.gps import LnavAssembler
from phasecal.drivers.ubx.raw import RAW_HEADER, read_raw
from phasecal.drivers.ubx.rawx import MEASUREMENT, read_measurements
from phasecal.drivers.ubx.time_marks import TIM_TM2, TimeMarks
from phasecal.gnss.signals import GPS, QZSS
from phasecal.gnss.time import from_calendar, from_utc, from_week

RAWX, SFRBX, MON_VER, SEC_UNIQID, NAV_PVT, NAV_TIMEGPS = 0x215, 0x213, 0xA04, 0x2703, 0x107, 0x120
RAW, SFRB = 0x210, 0x211  # of u-blox 6 and older
_NAMES = {
    RAW: "RXM-RAW",
    SFRB: "RXM-SFRB",
    RAWX: "RXM-RAWX",
    SFRBX: "RXM-SFRBX",
    MON_VER: "MON-VER",
    TIM_TM2: "TIM-TM2",
    SEC_UNIQID: "SEC-UNIQID",
    NAV_PVT: "NAV-PVT",
    NAV_TIMEGPS: "NAV-TIMEGPS",
    0x500: "ACK-NAK",
    0x501: "ACK-ACK",
}
_CLASSES = {1: "NAV", 2: "RXM", 4: "INF", 6: "CFG", 0x0A: "MON", 0x0D: "TIM", 0x10: "ESF"}

_HEADER_BYTES, _CHECKSUM_BYTES = 6, 2
_RAWX_HEADER = struct.Struct("<6xdHxBxB2x")
_SFRBX_HEADER = struct.Struct("<6x5B3x")
_SFRB = struct.Struct("<7xB10I2x")  # PRN, and words without their parity
_WORDS = {count: struct.Struct(f"<14x{count}I2x") for count in (4, 8, 10)}
_GPS, _GALILEO, _BEIDOU, _QZSS, _GLONASS = 0, 2, 3, 5, 6  # as gnssId
_INAV_SIGNALS = (0, 1, 5)  # older firmware leaves sigId at zero
_BEIDOU_D1_D2_SIGNALS = (0, 1, 2, 3, 4, 10)
_CNAV_PREAMBLE = 0x8B


class UbxDriver(Driver):
    frame_format = FrameFormat(
        protocol="ubx",
        sync=b"\xb5\x62",
        checksum=FLETCHER,
        kind=HeaderField(2, 3),
        length=HeaderField(5, 4),
        overhead=8,
        min_size=8,
        max_size=8200,  # RAWX with 255 signals
    )

    def __init__(self, collector: Collector) -> None:
        super().__init__(collector)
        self.handlers = {
            RAWX: self._read_rawx,
            SFRBX: self._read_sfrbx,
            RAW: self._read_raw,
            SFRB: self._read_sfrb,
            MON_VER: self._read_version,
            TIM_TM2: TimeMarks(collector).read,
            SEC_UNIQID: self._read_chip_id,
        }
        self.date_readers = {
            RAWX: self._read_rawx_date,
            RAW: self._read_raw_date,
            NAV_PVT: self._read_utc_date,
            NAV_TIMEGPS: self._read_gps_date,
        }
        self._rows = EpochRows(NATIVE)
        self._raw_rows = EpochRows(REDUCED)
        self._version = b""
        self._lnav = LnavAssembler(collector)
        self._inav = InavAssembler(collector)
        self._beidou = BeidouAssembler(collector)
        self._glonass = StringAssembler(collector)

    @staticmethod
    def message_name(kind: int) -> str:
        group = _CLASSES.get(kind >> 8, f"{kind >> 8:02X}")
        return "UBX " + _NAMES.get(kind, f"{group}-{kind & 0xFF:02X}")

    def warm_up(self) -> None:
        nothing = np.frombuffer(b"", MEASUREMENT)
        read_measurements(nothing, True, self.collector.channels, self._rows.table)
        self._rows.take_epoch(0)

    def _read_rawx(self, frame: bytes) -> None:
        second, week, count, version = _RAWX_HEADER.unpack_from(frame)
        time_ns = _time_ns(week, second)
        size = _RAWX_HEADER.size + count * MEASUREMENT.itemsize + _CHECKSUM_BYTES
        if time_ns is None or count == 0 or len(frame) < size:
            return
        self.calendar.prove(time_ns)
        measurements = np.frombuffer(frame, MEASUREMENT, count, _RAWX_HEADER.size)
        rows, channels = self._rows, self.collector.channels
        rows.count = read_measurements(measurements, version > 0, channels, rows.table)
        self.collector.add_epoch(rows, time_ns)

    def _read_raw(self, frame: bytes) -> None:
        millisecond, week, count = RAW_HEADER.unpack_from(frame)
        if (time_ns := _time_ns(week, millisecond / 1000)) and (rows := read_raw(frame, count)):
            self.calendar.prove(time_ns)
            self._raw_rows.fill(rows)
            self.collector.add_epoch(self._raw_rows, time_ns)

    def _read_sfrb(self, frame: bytes) -> None:
        prn, *words = _SFRB.unpack_from(frame)
        if prn <= 32:
            self._lnav.add(GPS, prn, [(word & 0xFFFFFF) << 6 for word in words])

    def _read_sfrbx(self, frame: bytes) -> None:
        gnss_id, number, sig_id, freq_id, count = _SFRBX_HEADER.unpack_from(frame)
        if gnss_id == _GLONASS and count == 4:
            first, second, third, frame_id = _WORDS[4].unpack_from(frame)
            string = (first << 64 | second << 32 | third) >> (96 - STRING_BITS)
            self._glonass.add(number, freq_id - 7, sig_id, string, frame_id)
        elif gnss_id == _GALILEO and count >= 8 and sig_id in _INAV_SIGNALS:
            a, b, c, d, e, f, g, h = _WORDS[8].unpack_from(frame)
            even = (a << 96 | b << 64 | c << 32 | d) >> (128 - EVEN_BITS)
            odd = (e << 96 | f << 64 | g << 32 | h) >> (128 - ODD_BITS)
            self._inav.add(number, even, odd)
        elif gnss_id == _BEIDOU and count == 10 and sig_id in _BEIDOU_D1_D2_SIGNALS:
            self._beidou.add(number, _WORDS[10].unpack_from(frame))
        elif gnss_id in (_GPS, _QZSS) and count == 10 and sig_id in (0, 12):  # L1 C/A and C/B
            words = _WORDS[10].unpack_from(frame)
            if words[0] >> 24 != _CNAV_PREAMBLE:
                self._lnav.add(GPS if gnss_id == _GPS else QZSS, number, words)

    def _read_version(self, frame: bytes) -> None:
        payload = frame[_HEADER_BYTES:-_CHECKSUM_BYTES]
        if len(payload) < 40 or payload == self._version:  # a poll, or a repeat
            return
        self._version = payload
        lines = [text_field(payload[start : start + 30]) for start in range(40, len(payload), 30)]
        matches = (re.fullmatch(r"(MOD|FWVER)[= ](.+)", line) for line in lines)
        stated = {match[1]: match[2] for match in matches if match}
        self.collector.declare(
            NATIVE,
            receiver=f"u-blox {stated.get('MOD', '')}".strip(),
            firmware=stated.get("FWVER", text_field(payload[:30])),
        )

    def _read_chip_id(self, frame: bytes) -> None:
        chip_id = frame[_HEADER_BYTES + 4 : -_CHECKSUM_BYTES][:6]
        self.collector.declare(NATIVE, serial=chip_id.hex().upper())

    def _read_rawx_date(self, frame: bytes) -> None:
        second, week, count, _ = _RAWX_HEADER.unpack_from(frame)
        if count and (time_ns := _time_ns(week, second)):
            self.calendar.prove(time_ns)

    def _read_raw_date(self, frame: bytes) -> None:
        millisecond, week, count = RAW_HEADER.unpack_from(frame)
        if count and (time_ns := _time_ns(week, millisecond / 1000)):
            self.calendar.prove(time_ns)

    def _read_utc_date(self, frame: bytes) -> None:
        *date, valid = struct.unpack_from("<10xH4BxB", frame)
        if valid & 3 == 3:
            with suppress(ValueError):
                self.calendar.state(from_utc(from_calendar(*date)))

    def _read_gps_date(self, frame: bytes) -> None:
        millisecond, week, valid = struct.unpack_from("<6xI4xhxB", frame)
        if valid & 3 == 3:
            self.calendar.state(from_week(week, millisecond / 1000))


def _time_ns(week: int, second: float) -> int | None:
    if not -1 < second < 604_801:
        return None
    time_ns = from_week(week, second)
    return time_ns if is_plausible(time_ns) else None
