"""Configuration of Septentrio receivers by their command line, in the current settings only."""

import logging
import re
from contextlib import suppress
from typing import NamedTuple

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import CommandError
from phasecal.drivers.framing import Frame
from phasecal.drivers.transports.address import RECEIVER_PASSWORD_VARIABLE, OutputChoices

log = logging.getLogger(__name__)

# Characters that a password cannot hold as they are.
ESCAPES = {'"': "%%DQ", "'": "%%SQ", "$": "%%DL", "&": "%%AM", ",": "%%CM"}

_PORT = rb"(?:COM\d|USB\d|OTG\d|IP[1-9SR]\d|BT0\d)"
_PROMPT = re.compile(rb"(%s)>" % _PORT)
_REPLY = re.compile(rb"\$(?:R([:;!?])|E:) ?(.*?)%s>" % _PORT, re.DOTALL)
_STREAM = re.compile(r"SBFOutput, *(Stream\d+), *(\w+), *([\w+]+), *(\w+)")
_MEAS_EPOCH, _END_OF_MEAS = 4027, 5922
_OBSERVATIONS = "MeasEpoch+EndOfMeas"
_NAVIGATION = "GPSNav+GLONav+GALNav+BDSNav+QZSNav+GPSIon+ReceiverSetup"
_LOGIN_ADVICE = f"write the address as tcp://USER@HOST:PORT, and set {RECEIVER_PASSWORD_VARIABLE}"


class _SbfStream(NamedTuple):
    name: str
    port: str
    blocks: str
    interval: str


class SeptentrioControl(Control):
    make = "Septentrio"
    protocol = "sbf"
    usb_vendor = 0x152A
    advice_on_silence = "check its antenna, and what `getSBFOutput` and `getDataInOut` list"

    def probe(self) -> bytes:
        return b"SSSSSSSSSS\r"  # forces command mode, and brings a prompt that names our port

    def has_responded(self) -> bool:
        return super().has_responded() or _PROMPT.search(self.talk.text) is not None

    def sends_observations(self) -> bool:
        return bool(self.talk.find("sbf", _MEAS_EPOCH))

    def identify(self) -> None:
        prompt = self.talk.ask(self.probe(), lambda: _PROMPT.search(self.talk.text))
        if prompt is None:
            raise CommandError("with a prompt", refused=False)
        self.port, self.raw_output = prompt[1].decode(), "MeasEpoch"
        self.may_be_uart = self.port.startswith("COM")
        if self.address.user:
            self._log_in()
        if self.may_be_uart:
            self.uart_baud = self.host_baud
            with suppress(CommandError):
                if stated := re.search(r"baud(\d+)", self._command(f"getCOMSettings, {self.port}")):
                    self.uart_baud = int(stated[1])
        with suppress(CommandError):  # `configure` asks again, and reports
            self._command(f"exeSBFOnce, {self.port}, ReceiverSetup")

    def configure(self, choices: OutputChoices) -> None:
        streams = self._streams()
        # Observations have the first call on the free streams, but begin last.
        observations = self._stream_for(streams, _OBSERVATIONS, _interval(choices.rate_hz), "sec1")
        # A stream sends nothing on a port whose output types lack SBF.
        with self.optional("it may not send SBF on this port"):
            self._command(f"setDataInOut, {self.port}, , +SBF")
        with self.optional("ephemerides must come from the base or --nav"):
            self._command(f"exeSBFOnce, {self.port}, {_NAVIGATION}")
            self._set_output(self._stream_for(streams, _NAVIGATION, None, "OnChange"))
        self._set_output(observations)

    def set_rate(self, rate_hz: int) -> None:
        self._set_output(self._stream_for(self._streams(), _OBSERVATIONS, _interval(rate_hz), ""))

    def follows_rate(self, frame: Frame) -> bool:
        return frame.protocol == "sbf" and frame.kind in (_MEAS_EPOCH, _END_OF_MEAS)

    def _log_in(self) -> None:
        """It is tried once, because wrong attempts lock every user out for a while."""
        words = self.address.user, self.address.password
        if not all(word and word.isascii() and word.isprintable() for word in words):
            raise CommandError("a login without a plain user and password", True, _LOGIN_ADVICE)
        escaped = (word.translate(str.maketrans(ESCAPES)) for word in words)
        line = ", ".join(["login", *(f'"{word}"' if " " in word else word for word in escaped)])
        try:
            self._command(line)
        except CommandError as error:  # whose text holds the password
            what = f"the login of {self.address.user}"
            raise CommandError(what, error.refused, "check the user and the password") from None

    def _streams(self) -> list[_SbfStream]:
        return [_SbfStream(*row) for row in _STREAM.findall(self._command("getSBFOutput"))]

    def _stream_for(
        self, streams: list[_SbfStream], blocks: str, interval: str | None, usual_interval: str
    ) -> _SbfStream:
        """Choose a stream for these blocks, and return its new settings.

        One that has blocks may be the user's, even if it is off or goes nowhere just now. So it is
        added to only if it sends the first block here, and its other blocks keep their interval.
        """
        wanted = blocks.split("+")
        here = [each for each in streams if each.port == self.port and each.interval != "off"]
        here = [each for each in here if wanted[0] in each.blocks.split("+")]
        for stream in here:
            if interval in (None, stream.interval) or set(stream.blocks.split("+")) <= set(wanted):
                return stream._replace(blocks=f"+{blocks}", interval=interval or stream.interval)
        free = next((each for each in streams if each.blocks == "none"), None)
        if free is None:
            way_out = "free one with `setSBFOutput, StreamN, none, none, off`"
            raise CommandError(f"{wanted[0]}, having no free SBF stream", True, way_out)
        for stream in here:
            message = "%s: its %s is left as it is, and also sends %s here (%s)"
            log.warning(message, self.talk.name, stream.name, wanted[0], stream.interval)
        streams.remove(free)
        return _SbfStream(free.name, self.port, blocks, interval or usual_interval)

    def _set_output(self, stream: _SbfStream) -> None:
        self._command(", ".join(["setSBFOutput", *stream]))

    def _command(self, line: str) -> str:
        name = line.partition(",")[0].lower().encode()

        def reply() -> re.Match[bytes] | None:
            # An answer to the probes of other makes may still be on its way.
            replies = _REPLY.finditer(self.talk.text)
            return next((each for each in replies if _answers(each[2].lower(), name)), None)

        found = self.talk.ask(line.encode() + b"\r", reply)
        if found is None:
            refusals = [each for each in _REPLY.finditer(self.talk.text) if _is_refusal(each)]
            if not refusals:
                raise CommandError(f"`{line}`", refused=False)
            found = refusals[-1]
        text = found[2].decode("ascii", "replace")
        if _is_refusal(found):
            way_out = _LOGIN_ADVICE if "not authorized" in text.lower() else ""
            raise CommandError(f"`{line}` ({text.strip()[:120]!r})", True, way_out)
        return text


def _answers(reply: bytes, name: bytes) -> bool:
    return reply.startswith(name) or b"not authorized" in reply


def _is_refusal(reply: re.Match[bytes]) -> bool:
    return reply[1] in (b"?", None)


def _interval(rate_hz: int | None) -> str | None:
    return None if rate_hz is None else "sec1" if rate_hz == 1 else f"msec{1000 // rate_hz}"
