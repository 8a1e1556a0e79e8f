"""The SBF blocks that hold observations and describe the receiver."""

import math
import struct

from phasecal.drivers.decoding.collector import NATIVE, OWN_POSITION, Collector
from phasecal.drivers.decoding.driver import (
    CRC16,
    Driver,
    FrameFormat,
    HeaderField,
    geodetic_position_m,
    text_field,
)
from phasecal.drivers.decoding.epoch_rows import EpochRows
from phasecal.drivers.decoding.packed import Packed
from phasecal.drivers.sbf.meas_epoch import HEADER_BYTES, read_meas_epoch
from phasecal.drivers.sbf.navigation import NavigationBlocks, block_time_ns
from phasecal.errors import InputError

MEAS_EPOCH, MEAS3_RANGES, RECEIVER_SETUP, EXT_EVENT = 4027, 4109, 5902, 5924
_NAMES = {
    MEAS_EPOCH: "MeasEpoch", 4000: "MeasExtra", 5922: "EndOfMeas", MEAS3_RANGES: "Meas3Ranges",
    5891: "GPSNav", 4004: "GLONav", 4002: "GALNav", 4081: "BDSNav", 4095: "QZSNav", 5893: "GPSIon",
    4017: "GPSRawCA", 4026: "GLORawCA", 4023: "GALRawINAV", 4047: "BDSRaw", 4066: "QZSRawL1CA",
    RECEIVER_SETUP: "ReceiverSetup", 4007: "PVTGeodetic", EXT_EVENT: "ExtEvent",
}  # fmt: skip

_SETUP = Packed(
    "<",
    "16x marker:60s 80x serial:20s receiver:20s firmware:20s antenna_serial:20s antenna:20s "
    "up:f east:f north:f",
)
_PRODUCT = struct.Struct("<328x40s")  # from revision 3
_POSITION = struct.Struct("<368xddf")  # from revision 4
_EVENT = struct.Struct("<16xfd")  # seconds past the time stamp, and the clock bias in seconds
_SETTING_BITS = {"multipath_mitigation": 1, "code_smoothing": 2, "clock_steering": 8}
_SCRAMBLED = 0x80
_MEAS3_PATIENCE = 600  # blocks; enough for a MeasEpoch that is logged less often


class SbfDriver(Driver):
    frame_format = FrameFormat(
        protocol="sbf",
        sync=b"$@",
        checksum=CRC16,
        kind=HeaderField(5, 4, mask=0x1FFF),
        length=HeaderField(7, 6),
        min_size=8,
        max_size=16_384,
    )

    def __init__(self, collector: Collector) -> None:
        super().__init__(collector)
        self.handlers = NavigationBlocks(collector).handlers | {
            MEAS_EPOCH: self._read_measurements,
            MEAS3_RANGES: self._count_meas3,
            RECEIVER_SETUP: self._read_setup,
            EXT_EVENT: self._read_event,
        }
        self.date_readers = dict.fromkeys(self.handlers, self._read_date)
        self._rows = EpochRows(NATIVE)
        self._common_flags: int | None = None
        self._meas3_blocks = 0

    @staticmethod
    def message_name(kind: int) -> str:
        return f"SBF {_NAMES.get(kind, kind)}"

    def warm_up(self) -> None:
        read_meas_epoch(b"", self.collector.channels, self._rows.table)

    def finish(self) -> None:
        if self._meas3_blocks:
            self._refuse_meas3()

    def _read_date(self, block: bytes) -> None:
        if time_ns := block_time_ns(block):
            self.calendar.state(time_ns)

    def _read_measurements(self, block: bytes) -> None:
        time_ns = block_time_ns(block)
        if time_ns is None or len(block) <= HEADER_BYTES:
            return
        self.calendar.prove(time_ns)
        if block[17] != self._common_flags:
            self._read_common_flags(block[17])
        rows = self._rows
        rows.count = read_meas_epoch(block, self.collector.channels, rows.table)
        self.collector.add_epoch(rows, time_ns)

    def _read_common_flags(self, flags: int) -> None:
        self._common_flags = flags
        settings = {name: "on" if flags & bit else "off" for name, bit in _SETTING_BITS.items()}
        self.collector.declare(NATIVE, settings=settings)
        if flags & _SCRAMBLED:
            self.collector.warn_once(
                "the receiver scrambles its measurements, which are useless for positioning; "
                "it needs the permission for raw measurements"
            )

    def _count_meas3(self, block: bytes) -> None:
        if len(block) > HEADER_BYTES:  # else it holds no satellite
            self._meas3_blocks += 1
            if self._meas3_blocks == _MEAS3_PATIENCE:
                self._refuse_meas3()

    def _refuse_meas3(self) -> None:
        if not self.collector.has_epochs:
            raise InputError(
                f"{self.collector.name}: its observations are in Meas3 blocks, whose layout is not "
                "published; enable MeasEpoch in the receiver's SBF output (setSBFOutput)"
            )

    def _read_event(self, block: bytes) -> None:
        stamp_ns, (offset_s, clock_s) = block_time_ns(block), _EVENT.unpack_from(block)
        if stamp_ns is None or not abs(offset_s) < 2:
            return
        if not abs(clock_s) < 1:  # the filler of a receiver without a fix
            self.collector.warn_once("some event marks lack the clock bias, and may be 1 ms off")
            clock_s = 0.0
        self.collector.add_event_mark(stamp_ns + round((offset_s - clock_s) * 1e9))

    def _read_setup(self, block: bytes) -> None:
        fields = _SETUP.read(block)
        # Rounding undoes the noise of 32-bit floats.
        offset_m = tuple(round(fields.pop(axis), 4) for axis in ("east", "north", "up"))
        fields = {name: text_field(data) for name, data in fields.items()}
        if len(block) >= _PRODUCT.size and (product := text_field(*_PRODUCT.unpack_from(block))):
            fields["receiver"] = product
        if fields["receiver"] and not fields["receiver"].upper().startswith("SEPT"):
            fields["receiver"] = f"SEPT {fields['receiver'].upper()}"  # as RTCM and RINEX name it
        self.collector.declare(
            NATIVE, **{n: text for n, text in fields.items() if text != "Unknown"}
        )
        has_position = len(block) >= _POSITION.size
        self.collector.declare(
            OWN_POSITION,
            marker_xyz_m=geodetic_position_m(*_POSITION.unpack_from(block))
            if has_position
            else None,
            antenna_offset_enu_m=offset_m if math.hypot(*offset_m) < 1000 else None,
        )
