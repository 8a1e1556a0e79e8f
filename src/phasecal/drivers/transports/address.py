"""The addresses of live sources. No error here repeats what could be a password."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote

from phasecal.errors import InputError

PASSWORD_VARIABLE = "PHASECAL_NTRIP_PASSWORD"
RECEIVER_PASSWORD_VARIABLE = "PHASECAL_RECEIVER_PASSWORD"
RATES_HZ = (1, 2, 5, 10, 20)  # those that every make can be set to

_FORMS = {
    "serial": "serial://PORT[:BAUD]",
    "tcp": "tcp://[USER[:PASSWORD]@]HOST:PORT",
    "ntrip": "ntrip://[USER[:PASSWORD]@]HOST[:PORT]/MOUNT",
    "ntrip+tls": "ntrip+tls://[USER[:PASSWORD]@]HOST[:PORT]/MOUNT",
}
_DEFAULT_PORTS = {"ntrip": 2101, "ntrip+tls": 443}
_SERIAL = re.compile(r"(?P<device>[^\x00-\x1f]+?)(?::(?P<baud>[1-9]\d{2,6})(?::8:n:1(?::off)?)?)?")
_HOST = re.compile(r"(?P<host>[\w.-]*|\[[0-9A-Fa-f:.]+\])(?::(?P<port>\d{1,5}))?", re.ASCII)
_MOUNT = re.compile(r"[!-~]*")


@dataclass(frozen=True, slots=True, kw_only=True)
class OutputChoices:
    """What a receiver is asked for."""

    rate_hz: int | None = None  # None keeps its own rate
    port: int = 1  # the Trimble port that the cable is on, which its commands have to name


@dataclass(frozen=True, slots=True, kw_only=True)
class Address:
    scheme: str
    name: str  # safe to show
    host: str = ""  # or the serial device
    port: int = 0
    baud: int | None = None
    mount: str = ""
    user: str = ""
    password: str = field(default="", repr=False)
    gga: str = ""  # "" sends the rover's position, "off" none, and LAT,LON,H that one
    output: OutputChoices = OutputChoices()

    @property
    def is_caster(self) -> bool:
        return self.scheme in _DEFAULT_PORTS


def parse_address(text: str, default_host: str = "") -> Address:
    scheme, separator, rest = text.strip().partition("://")
    scheme = scheme.lower()
    if not separator or scheme not in _FORMS:
        *others, last = _FORMS.values()
        raise InputError(f"a live address is written as {', '.join(others)} or {last}")
    if scheme == "serial":
        return _serial_address(rest)
    # A password may hold any character, so the last @ ends it.
    login, _, rest = rest.rpartition("@")
    rest, _, query = rest.partition("?")
    place, _, mount = rest.partition("/")
    match = _HOST.fullmatch(place)
    host = (match["host"].strip("[]") or default_host) if match else ""
    port = int(match["port"] or _DEFAULT_PORTS.get(scheme, 0)) if match else 0
    if not (host and 0 < port < 65536 and _MOUNT.fullmatch(mount)) or (scheme == "tcp" and mount):
        raise InputError(f"the {scheme} address is malformed; write it as {_FORMS[scheme]}")
    name = f"{scheme}://{place}/{mount}".removesuffix("/")
    user, _, password = login.partition(":")
    is_receiver = scheme == "tcp"
    variable = RECEIVER_PASSWORD_VARIABLE if is_receiver else PASSWORD_VARIABLE
    return Address(
        scheme=scheme,
        name=name,
        host=host,
        port=port,
        mount=mount,
        user=unquote(user),
        password=unquote(password) or (os.environ.get(variable, "") if user else ""),
        gga="" if is_receiver else _settings(name, query, ("gga",)).get("gga", ""),
        output=_output(name, query if is_receiver else ""),
    )


def _serial_address(rest: str) -> Address:
    place, _, query = rest.partition("?")
    match = _SERIAL.fullmatch(place)
    if match is None:
        raise InputError(f"the serial address names no port; write it as {_FORMS['serial']}")
    device, name = match["device"], f"serial://{place}"
    if re.fullmatch(r"tty\w+", device):  # as RTKLIB spells it
        device = f"/dev/{device}"
    baud = int(match["baud"]) if match["baud"] else None
    return Address(scheme="serial", name=name, host=device, baud=baud, output=_output(name, query))


def _output(name: str, query: str) -> OutputChoices:
    settings = _settings(name, query, ("rate", "port"))
    rate, port = settings.get("rate"), settings.get("port", "1")
    if rate not in (None, *map(str, RATES_HZ)):
        raise InputError(f"{name}: rate is in Hz, and one of {', '.join(map(str, RATES_HZ))}")
    if not re.fullmatch(r"[1-9][0-9]?", port):
        raise InputError(f"{name}: port is the number of a Trimble's own port, from 1")
    return OutputChoices(rate_hz=int(rate) if rate else None, port=int(port))


def _settings(name: str, query: str, known: tuple[str, ...]) -> Mapping[str, str]:
    settings = dict(part.partition("=")[::2] for part in query.split("&") if part)
    if not settings.keys() <= set(known):
        raise InputError(f"{name}: only {' and '.join(f'{key}=' for key in known)} may follow ?")
    return settings
