"""Configuration of u-blox receivers: CFG-MSG up to generation 8, and CFG-VALSET from 9."""

import re
from typing import Any

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import CommandError
from phasecal.drivers.transports.address import OutputChoices

_MON_VER, _CFG_PRT, _RXM_RAWX, _ACK, _NAK = 0x0A04, 0x0600, 0x0215, 0x0501, 0x0500
_RXM_CLASS = 0x02
_RXM_IDS = {"RAWX": 0x15, "SFRBX": 0x13}
_PORT_NAMES = {0: "I2C", 1: "UART1", 2: "UART2", 3: "USB", 4: "SPI"}
_FIRST_PROTOCOL_WITH_KEYS = 27


class UbloxControl(Control):
    make = "u-blox"
    protocol = "ubx"
    usb_vendor = 0x1546

    _has_keys = True
    _ports: tuple[str, ...] = ("UART1", "USB")  # where the receiver does not say which is ours

    def probe(self) -> bytes:
        return _poll("MON", "MON-VER")

    def hears_observations(self) -> bool:
        return bool(self._payloads(_RXM_RAWX))

    def identify(self) -> None:
        versions = self.talk.ask(self.probe(), lambda: self._payloads(_MON_VER) or None)
        if versions is None:
            raise CommandError("a request for its version (MON-VER)", refused=False)
        protocol = re.search(rb"PROTVER[= ](\d+)", versions[0])
        self._has_keys = protocol is not None and int(protocol[1]) >= _FIRST_PROTOCOL_WITH_KEYS

    def configure(self, choices: OutputChoices) -> None:
        if self._has_keys:
            self._find_port()
        if choices.rate_hz is not None:
            with self.optional("it keeps its own rate"):
                self._set_rate(choices.rate_hz)
        with self.optional("ephemerides must come from the base or --nav"):
            self._enable("SFRBX", "navigation bits")
        self._enable("RAWX", "raw observations")

    def _find_port(self) -> None:
        """Keys name a port. CFG-PRT tells which we are on, but newer firmware refuses it."""
        if self._is_accepted(_poll("CFG", "CFG-PRT")):
            for settings in self._payloads(_CFG_PRT):
                if settings and settings[0] in _PORT_NAMES:
                    self._ports = (_PORT_NAMES[settings[0]],)

    def _set_rate(self, rate_hz: int) -> None:
        period_ms = 1000 // rate_hz
        if self._has_keys:
            command = _set_in_ram({"CFG_RATE_MEAS": period_ms, "CFG_RATE_NAV": 1})
        else:
            command = _set("CFG-RATE", measRate=period_ms, navRate=1, timeRef=1)
        self._require(command, f"a rate of {rate_hz} Hz")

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
