"""Configuration of Septentrio receivers by their command line, in the current settings only."""

import re
from typing import NamedTuple

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import CommandError
from phasecal.drivers.transports.address import OutputChoices

# Characters that a password cannot hold as they are.
ESCAPES = {'"': "%%DQ", "'": "%%SQ", "$": "%%DL", "&": "%%AM", ",": "%%CM"}

_PORT = rb"(?:COM\d|USB\d|OTG\d|IP[1-9SR]\d|BT0\d)"
_PROMPT = re.compile(rb"(%s)>" % _PORT)
_REPLY = re.compile(rb"\$R([:;?]) ?(.*?)%s>" % _PORT, re.DOTALL)
_STREAM = re.compile(r"SBFOutput, *(Stream\d+), *(\w+), *([\w+]+), *(\w+)")
_MEAS_EPOCH = 4027
_NAVIGATION = "GPSNav+GLONav+GALNav+BDSNav+QZSNav+GPSIon+ReceiverSetup"


class _Stream(NamedTuple):
    name: str
    port: str
    blocks: str
    interval: str


class SeptentrioControl(Control):
    make = "Septentrio"
    protocol = "sbf"
    usb_vendor = 0x152A

    _port = ""

    def probe(self) -> bytes:
        return b"SSSSSSSSSS\r"  # forces command mode, and brings a prompt that names our port

    def is_heard(self) -> bool:
        return super().is_heard() or _PROMPT.search(self.talk.text) is not None

    def hears_observations(self) -> bool:
        return bool(self.talk.find("sbf", _MEAS_EPOCH))

    def identify(self) -> None:
        prompt = self.talk.ask(self.probe(), lambda: _PROMPT.search(self.talk.text))
        if prompt is None:
            raise CommandError("with a prompt", refused=False)
        self._port = prompt[1].decode()
        with self.optional("its model stays unknown for now"):
            self._command(f"exeSBFOnce, {self._port}, ReceiverSetup")

    def configure(self, choices: OutputChoices) -> None:
        streams = [_Stream(*row) for row in _STREAM.findall(self._command("getSBFOutput"))]
        with self.optional("ephemerides must come from the base or --nav"):
            self._add_output(streams, _NAVIGATION, "OnChange")
            self._command(f"exeSBFOnce, {self._port}, {_NAVIGATION}")
        interval = None
        if choices.rate_hz is not None:
            interval = "sec1" if choices.rate_hz == 1 else f"msec{1000 // choices.rate_hz}"
        self._add_output(streams, "MeasEpoch+EndOfMeas", interval)

    def _add_output(self, streams: list[_Stream], blocks: str, interval: str | None) -> None:
        """Extend the stream that sends the first block here already, or else take a free one.

        The others may be the user's logging.
        """
        lead = blocks.partition("+")[0]
        in_use = [each for each in streams if "none" not in each and each.interval != "off"]
        ours = [each for each in in_use if each.port == self._port and lead in each.blocks]
        free = [each for each in streams if each not in in_use]
        if ours:
            stream, blocks, interval = ours[0], f"+{blocks}", interval or ours[0].interval
        elif free:
            stream, interval = free[0], interval or "sec1"
            streams.remove(stream)
        else:
            raise CommandError(f"{lead}, having no free SBF stream", refused=True)
        self._command(f"setSBFOutput, {stream.name}, {self._port}, {blocks}, {interval}")

    def _command(self, line: str) -> str:
        name = line.partition(",")[0].encode()

        def reply() -> re.Match[bytes] | None:
            # An answer to the probes of other makes may still be on its way.
            replies = _REPLY.finditer(self.talk.text)
            return next((each for each in replies if each[2].startswith(name)), None)

        found = self.talk.ask(line.encode() + b"\r", reply)
        if found is None:
            refusal = [each for each in _REPLY.finditer(self.talk.text) if each[1] == b"?"]
            if not refusal:
                raise CommandError(f"`{line}`", refused=False)
            found = refusal[-1]
        text = found[2].decode("ascii", "replace")
        if found[1] == b"?":
            raise CommandError(f"`{line}` ({text.strip()[:120]!r})", refused=True)
        return text
