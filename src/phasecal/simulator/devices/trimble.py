"""A Trimble receiver's binary command interface."""

from phasecal.drivers.encoding.encoder import Message
from phasecal.drivers.trimble.packets import packet
from phasecal.simulator.devices.device import Device
from phasecal.simulator.wire.reports.gsof import RECORDS, gsof_messages
from phasecal.simulator.wire.reports.nmea import SENTENCES, nmea_messages
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.trimble import serial_packet

_STX, _ENQ = 0x02, 0x05
_ACK, _NAK = b"\x06", b"\x15"
_GETSERIAL, _GETSVDATA, _APPFILE = 0x06, 0x54, 0x64
_SERIAL_PORT_RECORD, _OUTPUT_RECORD = 0x02, 0x07
_RAW, _GSOF, _ALL_OFF = 0x04, 0x0A, 0xFF
_SENTENCES = {6: "GGA", 8: "ZDA", 12: "VTG", 13: "GST", 18: "GSV", 38: "GSA", 40: "RMC", 44: "GLL"}
_APPLY_NOW, _FACTORY_SETTINGS, _FIRST_RECORD = 5, 6, 7  # places in an application file
_PERIODS_MS = {
    0: 0, 1: 100, 2: 200, 3: 1000, 4: 2000, 5: 5000, 6: 10_000, 7: 30_000, 8: 60_000, 11: 500,
    12: 15_000, 13: 50,
}  # fmt: skip
_BAUD_RATES = {7: 115_200, 11: 230_400}  # the codes that ArduPilot's driver uses


class Trimble(Device):
    """Takes application files of one page. Unless configured beforehand, it sends an ephemeris
    only when polled for it."""

    format = "trimble"
    port_names = "[1-9][0-9]?"
    observation_messages = frozenset({"RT17", "RT27"})
    epoch_companions = frozenset({"GSOF 16"})
    navigation_messages = frozenset({"RETSVDATA"})
    position_messages = frozenset({*RECORDS, *SENTENCES})
    saved_messages = frozenset({"RT27", "GSOF 16", "RETSVDATA", "RETSERIAL"})

    _transmissions = 0

    def _default_port(self) -> str:
        return "1"

    def _position_messages(self, report: PositionReport, due: set[str]) -> list[Message]:
        self._transmissions += 1
        return gsof_messages(report, due, self._transmissions) + nmea_messages(report, due)

    def _command_size(self, data: bytes, start: int) -> int | None:
        if data[start] == _ENQ:
            return 1
        if not bytes((_STX, 0)).startswith(data[start : start + 2]):  # a command's status is 0
            return 0
        if len(data) < start + 4 or len(data) < start + (size := data[start + 3] + 6):
            return None
        return size if data[start + size - 1] == 0x03 else 0

    def _refuses(self, reply: bytes) -> bool:
        return reply == _NAK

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
        records = _records(file)
        outputs = [body for kind, body in records or () if kind == _OUTPUT_RECORD]
        if records is None or not all(map(self._supports, outputs)):
            return False
        if not file[_APPLY_NOW]:
            return True
        if file[_FACTORY_SETTINGS]:
            self.periods_ms.clear()
        # What is set for another port is acknowledged all the same.
        own_port = int(self.port) - 1
        for message, port, rate, _, *extra in outputs:
            if port == own_port:
                self._set_output(message, _PERIODS_MS[rate], extra)
        for kind, body in records:
            if kind == _SERIAL_PORT_RECORD and self.uart and body[1:] and body[0] == own_port:
                self.uart.baud = _BAUD_RATES.get(body[1], self.uart.baud)
        return True

    def _set_output(self, message: int, period_ms: int, extra: list[int]) -> None:
        name = f"GSOF {extra[0]}" if message == _GSOF else _SENTENCES.get(message)
        replaced = set(self.periods_ms) if message == _ALL_OFF else {name}
        if message == _RAW:
            name, replaced = "RT27" if extra[1:2] == [1] else "RT17", {*self.observation_messages}
        self.periods_ms = {n: ms for n, ms in self.periods_ms.items() if n not in replaced}
        if name and period_ms:
            self.periods_ms[name] = period_ms

    def _supports(self, output: bytes) -> bool:
        if len(output) < (5 if output[:1] == bytes([_GSOF]) else 4) or output[2] not in _PERIODS_MS:
            return False
        return self.options.raw_output or output[0] != _RAW


def _records(file: bytes) -> list[tuple[int, bytes]] | None:
    """Return the type and body of a file's records, or None if it is malformed."""
    if len(file) < _FIRST_RECORD or file[1:3] != b"\0\0":
        return None
    records, rest = [], file[_FIRST_RECORD:]
    while rest:
        if len(rest) < 2 or len(rest) < 2 + rest[1]:
            return None
        records.append((rest[0], rest[2 : 2 + rest[1]]))
        rest = rest[2 + rest[1] :]
    return records
