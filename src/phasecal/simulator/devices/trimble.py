"""A Trimble receiver's binary command interface, on its first port."""

from phasecal.drivers.trimble.packets import packet
from phasecal.simulator.devices.device import Device
from phasecal.simulator.wire.trimble import serial_packet

_STX, _ENQ = 0x02, 0x05
_ACK, _NAK = b"\x06", b"\x15"
_GETSERIAL, _GETSVDATA, _APPFILE = 0x06, 0x54, 0x64
_THIS_PORT = 0
_OUTPUT_RECORD = 0x07
_RAW, _GSOF, _ALL_OFF = 0x04, 0x0A, 0xFF
_APPLY_NOW, _FACTORY_SETTINGS, _FIRST_RECORD = 5, 6, 7  # places in an application file
_PERIODS_MS = {
    0: 0, 1: 100, 2: 200, 3: 1000, 4: 2000, 5: 5000, 6: 10_000, 7: 30_000, 8: 60_000, 11: 500,
    12: 15_000, 13: 50,
}  # fmt: skip


class Trimble(Device):
    """Takes application files of one page. Unless configured beforehand, it sends an ephemeris
    only when polled for it."""

    format = "trimble"
    observation_messages = frozenset({"RT17", "RT27"})
    saved_messages = frozenset({"RT27", "GSOF 16", "RETSVDATA", "RETSERIAL"})

    def _next_command(self) -> bytes | None:
        while data := self._input:
            if data[0] == _ENQ:
                self._input = data[1:]
                return data[:1]
            if data[0] == _STX and data[1:2] in (b"", b"\0"):  # the status of a command is 0
                if len(data) < 4 or len(data) < data[3] + 6:
                    return None
                if data[data[3] + 5] == 0x03:
                    self._input = data[data[3] + 6 :]
                    return data[: data[3] + 6]
            self._input = data[1:]
        return None

    def _obey(self, command: bytes) -> bytes:
        if command[0] == _ENQ:
            return _ACK
        kind, data = command[2], command[4:-2]
        if command != packet(kind, data):
            return _NAK
        if kind == _GETSERIAL:
            return serial_packet(self.station)
        if kind == _GETSVDATA and len(data) == 3:
            return self._satellite_data(data[0], data[1])
        return _ACK if kind == _APPFILE and self._apply(data) else _NAK

    def _satellite_data(self, subtype: int, number: int) -> bytes:
        known = self.transmitter.standing_messages(self.moment) if self.moment else []
        for name, data in known:
            # The ionosphere, subtype 3, belongs to no satellite.
            if name == "RETSVDATA" and data[4] == subtype and (subtype == 3 or data[5] == number):
                return data
        return _NAK

    def _apply(self, file: bytes) -> bool:
        outputs = _output_records(file)
        if outputs is None or not all(map(self._supports, outputs)):
            return False
        if not file[_APPLY_NOW]:
            return True
        if file[_FACTORY_SETTINGS]:
            self.enabled.clear()
        for message, port, rate, _, *extra in outputs:
            if port != _THIS_PORT:
                continue
            if message == _ALL_OFF:
                self.enabled.clear()
            elif message == _GSOF:
                (self.enabled.add if rate else self.enabled.discard)(f"GSOF {extra[0]}")
            elif message == _RAW:
                self.enabled -= self.observation_messages
                self.enabled |= {"RT27" if extra[1:2] == [1] else "RT17"} if rate else set()
                self.period_ms = _PERIODS_MS[rate]
        return True

    def _supports(self, output: bytes) -> bool:
        if len(output) < (5 if output[:1] == bytes([_GSOF]) else 4) or output[2] not in _PERIODS_MS:
            return False
        return self.options.raw_output or output[0] != _RAW


def _output_records(file: bytes) -> list[bytes] | None:
    """Return the bodies of a file's output records, or None if it is malformed."""
    if len(file) < _FIRST_RECORD or file[1:3] != b"\0\0":
        return None
    outputs, rest = [], file[_FIRST_RECORD:]
    while rest:
        if len(rest) < 2 or len(rest) < 2 + rest[1]:
            return None
        if rest[0] == _OUTPUT_RECORD:
            outputs.append(rest[2 : 2 + rest[1]])
        rest = rest[2 + rest[1] :]
    return outputs
