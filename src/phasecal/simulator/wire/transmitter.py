"""When each message is sent."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress

from phasecal.drivers.encoding.encoder import Encoder, Message
from phasecal.drivers.encoding.rtcm import RtcmEncoder
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.signals import GPS, satellite_name, system_of
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.stream_options import StreamOptions, WireFormat
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.sbf import SbfEncoder, external_event
from phasecal.simulator.wire.trimble import TrimbleEncoder
from phasecal.simulator.wire.ubx import time_mark, ubx_encoder

logger = logging.getLogger(__name__)

_ENCODERS: dict[WireFormat, Callable[[StreamOptions], Encoder]] = {
    "ubx": lambda options: ubx_encoder(options.generation),
    "sbf": lambda _: SbfEncoder(),
    "trimble": lambda _: TrimbleEncoder(),
    "rtcm3": lambda options: RtcmEncoder(options.msm),
}
_EVENTS: dict[WireFormat, Callable[[int, int], Message]] = {"ubx": time_mark, "sbf": external_event}
_EVENT_MEMORY_S = 60.0
_STATION_PERIOD_S = 10.0
_NAVIGATION_PERIOD_S = 30.0


class Transmitter:
    """Sends station and navigation data when they change, and again for those who join late."""

    def __init__(self, format: WireFormat, options: StreamOptions) -> None:
        self._format, self._options = format, options
        self._encoder = _ENCODERS[format](options)
        self._sent: dict[int | str, tuple[object, float]] = {}  # what was sent last, and when
        self._events_until_s = -math.inf
        self._unfit: set[int] = set()
        self._standing: tuple[Moment | None, list[Message]] = (None, [])

    def restart(self) -> None:
        """Send everything with the next epoch."""
        self._sent.clear()

    def messages(self, moment: Moment, observing: bool = True) -> list[Message]:
        """Without `observing`, return only what is not sent each epoch."""
        unscheduled = self._due_messages(moment, self._sent) + self._events(moment)
        if not observing:
            return unscheduled
        observations = self._encoder.observations(moment.epoch, moment.lock_s)
        return self._encoder.clock(moment.epoch.time_ns) + unscheduled + observations

    def _events(self, moment: Moment) -> list[Message]:
        """Return the event marks since the last call. Those long past were sent to nobody."""
        since_s = max(self._events_until_s, moment.elapsed_s - _EVENT_MEMORY_S)
        self._events_until_s = now_s = moment.elapsed_s
        write, first_ns = _EVENTS.get(self._format), round(moment.epoch.time_ns, -7)
        first_ns -= round(now_s * SECOND_NS)
        return [
            write(first_ns + round(at_s * SECOND_NS), count)
            for count, at_s in enumerate(sorted(self._options.events_s), start=1)
            if write and since_s < at_s <= now_s
        ]

    def standing_messages(self, moment: Moment) -> list[Message]:
        """Return all station and navigation data, from which a poll is answered."""
        if self._standing[0] is not moment:
            self._standing = moment, self._due_messages(moment, {})
        return self._standing[1]

    def _due_messages(
        self, moment: Moment, sent: dict[int | str, tuple[object, float]]
    ) -> list[Message]:
        def due(subject: int | str, record: object, period_s: float) -> bool:
            last, last_s = sent.get(subject, (None, 0.0))
            if record is last and moment.elapsed_s - last_s < period_s:
                return False
            sent[subject] = record, moment.elapsed_s
            return True

        messages, time_ns = [], moment.epoch.time_ns
        if due("station", moment.station, _STATION_PERIOD_S):
            messages += self._encoder.station(moment.station, time_ns)
        if moment.elapsed_s < self._options.navigation_from_s:
            return messages
        period_s = _NAVIGATION_PERIOD_S if self._encoder.repeats_navigation else math.inf
        for satellite, ephemeris in moment.ephemerides.items():
            if due(satellite, ephemeris, period_s):
                messages += self._ephemeris(ephemeris, time_ns)
        sender = next((each for each in moment.ephemerides if system_of(each) == GPS), None)
        if moment.klobuchar and sender and due("ionosphere", moment.klobuchar, period_s):
            with suppress(OverflowError):  # no satellite could have sent such coefficients
                messages += self._encoder.ionosphere(moment.klobuchar, sender, time_ns)
        return messages

    def _ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]:
        try:
            return self._encoder.ephemeris(ephemeris, time_ns)
        except OverflowError as error:
            if ephemeris.satellite not in self._unfit:
                self._unfit.add(ephemeris.satellite)
                name = satellite_name(ephemeris.satellite)
                logger.warning("%s: no ephemeris is sent in %s: %s", name, self._format, error)
            return []
