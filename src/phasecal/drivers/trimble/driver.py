"""The Trimble packets that hold observations, the date, the position and the receiver's name."""

import math
import struct
from collections import defaultdict
from functools import partial

from phasecal.arrays import Triple
from phasecal.drivers.decoding.collector import NATIVE, OWN_POSITION, REDUCED, Collector
from phasecal.drivers.decoding.dating import is_plausible
from phasecal.drivers.decoding.driver import (
    BYTE_SUM,
    Driver,
    FrameFormat,
    HeaderField,
    geodetic_position_m,
    text_field,
)
from phasecal.drivers.decoding.epoch_rows import EpochRows
from phasecal.drivers.trimble.packets import GSOF, RAWDATA, RETSERIAL, RETSVDATA, Pages
from phasecal.drivers.trimble.rt17 import read_rt17
from phasecal.drivers.trimble.rt27 import read_rt27
from phasecal.drivers.trimble.svdata import read_svdata, read_svdata_date
from phasecal.gnss.time import from_week

_NAMES = {RETSERIAL: "RETSERIAL", GSOF: "GSOF", RETSVDATA: "RETSVDATA", RAWDATA: "RAWDATA"}
_RT17, _RT27 = 0, 6
_MAX_RT27_BYTES = 16_384
_MOVED_M = 100.0  # a Station is not declared anew for every wobble of the receiver's own fix


class TrimbleDriver(Driver):
    frame_format = FrameFormat(
        protocol="trimble",
        sync=b"\x02",
        checksum=BYTE_SUM,
        kind=HeaderField(2, 2, mask=0xFF),
        length=HeaderField(3, 3, mask=0xFF),
        overhead=6,
        min_size=6,
        max_size=261,
    )

    def __init__(self, collector: Collector) -> None:
        super().__init__(collector)
        self.handlers = {
            RAWDATA: self._read_raw_data,
            RETSVDATA: partial(read_svdata, collector),
            GSOF: self._read_gsof_position,
            RETSERIAL: self._read_identity,
        }
        self.date_readers = {
            GSOF: self._read_gsof_date,
            RETSVDATA: partial(read_svdata_date, collector),
            RAWDATA: self._read_raw_data_date,
        }
        self._raw_pages: defaultdict[int, Pages] = defaultdict(Pages)
        self._gsof_pages, self._gsof_date_pages = Pages(), Pages()
        self._rt17_rows, self._rt27_rows = EpochRows(REDUCED), EpochRows(NATIVE)
        self._unfinished: tuple[int, bytes] | None = None  # reply number and start of an RT27
        self._position_m: Triple | None = None

    @staticmethod
    def message_name(kind: int) -> str:
        return "Trimble " + _NAMES.get(kind, f"{kind:02X}h")

    def _read_raw_data(self, packet: bytes) -> None:
        kind, paging, reply, form = struct.unpack_from("4x4B2x", packet)
        record = self._raw_pages[kind].add(reply, (paging >> 4) - 1, paging & 15, packet[8:-2])
        if record is not None and kind == _RT27:
            self._read_rt27(reply, record)
        elif record is not None and kind == _RT17:
            millisecond, rows = read_rt17(record, form)
            if 0 <= millisecond <= 604_800_000:
                time_ns = self.calendar.place(round(millisecond * 1e6))
                self._rt17_rows.fill(rows)
                self.collector.add_epoch(self._rt17_rows, time_ns)

    def _read_rt27(self, reply: int, record: bytes) -> None:
        # An epoch too large for fifteen pages goes on in a second set with the same reply number,
        # and without the header's length and week.
        if self._unfinished:
            earlier_reply, start = self._unfinished
            if reply == earlier_reply and record[:3] != start[:3]:
                record = start + record
        self._unfinished = None
        try:
            epoch = read_rt27(record)
        except EOFError:
            if len(record) < _MAX_RT27_BYTES:
                self._unfinished = reply, record
            return
        if not is_plausible(epoch.time_ns):
            return
        self.collector.warn_once(
            "RT27 decoding is not yet proven on hardware; RTCM MSM is the proven way to attach a "
            "Trimble receiver"
        )
        if epoch.has_overflow:
            self.collector.warn_once(
                "RT27 ranges over 33,554 km (BeiDou GEO and IGSO) may be 1 m off, because "
                "descriptions of their overflow differ"
            )
        self.calendar.prove(epoch.time_ns)
        self._rt27_rows.fill(epoch.rows)
        self.collector.add_epoch(self._rt27_rows, epoch.time_ns)

    def _read_raw_data_date(self, packet: bytes) -> None:
        kind, paging, week, millisecond = struct.unpack_from(">4xBB3xHI", packet)
        if kind == _RT27 and paging >> 4 == 1:
            self.calendar.state(from_week(week, millisecond / 1000))

    def _read_gsof_date(self, packet: bytes) -> None:
        for kind, body in _gsof_records(self._gsof_date_pages, packet):
            if kind == 49:
                week, millisecond = struct.unpack_from(">HI", body)
            elif kind == 1 or (kind == 16 and struct.unpack_from("8xB", body)[0] & 1):
                millisecond, week = struct.unpack_from(">IH", body)
            else:
                continue
            self.calendar.state(from_week(week, millisecond / 1000))

    def _read_gsof_position(self, packet: bytes) -> None:
        for kind, body in _gsof_records(self._gsof_pages, packet):
            position_m = _gsof_position_m(kind, body)
            if position_m is None or not 6.3e6 < math.hypot(*position_m) < 6.5e6:
                continue
            if self._position_m is None or math.dist(position_m, self._position_m) > _MOVED_M:
                self._position_m = position_m
                self.collector.declare(OWN_POSITION, marker_xyz_m=position_m)

    def _read_identity(self, packet: bytes) -> None:
        short_serial, model, firmware = map(text_field, struct.unpack_from("4x8s8s5s2x", packet))
        serial = text_field(packet[:-2][49:59]) or short_serial
        receiver = f"TRIMBLE {model.upper()}".strip()
        self.collector.declare(NATIVE, receiver=receiver, serial=serial, firmware=firmware)


def _gsof_records(pages: Pages, packet: bytes) -> list[tuple[int, bytes]]:
    transmission, index, last = struct.unpack_from("4x3B2x", packet)
    message = pages.add(transmission, index, last + 1, packet[7:-2]) or b""
    records, position = [], 0
    while position + 2 <= len(message):
        end = position + 2 + message[position + 1]
        records.append((message[position], message[position + 2 : end]))
        position = end
    return records


def _gsof_position_m(kind: int, body: bytes) -> Triple | None:
    if kind not in (2, 3, 49):
        return None
    first, second, third = struct.unpack_from(">3d", body, 8 if kind == 49 else 0)
    if kind == 3:
        return first, second, third
    if kind == 49:
        first, second = math.radians(first), math.radians(second)
    return geodetic_position_m(first, second, third)
