"""A u-blox receiver. Whatever the command, its settings are held as the keys of CFG-VALSET."""

import struct
from dataclasses import replace
from functools import cache

from phasecal.drivers.encoding.encoder import Message
from phasecal.simulator.devices.device import EVERY_EPOCH, Device
from phasecal.simulator.devices.ublox_base import (
    FIXED,
    RTCM_NUMBERS,
    RtcmOutput,
    TimeMode,
    tmode3_values,
)
from phasecal.simulator.stream_options import BAUD_RATES
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.reports.nmea import SENTENCES, nmea_messages
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.reports.ubx import LAYOUTS, nav_messages
from phasecal.simulator.wire.ubx import MESSAGE_IDS, SYNC, chip_id_message, frame, version_message

_PORTS = ("I2C", "UART1", "UART2", "USB", "SPI")
_MAX_PAYLOAD_BYTES = 1024
_CFG = 0x06
_PRT, _MSG, _RATE, _TMODE3, _VALSET, _VALGET = 0x00, 0x01, 0x08, 0x71, 0x8A, 0x8B
# RST is never acknowledged. The others (ANT, NAV5, CFG, NAVX5, GNSS...) change nothing simulated.
_RST = 0x04
_WITHOUT_EFFECT = (0x02, 0x09, 0x13, 0x16, 0x17, 0x23, 0x24, 0x31, 0x3E, 0x70)
_ACK, _NAK, _MON_COMMS, _SEC_UNIQID = b"\x05\x01", b"\x05\x00", b"\x0a\x36", b"\x27\x03"
_RAM_LAYER = 1
_X20 = 20
_MIN_PERIOD_MS = {6: 200, 8: 50, 9: 25, _X20: 40}
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8}  # by bits 28 to 30 of a key
_PERIOD_KEY, _CYCLES_KEY = "CFG_RATE_MEAS", "CFG_RATE_NAV"
_PROTOCOL_BITS = {"UBX": 1, "NMEA": 2, "RTCM3X": 32}  # in the masks of CFG-PRT
_PORT_SETTINGS = struct.Struct("<B3x2I2H4x")
_EIGHT_N_ONE, _FACTORY_BAUD = 0x08C0, 38_400
_FACTORY_SENTENCES = ("GGA", "GLL", "GSA", "GSV", "RMC", "VTG")

_NMEA_IDS = {"GGA": 0, "GLL": 1, "GSA": 2, "GSV": 3, "RMC": 4, "VTG": 5, "GST": 7, "ZDA": 8}
_RTCM_IDS = {f"RTCM {number}": bytes((0xF5, number - 1000)) for number in RTCM_NUMBERS}
_IDENTITIES = (
    MESSAGE_IDS
    | {name: layout.identity for name, layout in LAYOUTS.items()}
    | {"NAV-SVIN": b"\x01\x3b"}
    | {name: bytes((0xF0, number)) for name, number in _NMEA_IDS.items()}
    | _RTCM_IDS
)
_NAMES = {identity: name for name, identity in _IDENTITIES.items()}
_OLD_RAW, _NEW_RAW = {"RXM-RAW", "RXM-SFRB"}, {"RXM-RAWX", "RXM-SFRBX"}


class Ublox(Device):
    """Generations 6 and 8 know only the older commands, and 9 also the keys of CFG-VALSET.

    Generation 20, the X20, knows only the keys.
    """

    format = "ubx"
    port_names = "USB|UART1|UART2"
    observation_messages = frozenset({"RXM-RAWX", "RXM-RAW"})
    epoch_companions = frozenset({"NAV-TIMEGPS"})
    navigation_messages = frozenset({"RXM-SFRBX", "RXM-SFRB"})
    position_messages = frozenset({*LAYOUTS, "NAV-SVIN", *SENTENCES, *_RTCM_IDS})
    saved_messages = frozenset(MESSAGE_IDS)

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        if self._time_mode.is_surveying and (report := super().report()):
            self._time_mode.survey(report)

    def report(self) -> PositionReport | None:
        report, xyz_m = super().report(), self._time_mode.xyz_m
        if report is None or xyz_m is None or not report.has_fix:
            return report
        at_rest = replace(report, xyz_m=xyz_m, velocity_enu_mps=(0.0, 0.0, 0.0), reference=None)
        return replace(at_rest, status="single", is_stationed=True)

    def _default_port(self) -> str:
        return "UART1" if self.options.baud else "USB"

    def _load_settings(self) -> None:
        options = self.options
        self._values = {f"CFG_{port}_BAUDRATE": _FACTORY_BAUD for port in ("UART1", "UART2")}
        self._values |= {key: 1 for port in _PORTS for key in _protocol_keys(port, "IN", "OUT")}
        if options.baud:
            self._values[f"CFG_{self.port}_BAUDRATE"] = options.baud
        names = [*_FACTORY_SENTENCES] if options.factory_settings else []
        names += self.saved_messages if options.configured else ()
        self._values |= {_output_key(name, self.port): 1 for name in names}
        if options.factory_settings:
            self._values[_PERIOD_KEY] = 1000
        self._time_mode, self._rtcm = TimeMode({}), RtcmOutput()
        self._apply()

    def _apply(self) -> None:
        values, port = self._values, self.port
        period_ms = values.get(_PERIOD_KEY, EVERY_EPOCH) * values.get(_CYCLES_KEY, 1)
        self.periods_ms = {}
        for name in _IDENTITIES:
            protocol = "NMEA" if name in _NMEA_IDS else "RTCM3X" if name in _RTCM_IDS else "UBX"
            cycles = values.get(_output_key(name, port), 0)
            if cycles and values[f"CFG_{port}OUTPROT_{protocol}"]:
                self.periods_ms[name] = period_ms if cycles == 1 else cycles * (period_ms or 1000)
        if self.uart and port != "USB":
            self.uart.baud = values[f"CFG_{port}_BAUDRATE"]
        if (time_mode := TimeMode(values)).settings != self._time_mode.settings:
            self._time_mode = time_mode
        is_rover = self.options.generation >= 8 and self._time_mode.mode != FIXED
        self.takes_rtcm = is_rover and bool(values[f"CFG_{port}INPROT_RTCM3X"])

    def _declares_station(self) -> bool:
        return super()._declares_station() and not self._time_mode.mode

    def _position_messages(self, report: PositionReport, due: set[str]) -> list[Message]:
        messages = []
        if self.moment and not due.isdisjoint(_RTCM_IDS):
            station_id = self._values.get("CFG_RTCM_DF003_OUT", 0)
            messages += self._rtcm.messages(self.moment, due, self._time_mode.xyz_m, station_id)
        if "NAV-SVIN" in due:
            status = self._time_mode.survey_status(report.time_ns)
            messages.append(Message("NAV-SVIN", frame(_IDENTITIES["NAV-SVIN"], status)))
        messages += nav_messages(report, due, self.options.generation)
        return messages + nmea_messages(report, due)

    def _command_size(self, data: bytes, start: int) -> int | None:
        if not SYNC.startswith(data[start : start + 2]):
            return 0
        length = int.from_bytes(data[start + 4 : start + 6], "little")
        if length > _MAX_PAYLOAD_BYTES:
            return 0
        if len(data) < start + length + 8:
            return None
        command = frame(data[start + 2 : start + 4], data[start + 6 : start + 6 + length])
        return len(command) if data.startswith(command, start) else 0

    def _refuses(self, reply: bytes) -> bool:
        return reply.startswith(SYNC + _NAK)

    def _obey(self, command: bytes) -> bytes:
        if not self._values[f"CFG_{self.port}INPROT_UBX"]:
            return b""
        reply = self._reply(command[2:4], command[6:-2])
        return reply if self._values[f"CFG_{self.port}OUTPROT_UBX"] else b""

    def _reply(self, identity: bytes, payload: bytes) -> bytes:
        if identity[0] != _CFG:
            return b"" if payload else self._polled(identity)
        if identity[1] == _RST:
            return b""
        reply = self._configure(identity[1], payload)
        if reply is None:
            return frame(_NAK, identity)
        return (frame(identity, reply) if reply else b"") + frame(_ACK, identity)

    def _polled(self, identity: bytes) -> bytes:
        name, generation = _NAMES.get(identity, ""), self.options.generation
        if name == "MON-VER":
            return version_message(self.station, generation)
        if identity == _SEC_UNIQID and generation >= 8:
            is_replay = self.moment is not None and self.moment.recorded is not None
            return b"" if is_replay else chip_id_message(self.station)
        if identity == _MON_COMMS and generation >= 9:
            # The port that answers is stated from protocol 27.50 on.
            number = _PORTS.index(self.port)
            stated = (number + 1) << 2 if generation == _X20 else 0
            return frame(identity, struct.pack("<x2Bx4BH38x", 1, stated, 0, 1, 5, 255, number << 8))
        if name.startswith("NAV") and (report := self.report()):
            return b"".join(each.data for each in self._position_messages(report, {name}))
        return b""

    def _configure(self, kind: int, payload: bytes) -> bytes | None:
        """Return the payload that answers a poll, nothing for a setting, or None to refuse."""
        generation = self.options.generation
        if kind in (_VALSET, _VALGET) and generation >= 9 and len(payload) >= 4:
            return self._set_values(payload) if kind == _VALSET else self._get_values(payload)
        if generation == _X20 and kind in (_PRT, _MSG, _RATE, _TMODE3):
            return None
        if kind == _MSG and len(payload) in (2, 3, 8):
            return self._message_rate(payload)
        if kind == _RATE and not payload:
            rates = self._values.get(_PERIOD_KEY, 1000), self._values.get(_CYCLES_KEY, 1)
            return struct.pack("<3H", *rates, 1)
        if kind == _RATE and len(payload) == 6:
            period_ms, cycles = struct.unpack_from("<2H", payload)
            return self._set({_PERIOD_KEY: period_ms, _CYCLES_KEY: cycles or 1})
        if kind == _PRT and len(payload) in (0, 1, _PORT_SETTINGS.size):
            return self._port_settings(payload or bytes([_PORTS.index(self.port)]))
        if kind == _TMODE3 and len(payload) in (0, 40) and generation >= 8:
            return self._set(tmode3_values(payload)) if payload else self._time_mode.as_tmode3()
        return b"" if kind in _WITHOUT_EFFECT and payload else None

    def _message_rate(self, payload: bytes) -> bytes | None:
        name = _NAMES.get(payload[:2], payload[:2].hex())
        if name in (_NEW_RAW if self.options.generation < 8 else _OLD_RAW):
            return None
        keys = [_output_key(name, port) for port in _PORTS]
        if len(payload) == 2:
            return payload + bytes(self._values.get(key, 0) for key in keys) + b"\0"
        if len(payload) == 3:
            return self._set({_output_key(name, self.port): payload[2]})
        return self._set(dict(zip(keys, payload[2:7], strict=True)))

    def _port_settings(self, payload: bytes) -> bytes | None:
        if payload[0] >= len(_PORTS):
            return None
        port = _PORTS[payload[0]]
        baud_key = f"CFG_{port}_BAUDRATE"
        inputs, outputs = _protocol_keys(port, "IN"), _protocol_keys(port, "OUT")
        if len(payload) == 1:
            baud = self._values.get(baud_key, 0)
            masks = (
                sum(bit * self._values[key] for key, bit in keys.items())
                for keys in (inputs, outputs)
            )
            return _PORT_SETTINGS.pack(payload[0], _EIGHT_N_ONE if baud else 0, baud, *masks)
        _, _, baud, input_mask, output_mask = _PORT_SETTINGS.unpack(payload)
        values = {key: int(input_mask & bit > 0) for key, bit in inputs.items()}
        values |= {key: int(output_mask & bit > 0) for key, bit in outputs.items()}
        return self._set(values | ({baud_key: baud} if baud_key in self._values else {}))

    def _set_values(self, payload: bytes) -> bytes | None:
        values, place = {}, 4
        while place < len(payload):
            key = int.from_bytes(payload[place : place + 4], "little")
            end = place + 4 + _VALUE_BYTES.get(key >> 28, 0)
            if key not in _known_keys() or end > len(payload):
                return None
            name, signed = _known_keys()[key]
            values[name] = int.from_bytes(payload[place + 4 : end], "little", signed=signed)
            place = end
        return self._set(values, now=bool(payload[1] & _RAM_LAYER)) if payload[1] & 7 else None

    def _get_values(self, payload: bytes) -> bytes | None:
        reply = b"\x01" + payload[1:4]
        current = {_PERIOD_KEY: 1000, _CYCLES_KEY: 1} | self._values
        for place in range(4, len(payload), 4):
            key = int.from_bytes(payload[place : place + 4], "little")
            if key not in _known_keys():
                return None
            name, signed = _known_keys()[key]
            value = current.get(name, 0).to_bytes(_VALUE_BYTES[key >> 28], "little", signed=signed)
            reply += payload[place : place + 4] + value
        return reply

    def _set(self, values: dict[str, int], now: bool = True) -> bytes | None:
        """Apply all of the values or none."""
        wants_raw = any(n and "_RXM_RAW" in key for key, n in values.items())
        if (
            (wants_raw and not self.options.raw_output)
            or values.get(_PERIOD_KEY, 1000) < _MIN_PERIOD_MS[self.options.generation]
            or not 1 <= values.get(_CYCLES_KEY, 1) <= 127
            or values.get("CFG_TMODE_MODE", 0) > FIXED
            or any(n not in BAUD_RATES for key, n in values.items() if key.endswith("BAUDRATE"))
        ):
            return None
        if now:
            self._values |= values
            self._apply()
        return b""


def _output_key(message: str, port: str) -> str:
    if message in _NMEA_IDS:
        return f"CFG_MSGOUT_NMEA_ID_{message}_{port}"
    if message in _RTCM_IDS:
        return f"CFG_MSGOUT_RTCM_3X_TYPE{message[-4:]}_{port}"
    return f"CFG_MSGOUT_UBX_{message.replace('-', '_')}_{port}"


def _protocol_keys(port: str, *directions: str) -> dict[str, int]:
    """Return the keys that let each protocol in or out, with its bit in CFG-PRT."""
    return {
        f"CFG_{port}{direction}PROT_{protocol}": bit
        for direction in directions
        for protocol, bit in _PROTOCOL_BITS.items()
    }


@cache
def _known_keys() -> dict[int, tuple[str, bool]]:
    """Return each key's name, and whether its value is signed."""
    from pyubx2 import UBX_CONFIG_DATABASE

    return {key: (name, kind[0] == "I") for name, (key, kind) in UBX_CONFIG_DATABASE.items()}
