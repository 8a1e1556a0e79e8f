"""What all virtual receivers share: they send only the messages that were turned on."""

import re
from collections import deque
from typing import ClassVar

from phasecal.drivers import decoder
from phasecal.drivers.decoding.checksums import crc24q
from phasecal.drivers.encoding.encoder import Message
from phasecal.drivers.encoding.rtcm_station import STATION_MESSAGE
from phasecal.errors import InputError
from phasecal.gnss.records import Station
from phasecal.simulator.devices.navigator import Navigator
from phasecal.simulator.devices.uart import Uart
from phasecal.simulator.stream_options import StreamOptions, WireFormat
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.reports.nmea import SENTENCES, nmea_messages
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.transmitter import Transmitter

EVERY_EPOCH = 0  # as a period
_RTCM_PREAMBLE = 0xD3


class Device:
    """A receiver seen from its port. This plain one sends RTCM 3 and takes no commands."""

    format: ClassVar[WireFormat] = "rtcm3"
    port_names: ClassVar[str] = ""  # a pattern
    observation_messages: ClassVar[frozenset[str]] = frozenset({"MSM"})
    epoch_companions: ClassVar[frozenset[str]] = frozenset()  # that come with each epoch
    navigation_messages: ClassVar[frozenset[str]] = frozenset({"ephemeris"})
    position_messages: ClassVar[frozenset[str]] = frozenset(SENTENCES)
    saved_messages: ClassVar[frozenset[str]] = frozenset({"MSM", "ephemeris"})

    def __init__(self, options: StreamOptions, navigator: Navigator | None = None) -> None:
        self.options, self.navigator = options, navigator
        self.port = options.port.upper() or self._default_port()
        if self.port_names and not re.fullmatch(self.port_names, self.port):
            raise InputError(
                f"stream.port: a {self.format} receiver has no port {options.port!r}; "
                f"{self._default_port()} is one"
            )
        self.transmitter = Transmitter(self.format, options)
        self.moment: Moment | None = None  # the latest, from which polls are answered
        self.commands: deque[bytes] = deque(maxlen=1000)  # the latest that it understood
        self.command_count = 0
        self.power_on()

    def power_on(self) -> None:
        """Forget all that commands have set, and the corrections."""
        self.periods_ms: dict[str, int] = {}  # of the messages that this port sends
        self.takes_rtcm = True
        self.uart = Uart(self.options.baud) if self.options.baud else None
        self._input = b""
        if self.navigator:
            self.navigator.restart()
        self._load_settings()
        for command in self.options.saved_commands:
            self._load_command(command)

    @property
    def streaming(self) -> bool:
        """Whether it sends something each epoch."""
        replaying = self.moment is not None and self.moment.recorded is not None
        periodic = self.observation_messages | self.position_messages
        return replaying or not periodic.isdisjoint(self.periods_ms)

    @property
    def station(self) -> Station:
        return self.moment.station if self.moment else Station()

    def observe(self, moment: Moment) -> None:
        self.moment = moment
        if self.navigator:
            self.navigator.observe(moment)

    def warm_up(self) -> None:
        """Compile or load its kernels now, since a command must not wait for them later."""
        if self.format != "rtcm3" and self.navigator:
            self.navigator.report()
        if not self.position_messages.isdisjoint(self.periods_ms):
            decoder.warm_up()

    def report(self) -> PositionReport | None:
        """Return the position that it reports now."""
        return self.navigator.report() if self.navigator else None

    def answer(self, data: bytes) -> bytes:
        """Take commands and RTCM from the host, cut anywhere, and return the replies."""
        data, start, replies = self._input + data, 0, b""
        while start < len(data):
            is_rtcm = data[start] == _RTCM_PREAMBLE
            size = _rtcm_size(data, start) if is_rtcm else self._command_size(data, start)
            if size is None:
                break
            piece, start = data[start : start + size], start + max(size, 1)
            if piece and not is_rtcm:
                replies += self._take_command(piece)
            elif piece and self.takes_rtcm and self.navigator:
                self.navigator.take_correction(piece)
        self._input = data[start:]
        return replies

    def answer_after_pause(self) -> bytes:
        """Give up a binary frame whose end has not come, and answer the commands behind it."""
        replies = b""
        while self._input and not self._is_typed(self._input):
            self._input = self._input[1:]
            replies += self.answer(b"")
        return replies

    def hang_up(self) -> None:
        """Forget what belongs to the connection that has ended."""
        self._input = b""

    def output(self, moment: Moment) -> bytes:
        if moment.recorded is not None:
            return moment.recorded
        now_ms = round(moment.elapsed_s * 1000)
        due = {name for name, ms in self.periods_ms.items() if not (ms and now_ms % ms)}
        messages = self._raw_messages(moment, due) if due - self.position_messages else []
        if due & self.position_messages and (report := self.report()):
            messages += self._position_messages(report, due)
        if self.uart is None:
            return b"".join(message.data for message in messages)
        prompt = [data for name, data in messages if name not in self.navigation_messages]
        deferrable = [data for name, data in messages if name in self.navigation_messages]
        return self.uart.carry(prompt, deferrable, moment.elapsed_s)

    def _raw_messages(self, moment: Moment, due: set[str]) -> list[Message]:
        periodic = self.observation_messages | self.epoch_companions
        # The others come when their content is new, and the transmitter offers that only once.
        wanted = due | self.periods_ms.keys() - periodic
        if self._declares_station():
            wanted.add(STATION_MESSAGE)
        messages = self.transmitter.messages(moment, observing=bool(due & periodic))
        return [message for message in messages if message.name in wanted]

    def _take_command(self, command: bytes) -> bytes:
        self.commands.append(command.rstrip(b"\r\n") if self._is_typed(command) else command)
        self.command_count += 1
        before = set(self.periods_ms)
        reply = self._obey(command)
        if self.periods_ms.keys() - before - self.position_messages:
            self.transmitter.restart()
        return reply

    def _load_command(self, command: str) -> None:
        try:
            data = command.encode() + b"\r" if self.format == "sbf" else bytes.fromhex(command)
        except ValueError:
            data = b""
        if not data or self._command_size(data, 0) != len(data) or self._refuses(self._obey(data)):
            raise InputError(
                f"stream.saved_commands: a {self.format} receiver does not take {command!r}; "
                "write Septentrio's as text and the others in hexadecimal"
            )

    # Each make fills in the rest.

    def _default_port(self) -> str:
        return ""

    def _load_settings(self) -> None:
        if self.options.configured or self.format == "rtcm3":
            self.periods_ms = dict.fromkeys(self.saved_messages, EVERY_EPOCH)

    def _declares_station(self) -> bool:
        """Whether the scenario's station goes out in RTCM between the make's own messages."""
        return not self.observation_messages.isdisjoint(self.periods_ms)

    def _position_messages(self, report: PositionReport, due: set[str]) -> list[Message]:
        return nmea_messages(report, due)

    def _command_size(self, data: bytes, start: int) -> int | None:
        """Return the size of the command that starts here: 0 for none, None if it may yet come."""
        return 0

    def _is_typed(self, data: bytes) -> bool:
        return False

    def _obey(self, command: bytes) -> bytes:
        return b""

    def _refuses(self, reply: bytes) -> bool:
        return False


def _rtcm_size(data: bytes, start: int) -> int | None:
    if data[start + 1 : start + 2] > b"\x03":
        return 0
    size = 6 + int.from_bytes(data[start + 1 : start + 3])
    if len(data) < start + size:
        return None
    return size if crc24q(data[start : start + size]) == 0 else 0
