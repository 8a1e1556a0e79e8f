"""A base station's records as the RTCM 3 stream that a rover expects."""

import logging
from typing import Literal

from phasecal.drivers.encoding.almanac import Almanac
from phasecal.drivers.encoding.encoder import Message
from phasecal.drivers.encoding.lock_times import LockTimes
from phasecal.drivers.encoding.rtcm import RtcmEncoder
from phasecal.drivers.encoding.rtcm_station import bias_messages
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import satellite_name, signal_id
from phasecal.gnss.time import SECOND_NS

log = logging.getLogger(__name__)

_STATION_PERIOD_NS = 10 * SECOND_NS
_EPHEMERIS_PERIOD_NS = 60 * SECOND_NS
_EPHEMERIDES_PER_S = 2  # after the first epoch, so that no burst holds a slow radio up


class BaseStream:
    def __init__(self, msm: Literal[4, 7]) -> None:
        self.almanac, self.locks = Almanac(), LockTimes()
        self.station_messages = b""
        self._encoder = RtcmEncoder(msm)
        self._station: Station | None = None
        self._station_ns = 0
        self._biases = b""
        self._sent: dict[int, tuple[Ephemeris, int]] = {}  # and when
        self._ephemerides_ns: int | None = None

    @classmethod
    def warm_up(cls) -> None:
        """Load the kernels, so that no live epoch waits for them."""
        epoch = Epoch.from_columns(SECOND_NS << 30, [1], signal_id("G1C"), 2e7, 1e8)
        cls(7).observations(epoch, Station(marker_xyz_m=(6.4e6, 0.0, 0.0)))

    def observations(self, epoch: Epoch, station: Station) -> bytes:
        """Return the epoch, after what a rover must know to use it.

        The 1230 goes with every epoch: a link that loses one change of it must not leave a rover
        with the wrong idea of the phases.
        """
        opening = self._biases
        if station != self._station or abs(epoch.time_ns - self._station_ns) >= _STATION_PERIOD_NS:
            self._station, self._station_ns = station, epoch.time_ns
            self._biases = _joined(bias_messages(station))
            opening = self.station_messages = _joined(self._encoder.station(station, epoch.time_ns))
        if self._ephemerides_ns is None:  # they date the stream, and name the channels for MSM4
            opening += self.ephemerides(epoch)
        return opening + _joined(self._encoder.observations(epoch, self.locks.update(epoch)))

    def ephemerides(self, epoch: Epoch) -> bytes:
        """Return those of the satellites in view that are due, the new ones first."""
        now_ns, due = epoch.time_ns, []
        for satellite, ephemeris in self.almanac.on_air(epoch).items():
            last, sent_ns = self._sent.get(satellite, (None, 0))
            if last != ephemeris or abs(now_ns - sent_ns) >= _EPHEMERIS_PERIOD_NS:
                due.append((sent_ns if last == ephemeris else 0, satellite, ephemeris))
        room = len(due)
        if self._ephemerides_ns is not None:
            room = round(abs(now_ns - self._ephemerides_ns) / SECOND_NS * _EPHEMERIDES_PER_S)
        if room or self._ephemerides_ns is None:
            self._ephemerides_ns = now_ns
        return b"".join(self._ephemeris(each, now_ns) for _, _, each in sorted(due)[:room])

    def _ephemeris(self, ephemeris: Ephemeris, now_ns: int) -> bytes:
        is_first = ephemeris.satellite not in self._sent
        self._sent[ephemeris.satellite] = ephemeris, now_ns
        try:
            return _joined(self._encoder.ephemeris(ephemeris, now_ns))
        except OverflowError as error:
            if is_first:
                name = satellite_name(ephemeris.satellite)
                log.warning("%s: its ephemeris does not fit RTCM 3: %s", name, error)
            return b""


def _joined(messages: list[Message]) -> bytes:
    return b"".join(message.data for message in messages)
