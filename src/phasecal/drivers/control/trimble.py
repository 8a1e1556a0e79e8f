"""Configuration of Trimble receivers by application files, which are applied but not stored."""

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import CommandError
from phasecal.drivers.framing import Frame
from phasecal.drivers.transports.address import OutputChoices
from phasecal.drivers.trimble.packets import packet

_GETSERIAL, _RETSERIAL = 0x06, 0x07
_GETSVDATA, _RETSVDATA = 0x54, 0x55
_RAWDATA, _APPFILE = 0x57, 0x64
_ACK, _NAK = b"\x06", b"\x15"

# Page 0 of 0; file version 3, for any device, applied now, other settings left alone.
_FILE_HEAD = bytes([0, 0, 3, 0, 1, 0])
_OUTPUT_RECORD, _RAW_OUTPUT, _GSOF_OUTPUT = 0x07, 0x04, 0x0A
_RT27_FLAGS = (0x07, 0x01)
_GSOF_TIME = 16
_RATE_CODES = {1: 3, 2: 11, 5: 2, 10: 1, 20: 13}

# The subtypes of GETSVDATA: ionosphere, GPS, GLONASS, Galileo, BeiDou and QZSS.
_POLLED = {
    3: range(1),
    1: range(1, 33),
    9: range(1, 25),
    11: range(1, 37),
    21: range(1, 64),
    14: range(193, 203),
}


class TrimbleControl(Control):
    make = "Trimble"
    protocol = "trimble"
    upkeep_interval_s = 60.0
    # Trying each port in turn would change what the others send, so the user is asked.
    advice_on_silence = (
        "add ?port=N to the address, with the number of the port that this connection is on. "
        "Over USB or Ethernet that is not 1"
    )

    _transmissions = 0

    def probe(self) -> bytes:
        return packet(_GETSERIAL)

    def sends_observations(self) -> bool:
        return self._reply(_RAWDATA) is not None

    def identify(self) -> None:
        self.port, self.raw_output = str(self.address.output.port), "RT27"
        if self.talk.ask(self.probe(), lambda: self._reply(_RETSERIAL)) is None:
            raise CommandError("a request for its serial number (GETSERIAL)", refused=False)

    def configure(self, choices: OutputChoices) -> None:
        port = choices.port - 1
        with self.optional("the week must come from RT27 or an ephemeris"):
            self._set_output("the time (GSOF)", _GSOF_OUTPUT, port, _RATE_CODES[1], _GSOF_TIME, 0)
        self.upkeep()
        self.set_rate(choices.rate_hz or 1)

    def set_rate(self, rate_hz: int) -> None:
        port, rate = self.address.output.port - 1, _RATE_CODES[rate_hz]
        self._set_output("raw observations (RT27)", _RAW_OUTPUT, port, rate, *_RT27_FLAGS)

    def follows_rate(self, frame: Frame) -> bool:
        return (frame.protocol, frame.kind) == ("trimble", _RAWDATA)

    def upkeep(self) -> None:
        """Poll every ephemeris. The receiver refuses those of satellites that it does not know."""
        with self.optional("ephemerides must come from the base or --nav"):
            for subtype, numbers in _POLLED.items():
                for number in numbers:
                    self._poll(subtype, number)

    def _poll(self, subtype: int, number: int) -> None:
        def is_answered() -> bool | None:
            refused = _NAK in self.talk.between_frames
            return True if refused or self._reply(_RETSVDATA) else None

        if not self.talk.ask(packet(_GETSVDATA, bytes([subtype, number, 0])), is_answered):
            raise CommandError("a request for an ephemeris (GETSVDATA)", refused=False)

    def _set_output(self, what: str, message: int, port: int, rate: int, *extra: int) -> None:
        def verdict() -> bool | None:
            loose = self.talk.between_frames
            return _NAK not in loose if _ACK in loose or _NAK in loose else None

        body = bytes([message, port, rate, 0, *extra])
        file = bytes([self._transmissions, *_FILE_HEAD, _OUTPUT_RECORD, len(body), *body])
        self._transmissions += 1
        accepted = self.talk.ask(packet(_APPFILE, file), verdict)
        if not accepted:
            raise CommandError(f"the request for {what}", refused=accepted is not None)

    def _reply(self, kind: int) -> bytes | None:
        return next(iter(self.talk.find("trimble", kind)), None)
