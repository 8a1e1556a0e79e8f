"""A u-blox receiver of generation 8 or 9, attached by USB."""

import struct

from phasecal.simulator.devices.device import Device
from phasecal.simulator.wire.ubx import MESSAGE_IDS, SYNC, frame, version_message

_USB = 3
_MAX_PAYLOAD_BYTES = 1024
_CFG = 0x06
_PRT, _MSG, _RATE, _VALSET, _VALGET = 0x00, 0x01, 0x08, 0x8A, 0x8B
# RST is never acknowledged. The others (ANT, NAV5, CFG, NAVX5, GNSS...) change nothing simulated.
_RST = 0x04
_WITHOUT_EFFECT = (0x02, 0x09, 0x13, 0x16, 0x17, 0x23, 0x24, 0x31, 0x3E, 0x71)
_RAM_LAYER = 1
_MIN_PERIOD_MS = {8: 50, 9: 25}
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8}  # by bits 28 to 30 of a key
_PERIOD_KEY = "CFG_RATE_MEAS"
_NAMES = {identity: name for name, identity in MESSAGE_IDS.items()}


class Ublox(Device):
    """Generation 8 knows only the older commands, and generation 9 also the keys of CFG-VALSET."""

    format = "ubx"
    observation_messages = frozenset({"RXM-RAWX"})
    saved_messages = frozenset(MESSAGE_IDS)

    def power_on(self) -> None:
        super().power_on()
        self._values: dict[str, int] = {}

    def _next_command(self) -> bytes | None:
        while (start := self._input.find(SYNC)) >= 0:
            self._input = data = self._input[start:]
            length = int.from_bytes(data[4:6], "little")
            if length <= _MAX_PAYLOAD_BYTES:
                if len(data) < length + 8:
                    return None
                if data.startswith(command := frame(data[2:4], data[6 : 6 + length])):
                    self._input = data[len(command) :]
                    return command
            self._input = data[1:]
        self._input = self._input[-1:]
        return None

    def _obey(self, command: bytes) -> bytes:
        identity, payload = command[2:4], command[6:-2]
        if identity == MESSAGE_IDS["MON-VER"] and not payload:
            return version_message(self.station, self.options.generation)
        if identity[0] != _CFG or identity[1] == _RST:
            return b""
        reply = self._configure(identity[1], payload)
        if reply is None:
            return frame(b"\x05\x00", identity)
        return (frame(identity, reply) if reply else b"") + frame(b"\x05\x01", identity)

    def _configure(self, kind: int, payload: bytes) -> bytes | None:
        """Return the payload that answers a poll, nothing for a setting, or None to refuse."""
        if kind == _MSG and len(payload) in (2, 3, 8):
            return self._message_rate(payload)
        if kind == _RATE and not payload:
            return struct.pack("<3H", self.period_ms or 1000, 1, 1)
        if kind == _RATE and len(payload) == 6:
            return self._set({_PERIOD_KEY: int.from_bytes(payload[:2], "little")})
        if kind == _PRT and len(payload) in (0, 1, 20):
            settings = struct.pack("<B11x2H4x", payload[0] if payload else _USB, 0x23, 0x23)
            return settings if len(payload) < 20 else b""
        if kind in (_VALSET, _VALGET) and self.options.generation >= 9 and len(payload) >= 4:
            return self._set_values(payload) if kind == _VALSET else self._get_values(payload)
        return b"" if kind in _WITHOUT_EFFECT and payload else None

    def _message_rate(self, payload: bytes) -> bytes | None:
        name = _NAMES.get(payload[:2], payload[:2].hex())
        if len(payload) == 2:
            return payload + bytes(int(port == _USB and name in self.enabled) for port in range(6))
        return self._set({_output_key(name): payload[2 if len(payload) == 3 else 2 + _USB]})

    def _set_values(self, payload: bytes) -> bytes | None:
        values, place = {}, 4
        while place < len(payload):
            key = int.from_bytes(payload[place : place + 4], "little")
            name, end = _key_name(key), place + 4 + _VALUE_BYTES.get(key >> 28, 0)
            if name is None or end > len(payload):
                return None
            values[name], place = int.from_bytes(payload[place + 4 : end], "little"), end
        return self._set(values, now=bool(payload[1] & _RAM_LAYER)) if payload[1] & 7 else None

    def _get_values(self, payload: bytes) -> bytes | None:
        reply = b"\x01" + payload[1:4]
        current = self._values | {_output_key(name): 1 for name in self.enabled}
        current[_PERIOD_KEY] = self.period_ms or 1000
        for place in range(4, len(payload), 4):
            key = int.from_bytes(payload[place : place + 4], "little")
            if (name := _key_name(key)) is None:
                return None
            value = current.get(name, 0).to_bytes(_VALUE_BYTES[key >> 28], "little")
            reply += payload[place : place + 4] + value
        return reply

    def _set(self, values: dict[str, int], now: bool = True) -> bytes | None:
        """Apply all of the values or none."""
        wants_raw = any(n and "_RXM_RAWX_" in key for key, n in values.items())
        too_fast = values.get(_PERIOD_KEY, 1000) < _MIN_PERIOD_MS[self.options.generation]
        if too_fast or (wants_raw and not self.options.raw_output):
            return None
        if now:
            self._values |= values
            self.period_ms = values.get(_PERIOD_KEY, self.period_ms)
            for name in MESSAGE_IDS:
                if (rate := values.get(_output_key(name))) is not None:
                    (self.enabled.add if rate else self.enabled.discard)(name)
        return b""


def _output_key(message: str) -> str:
    return f"CFG_MSGOUT_UBX_{message.replace('-', '_')}_USB"


def _key_name(key: int) -> str | None:
    from pyubx2 import UBX_CONFIG_DATABASE

    return next((name for name, entry in UBX_CONFIG_DATABASE.items() if entry[0] == key), None)
