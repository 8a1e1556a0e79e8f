"""A u-blox as a base: survey-in or a given position, and the RTCM that it then sends."""

import math
import struct
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from phasecal.arrays import Vector
from phasecal.drivers.encoding import rtcm_station
from phasecal.drivers.encoding.encoder import Message, week_and_ms
from phasecal.drivers.encoding.rtcm import RtcmEncoder
from phasecal.drivers.rtcm.msm import BASE_NUMBERS
from phasecal.gnss.frames import from_geodetic
from phasecal.gnss.records import Station
from phasecal.gnss.signals import BEIDOU, GALILEO, GLONASS, GPS, system_of
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.devices.navigator import ERROR_TIME_S
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.reports.ubx import split_precise

DISABLED, SURVEY_IN, FIXED = range(3)
_SYSTEMS = (GPS, GLONASS, GALILEO, BEIDOU)
_LEVELS: tuple[Literal[4, 7], ...] = (4, 7)
RTCM_NUMBERS = (1005, 1230, *(BASE_NUMBERS[s] + level for s in _SYSTEMS for level in _LEVELS))
# The keys of CFG-TMODE in the order of CFG-TMODE3, whose position is either of two sets.
_ECEF_KEYS, _LLH_KEYS = ("ECEF_X", "ECEF_Y", "ECEF_Z"), ("LAT", "LON", "HEIGHT")
_LIMIT_KEYS = ("FIXED_POS_ACC", "SVIN_MIN_DUR", "SVIN_ACC_LIMIT")
_TMODE3 = struct.Struct("<2x2B3i3bx3I8x")
_MORE_FOLLOW = 6, 0x02  # the byte of an MSM's payload, and the bit
_NO_ACCURACY = 948_683_264  # what an idle receiver reports


class TimeMode:
    """Follows the keys of CFG-TMODE. `xyz_m` is the antenna's position once it is known."""

    def __init__(self, values: Mapping[str, int]) -> None:
        self.settings = {key: value for key, value in values.items() if "_TMODE_" in key}
        self.mode = self._value("MODE")
        self.xyz_m: Vector | None = self._given_xyz_m() if self.mode == FIXED else None
        self._sum_m, self._count, self._began_ns = np.zeros(3), 0, 0
        self._duration_s = self._accuracy_m = 0.0

    @property
    def is_surveying(self) -> bool:
        return self.mode == SURVEY_IN and self.xyz_m is None

    def survey(self, report: PositionReport) -> None:
        if not report.has_fix:
            return
        self._began_ns = self._began_ns or report.time_ns
        self._sum_m, self._count = self._sum_m + report.xyz_m, self._count + 1
        self._duration_s = (report.time_ns - self._began_ns) / SECOND_NS
        # About the scatter of the mean of a Gauss-Markov process.
        independent = 1 + self._duration_s / (2 * ERROR_TIME_S)
        self._accuracy_m = math.hypot(*report.sigma_enu_m) / math.sqrt(independent)
        is_good = self._accuracy_m <= self._value("SVIN_ACC_LIMIT") * 1e-4
        if is_good and self._duration_s >= self._value("SVIN_MIN_DUR"):
            self.xyz_m = self._sum_m / self._count

    def survey_status(self, time_ns: int) -> bytes:
        """Return the payload of NAV-SVIN."""
        mean = split_precise([round(each * 1e4) for each in self._sum_m / max(self._count, 1)])
        return struct.pack(
            "<4x2I3i3bx2I2B2x",
            *(week_and_ms(time_ns)[1], int(self._duration_s), *mean),
            *(round(self._accuracy_m * 1e4) if self._count else _NO_ACCURACY, self._count),
            *(self.mode == SURVEY_IN and not self.is_surveying, self.is_surveying),
        )

    def as_tmode3(self) -> bytes:
        return _TMODE3.pack(*map(self._value, _tmode3_keys(bool(self._value("POS_TYPE")))))

    def _given_xyz_m(self) -> Vector:
        def precise(key: str) -> float:
            return self._value(key) + self._value(f"{key}_HP") / 100

        if not self._value("POS_TYPE"):
            return np.array([precise(key) / 100 for key in _ECEF_KEYS])
        latitude, longitude = (math.radians(precise(key) * 1e-7) for key in _LLH_KEYS[:2])
        return from_geodetic(latitude, longitude, precise("HEIGHT") / 100)

    def _value(self, key: str) -> int:
        return self.settings.get(f"CFG_TMODE_{key}", 0)


def tmode3_values(payload: bytes) -> dict[str, int]:
    """Return what CFG-TMODE3 sets, as keys."""
    mode, flags, *rest = _TMODE3.unpack(payload)
    keys = (f"CFG_TMODE_{key}" for key in _tmode3_keys(bool(flags & 1)))
    return dict(zip(keys, (mode, flags & 1, *rest), strict=True))


def _tmode3_keys(is_geodetic: bool) -> tuple[str, ...]:
    place = _LLH_KEYS if is_geodetic else _ECEF_KEYS
    return "MODE", "POS_TYPE", *place, *(f"{key}_HP" for key in place), *_LIMIT_KEYS


class RtcmOutput:
    """Like a real receiver, it sends observations whenever asked, and 1005 only once placed."""

    def __init__(self) -> None:
        self._encoders = {level: RtcmEncoder(level) for level in _LEVELS}

    def messages(
        self, moment: Moment, due: set[str], xyz_m: Vector | None, station_id: int
    ) -> list[Message]:
        epoch, declared = moment.epoch, moment.station
        station, frames = Station(station_id=station_id), list[Message]()
        for level, encoder in self._encoders.items():
            systems = [each for each in _SYSTEMS if f"RTCM {BASE_NUMBERS[each] + level}" in due]
            if (rows := np.isin(system_of(epoch.satellite), systems)).any():
                encoder.station(station, epoch.time_ns)
                frames[-1:] = map(_with_more_to_follow, frames[-1:])
                frames += encoder.observations(epoch.take(rows), moment.lock_s[rows])
        if "RTCM 1005" in due and xyz_m is not None:
            frames[:0] = rtcm_station.base_messages(replace(station, marker_xyz_m=tuple(xyz_m)))
        if "RTCM 1230" in due:
            biases_m, aligned = declared.glonass_biases_m, declared.glonass_biases_aligned
            aligned = not biases_m if aligned is None else aligned
            frames += rtcm_station.bias_messages(
                replace(station, glonass_biases_m=biases_m, glonass_biases_aligned=aligned)
            )
        return frames


def _with_more_to_follow(message: Message) -> Message:
    payload, (place, bit) = bytearray(message.data[3:-3]), _MORE_FOLLOW
    payload[place] |= bit
    return Message(message.name, rtcm_station.frame(bytes(payload)))
