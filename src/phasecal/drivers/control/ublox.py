"""Configuration of u-blox receivers: CFG-MSG up to generation 8, and CFG-VALSET from 9."""

import re
from typing import Any

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import CommandError
from phasecal.drivers.framing import Frame
from phasecal.drivers.transports.address import OutputChoices

_MON_VER, _MON_COMMS, _CFG_PRT, _ACK, _NAK = 0x0A04, 0x0A36, 0x0600, 0x0501, 0x0500
_RXM_CLASS = 0x02
_RXM_IDS = {"RAWX": 0x15, "SFRBX": 0x13, "RAW": 0x10, "SFRB": 0x11}
_PORT_NAMES = {0: "I2C", 1: "UART1", 2: "UART2", 3: "USB", 4: "SPI"}
_FIRST_PROTOCOL_WITH_KEYS = 27
_BEFORE_GENERATION_8 = re.compile(rb"000[4-7]")  # as the hardware version begins


class UbloxControl(Control):
    make = "u-blox"
    protocol = "ubx"
    usb_vendor = 0x1546
    advice_on_silence = "check its antenna, and that this port may send UBX"

    _has_keys, _is_old = True, False
    _ports: tuple[str, ...] = ("UART1", "USB")  # where the receiver does not say which is ours

    def probe(self) -> bytes:
        return _poll("MON", "MON-VER")

    def sends_observations(self) -> bool:
        return any(self._payloads(_RXM_CLASS << 8 | _RXM_IDS[name]) for name in ("RAWX", "RAW"))

    def identify(self) -> None:
        # The chip's identity tells apart the stored calibrations of two receivers of one model.
        # Older ones do not answer that poll, so only the version is waited for.
        self.talk.connection.write(_poll("SEC", "SEC-UNIQID"))
        versions = self.talk.ask(self.probe(), lambda: self._payloads(_MON_VER) or None)
        if versions is None:
            raise CommandError("a request for its version (MON-VER)", refused=False)
        protocol = re.search(rb"PROTVER[= ](\d+)", versions[0])
        self._has_keys = protocol is not None and int(protocol[1]) >= _FIRST_PROTOCOL_WITH_KEYS
        self._is_old = _BEFORE_GENERATION_8.match(versions[0], 30) is not None
        self.raw_output = "RXM-RAW" if self._is_old else "RXM-RAWX"
        self._find_port()
        self.port = " or ".join(self._ports)

    def configure(self, choices: OutputChoices) -> None:
        observations, bits = ("RAW", "SFRB") if self._is_old else ("RAWX", "SFRBX")
        if choices.rate_hz is not None:
            self.set_rate(choices.rate_hz)
        with self.optional("ephemerides must come from the base or --nav"):
            self._enable(bits, "navigation bits")
        self._enable(observations, "raw observations")

    def set_rate(self, rate_hz: int) -> None:
        period_ms = 1000 // rate_hz
        if self._has_keys:
            command = _set_in_ram({"CFG_RATE_MEAS": period_ms, "CFG_RATE_NAV": 1})
        else:
            command = _set("CFG-RATE", measRate=period_ms, navRate=1, timeRef=1)
        with self.optional("it keeps its own rate"):
            self._require(command, f"a rate of {rate_hz} Hz")

    def follows_rate(self, frame: Frame) -> bool:
        bits = (_RXM_CLASS << 8 | _RXM_IDS[name] for name in ("SFRBX", "SFRB"))
        return frame.protocol != "ubx" or frame.kind not in bits

    def _find_port(self) -> None:
        """CFG-PRT tells which port we are on. The X20 refuses it, and tells in MON-COMMS."""
        number, stated_baud = None, 0
        if self._is_accepted(_poll("CFG", "CFG-PRT")):
            for settings in filter(None, self._payloads(_CFG_PRT)):
                number, stated_baud = settings[0], int.from_bytes(settings[8:12], "little")
        elif self._has_keys:
            poll = _poll("MON", "MON-COMMS")
            states = self.talk.ask(poll, lambda: self._payloads(_MON_COMMS) or None) or [b""]
            number = (int.from_bytes(states[0][2:3]) >> 2 & 7) - 1  # outputPort; 0 is unknown
        if number is not None and number in _PORT_NAMES:
            self._ports = (_PORT_NAMES[number],)
            self.may_be_uart = self._ports[0].startswith("UART")
            self.uart_baud = (stated_baud or self.host_baud) if self.may_be_uart else None

    def _enable(self, message: str, meaning: str) -> None:
        if self._has_keys:
            keys = [f"CFG_MSGOUT_UBX_RXM_{message}_{port}" for port in self._ports]
            keys += [f"CFG_{port}OUTPROT_UBX" for port in self._ports]
            command = _set_in_ram(dict.fromkeys(keys, 1))
        else:  # the short form, which means the port that it arrives on
            command = _set("CFG-MSG", payload=bytes([_RXM_CLASS, _RXM_IDS[message], 1]))
        self._require(command, f"the request for {meaning} (RXM-{message})")

    def _require(self, command: bytes, what: str) -> None:
        accepted = self._is_accepted(command)
        if not accepted:
            raise CommandError(what, refused=accepted is not None)

    def _is_accepted(self, command: bytes) -> bool | None:
        def verdict() -> bool | None:
            if command[2:4] in self._payloads(_ACK):
                return True
            return False if command[2:4] in self._payloads(_NAK) else None

        return self.talk.ask(command, verdict)

    def _payloads(self, kind: int) -> list[bytes]:
        return [frame[6:-2] for frame in self.talk.find("ubx", kind)]


def _poll(group: str, name: str) -> bytes:
    from pyubx2 import POLL, UBXMessage

    return bytes(UBXMessage(group, name, POLL).serialize())


def _set(name: str, **fields: Any) -> bytes:
    from pyubx2 import SET, UBXMessage

    return bytes(UBXMessage("CFG", name, SET, **fields).serialize())


def _set_in_ram(values: dict[str, int]) -> bytes:
    from pyubx2 import SET_LAYER_RAM, TXN_NONE, UBXMessage

    return bytes(UBXMessage.config_set(SET_LAYER_RAM, TXN_NONE, list(values.items())).serialize())
