"""What all virtual receivers share: they send only the messages that were turned on."""

from collections import deque
from typing import ClassVar

from phasecal.drivers.encoding.rtcm_station import STATION_MESSAGE
from phasecal.gnss.records import Station
from phasecal.simulator.stream_options import StreamOptions, WireFormat
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.transmitter import Transmitter


class Device:
    """A receiver seen from its port. This plain one sends RTCM 3 and takes no commands."""

    format: ClassVar[WireFormat] = "rtcm3"
    observation_messages: ClassVar[frozenset[str]] = frozenset({"MSM"})
    saved_messages: ClassVar[frozenset[str]] = frozenset({"MSM", "ephemeris"})

    def __init__(self, options: StreamOptions) -> None:
        self.options = options
        self.transmitter = Transmitter(self.format, options)
        self.moment: Moment | None = None  # the latest, from which polls are answered
        self.commands: deque[bytes] = deque(maxlen=1000)  # the latest that it understood
        self.power_on()

    def power_on(self) -> None:
        """Forget all that commands have set."""
        sends = self.options.configured or self.format == "rtcm3"
        self.enabled = set(self.saved_messages if sends else ())
        self.period_ms: int | None = None  # None is every epoch of the scenario
        self._input = b""

    @property
    def streaming(self) -> bool:
        replaying = self.moment is not None and self.moment.recorded is not None
        return replaying or not self.enabled.isdisjoint(self.observation_messages)

    @property
    def station(self) -> Station:
        return self.moment.station if self.moment else Station()

    def answer(self, data: bytes) -> bytes:
        """Take bytes from the host, cut anywhere, and return the replies."""
        self._input += data
        replies = b""
        while (command := self._next_command()) is not None:
            self.commands.append(command)
            before = set(self.enabled)
            replies += self._obey(command)
            if self.enabled - before:
                self.transmitter.restart()
        return replies

    def output(self, moment: Moment) -> bytes:
        if moment.recorded is not None:
            return moment.recorded
        if self.period_ms and round(moment.elapsed_s * 1000) % self.period_ms:
            return b""
        wanted = self.enabled | {STATION_MESSAGE}
        return b"".join(m.data for m in self.transmitter.messages(moment) if m.name in wanted)

    def _next_command(self) -> bytes | None:
        """Remove the first whole command from the input, and whatever came before it."""
        self._input = b""
        return None

    def _obey(self, command: bytes) -> bytes:
        return b""
