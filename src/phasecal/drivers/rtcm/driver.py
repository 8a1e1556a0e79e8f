"""RTCM 3: which message goes where, and which station is speaking."""

import struct
from functools import partial

import numpy as np

from phasecal.drivers.decoding.bits import Field, Layout, Values
from phasecal.drivers.decoding.collector import RELAYED, Collector
from phasecal.drivers.decoding.driver import CRC24Q, Driver, FrameFormat, Handler, HeaderField
from phasecal.drivers.rtcm import ephemerides, legacy, msm
from phasecal.drivers.rtcm.epochs import EpochAssembler
from phasecal.drivers.rtcm.station import (
    STATION_MESSAGES,
    is_another_station,
    read_station_message,
    station_fields,
)
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import GLONASS, GPS
from phasecal.gnss.time import DAY_NS, SECOND_NS, from_utc

_OBSERVATION_HEADER = struct.Struct(">4xHI")  # station number; time stamp and "more follows"
_SYSTEM_PARAMETERS = Layout({"mjd": Field(16), "second": Field(17)}, "24 mjd second")
_MJD_OF_GPS_ORIGIN = 44_244
# These lack the whole milliseconds of the range. They still say when an epoch ends.
_INCOMPLETE_LEGACY = {1001: GPS, 1003: GPS, 1009: GLONASS, 1011: GLONASS}


class RtcmDriver(Driver):
    frame_format = FrameFormat(
        protocol="rtcm3",
        sync=b"\xd3",
        checksum=CRC24Q,
        kind=HeaderField(3, 4, shift=4),
        length=HeaderField(1, 2),
        overhead=6,
        min_size=6,
        max_size=1029,
    )

    def __init__(self, collector: Collector) -> None:
        super().__init__(collector)
        self._epochs = EpochAssembler(collector)
        self._station_id: int | None = None
        self._known: Values = {}
        self._frames: dict[int, bytes] = {}  # the latest station message of each type
        self._has_observed = False
        self._lacks_ranges = False
        # What another station number has declared, in case its observations follow.
        self._candidate: tuple[int | None, Values] = (None, {})

        # By message number: system, whether it is an MSM, and MSM level or number of bands.
        observations = {n: (system, False, 0) for n, system in _INCOMPLETE_LEGACY.items()}
        observations |= {
            n: (system, False, bands) for n, (system, bands) in legacy.MESSAGES.items()
        }
        for system, base in msm.BASE_NUMBERS.items():
            observations |= {base + n: (system, True, n if n >= 4 else 0) for n in range(1, 8)}
        reader = ephemerides.EphemerisReader(collector)
        handlers: dict[int, Handler] = {n: partial(reader.read, n) for n in ephemerides.MESSAGES}
        handlers |= {n: partial(self._read_station, n) for n in STATION_MESSAGES}
        dates: dict[int, Handler] = {1013: self._read_date}
        dates |= {n: partial(reader.read_date, n) for n in ephemerides.WITH_WEEK}
        for number, (system, is_msm, detail) in observations.items():
            handlers[number] = partial(self._read_observations, number, system, is_msm, detail)
            dates[number] = partial(self._read_time_of_week, system, is_msm)
        self.handlers, self.date_readers = handlers, dates

    @staticmethod
    def message_name(kind: int) -> str:
        return f"RTCM {kind}"

    def warm_up(self) -> None:
        self._epochs.add_msm(b"", GPS, 7)
        self._epochs.add_legacy(b"", GPS, 2)
        enu_axes(np.ones(3))

    def finish(self) -> None:
        self._epochs.close()
        if self._lacks_ranges and not self.collector.has_epochs:
            self.collector.warn_once(
                "MSM1 to MSM3, 1001, 1003, 1009 and 1011 hold no whole ranges; send MSM4 or higher"
            )

    def _read_observations(
        self, number: int, system: int, is_msm: bool, detail: int, frame: bytes
    ) -> None:
        station_id, stamp, has_more = _observation_header(system, is_msm, frame)
        epochs = self._epochs
        time_ns = epochs.time_ns(system, stamp, has_weekday=is_msm)
        if time_ns is None:
            return
        if station_id != self._station_id:
            candidate_id, known = self._candidate
            self._switch(station_id, known if candidate_id == station_id else {})
        self._has_observed = True
        is_in_time = epochs.begin(system, time_ns, bool(has_more))
        if not detail:
            self._lacks_ranges = True
        elif is_in_time and is_msm:
            epochs.add_msm(frame, system, detail)
            if len(frame) > 15 and frame[11] & 3 | frame[12] >> 7 and "settings" not in self._known:
                self._learn({"settings": {"code_smoothing": "on"}})
        elif is_in_time:
            epochs.add_legacy(frame, system, detail)
        if not has_more:
            epochs.end(number)

    def _read_station(self, number: int, frame: bytes) -> None:
        if self._frames.get(number) == frame:
            return
        declared = read_station_message(number, frame[3:-3])
        station_id = int.from_bytes(frame[4:6]) & 0xFFF
        if station_id != self._station_id and self._has_observed:
            candidate_id, known = self._candidate
            self._candidate = station_id, (known if candidate_id == station_id else {}) | declared
            return
        if station_id != self._station_id or is_another_station(self._known, declared):
            self._switch(station_id, declared)
        else:
            self._learn(declared)
        self._frames[number] = frame

    def _switch(self, station_id: int, known: Values) -> None:
        if self._station_id is not None:
            self._epochs.restart()
        self._station_id, self._known, self._candidate = station_id, {}, (None, {})
        self._frames.clear()
        self._learn(known)

    def _learn(self, declared: Values) -> None:
        self._known |= declared
        fields = station_fields(self._known)
        self.collector.declare(RELAYED, afresh=True, station_id=self._station_id, **fields)

    def _read_date(self, frame: bytes) -> None:
        values = _SYSTEM_PARAMETERS.read_bytes(frame[3:-3])
        utc_ns = (values["mjd"] - _MJD_OF_GPS_ORIGIN) * DAY_NS + values["second"] * SECOND_NS
        self.calendar.state(from_utc(utc_ns))

    def _read_time_of_week(self, system: int, is_msm: bool, frame: bytes) -> None:
        """Let the calendar check what has been stated, while frames are held for want of it."""
        if self.calendar.now_ns is None:
            stamp = _observation_header(system, is_msm, frame)[1]
            self._epochs.time_ns(system, stamp, has_weekday=is_msm)


def _observation_header(system: int, is_msm: bool, frame: bytes) -> tuple[int, int, int]:
    """Return the station number, the time stamp, and whether more of the epoch follows."""
    station_id, bits = _OBSERVATION_HEADER.unpack_from(frame)
    if system == GLONASS and not is_msm:
        bits >>= 3
    return station_id & 0xFFF, bits >> 2, bits & 2
