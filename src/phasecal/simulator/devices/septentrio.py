"""A Septentrio receiver's command line."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial

from phasecal.drivers.control.septentrio import ESCAPES
from phasecal.drivers.encoding.encoder import Message
from phasecal.simulator.devices.device import Device
from phasecal.simulator.wire.reports.nmea import SENTENCES, nmea_messages
from phasecal.simulator.wire.reports.report import PositionReport
from phasecal.simulator.wire.reports.sbf import BLOCKS, pvt_messages

USER = "user"
_LINE = re.compile(rb"[ -~\t]{0,2000}(\r\n?|\n|\Z)")
_FORCE_COMMAND_MODE = "S" * 10

_ORBIT_BLOCKS = ("GPSNav", "GLONav", "GALNav", "BDSNav", "QZSNav")
_RAW_BLOCKS = ("MeasEpoch", "EndOfMeas", *_ORBIT_BLOCKS, "GPSIon", "ReceiverSetup")
_GROUPS = {
    "Measurements": ("MeasEpoch", "MeasExtra", "EndOfMeas"),
    "GPS": ("GPSNav", "GPSIon"),
    "GLO": ("GLONav",),
    "GAL": ("GALNav",),
    "BDS": ("BDSNav",),
    "QZS": ("QZSNav",),
    "PVTCart": ("PVTCartesian",),
    "PVTGeod": ("PVTGeodetic", "PosCovGeodetic"),
    "PVTExtra": ("DOP", "EndOfPVT"),
    "Event": ("ExtEvent",),
    "RawNavBits": (),
    "Rinex": (*_RAW_BLOCKS, "ExtEvent"),
    "Support": (*_RAW_BLOCKS, "ExtEvent"),
}
_OTHER_SENTENCES = ("ALM", "DTM", "GBS", "GNS", "GRS", "HDT", "HRP", "LLQ", "RBD", "RBP", "ROT")
_INPUTS = ("none", "CMD", "RTCMv2", "RTCMv3", "CMRv2", "DC1", "DC2", "ASCIIIN", "auto")
_OUTPUTS = ("RTCMv2", "RTCMv3", "CMRv2", "SBF", "NMEA", "ASCIIDisplay", "DC1", "DC2")
_PORTS = "COM[1-4]|USB[12]|IP1[0-7]|IPS[1-5]"
_DESCRIPTORS = re.compile(f"none|{_PORTS}|DSK1|IPR[1-5]|NTR[1-3]", re.I)
_PERIODS_MS = (
    {f"msec{n}": n for n in (10, 20, 40, 50, 100, 200, 500)}
    | {f"sec{n}": 1000 * n for n in (1, 2, 5, 10, 15, 30, 60)}
    | {f"min{n}": 60_000 * n for n in (2, 5, 10, 15, 30, 60)}
    | {"onchange": 0, "off": 0}
)
_BAUD_RATES = {
    f"baud{rate}": rate
    for rate in (
        1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800, 500_000,
        576_000, 921_600, 1_000_000, 1_152_000, 1_500_000, 2_000_000, 2_500_000, 3_000_000,
        3_500_000, 4_000_000,
    )
}  # fmt: skip
_ABBREVIATIONS = {
    "sso": "setsbfoutput", "gso": "getsbfoutput", "esoc": "exesbfonce", "sno": "setnmeaoutput",
    "gno": "getnmeaoutput", "sdio": "setdatainout", "gdio": "getdatainout",
    "scs": "setcomsettings", "gcs": "getcomsettings",
}  # fmt: skip
# Understood, but they change nothing that is simulated.
_WITHOUT_EFFECT = (
    "setelevationmask", "sem", "setsignaltracking", "snt", "setmultipathmitigation", "smm",
    "setsmoothinginterval", "ssi", "execopyconfigfile", "eccf",
)  # fmt: skip


class _InvalidArgumentError(Exception):
    pass


@dataclass
class _Stream:
    port: str = "none"
    messages: set[str] = field(default_factory=set)
    interval: str = "off"


class Septentrio(Device):
    """Knows the commands of its streams and ports, in full or abbreviated, and `login`."""

    format = "sbf"
    port_names = _PORTS
    observation_messages = frozenset({"MeasEpoch"})
    epoch_companions = frozenset({"EndOfMeas"})
    navigation_messages = frozenset({*_ORBIT_BLOCKS, "GPSIon"})
    position_messages = frozenset({*BLOCKS, *SENTENCES})
    saved_messages = frozenset({*_RAW_BLOCKS, "ExtEvent"})

    def power_on(self) -> None:
        self._is_authorised = True  # for the saved commands
        super().power_on()
        self.hang_up()

    def hang_up(self) -> None:
        super().hang_up()
        self._is_authorised = not self.options.login_password

    def _default_port(self) -> str:
        return "IP10" if self.options.login_password else "COM1"

    def _load_settings(self) -> None:
        self._streams = {
            protocol: {f"Stream{n}": _Stream() for n in range(1, 11)}
            for protocol in ("SBF", "NMEA")
        }
        self._input_kind, self._protocols = "auto", {"SBF", "NMEA"}
        if self.options.configured:
            saved = _Stream(self.port, set(self.saved_messages), "OnChange")
            self._streams["SBF"]["Stream10"] = saved
        self._apply()

    def _apply(self) -> None:
        self.periods_ms = {}
        for protocol in self._streams.keys() & self._protocols:
            for stream in self._streams[protocol].values():
                if stream.port.upper() == self.port and stream.interval.lower() != "off":
                    period_ms = _PERIODS_MS[stream.interval.lower()]
                    for name in stream.messages:
                        self.periods_ms[name] = min(period_ms, self.periods_ms.get(name, period_ms))
        self.takes_rtcm = self._input_kind in ("auto", "RTCMv3")

    def _position_messages(self, report: PositionReport, due: set[str]) -> list[Message]:
        return pvt_messages(report, due) + nmea_messages(report, due)

    def _command_size(self, data: bytes, start: int) -> int | None:
        line = _LINE.match(data, start)
        return 0 if line is None else len(line[0]) if line[1] else None

    def _is_typed(self, data: bytes) -> bool:
        return data[:1].isascii()

    def _refuses(self, reply: bytes) -> bool:
        return reply.startswith(b"$R?")

    def _obey(self, command: bytes) -> bytes:
        _, forced, line = command.decode().rpartition(_FORCE_COMMAND_MODE)
        if self._input_kind not in ("auto", "CMD"):
            if not forced:
                return b""
            self._input_kind = "CMD"
            self._apply()
        line, prompt = re.sub(r"^S+$", "", line.strip()), f"{self.port}>"
        if not line:
            return f"\r\n{prompt}".encode()
        name, *arguments = (word.strip() for word in line.split(","))
        self._blocks_once = b""
        try:
            lines = self._run(line, name, [*arguments, "", "", "", ""])
        except _InvalidArgumentError as argument:
            lines = [f"$R? {name}: Argument '{argument}' is invalid!"]
        return "\r\n".join([*lines, prompt]).encode() + self._blocks_once

    def _run(self, line: str, name: str, arguments: list[str]) -> list[str]:
        known_as = _ABBREVIATIONS.get(name.lower(), name.lower())
        if known_as == "login":
            return self._log_in(*arguments[:2])
        settings: dict[str, Callable[[list[str]], list[str]]] = {
            "sbfoutput": partial(self._output, "SBF"),
            "nmeaoutput": partial(self._output, "NMEA"),
            "datainout": self._data_in_out,
            "comsettings": self._com_settings,
        }
        verb, subject = known_as[:3], known_as[3:]
        is_setting = verb in ("set", "get") and subject in settings
        if not (is_setting or known_as == "exesbfonce" or known_as in _WITHOUT_EFFECT):
            return [f"$R? {name}: Invalid command!"]
        if not self._is_authorised:
            return [f"$R? {name}: Not authorized!"]
        lines = []
        if is_setting:
            lines = settings[subject](arguments if verb == "set" else [arguments[0], "", "", ""])
            self._apply()
        elif known_as == "exesbfonce":
            self._blocks_once = self._once(*arguments[:2])
        return [f"$R: {line}", *lines]

    def _log_in(self, user: str, password: str) -> list[str]:
        password = password.strip('"')
        for character, escape in ESCAPES.items():
            password = password.replace(escape, character)
        if (user.strip('"'), password) != (USER, self.options.login_password):
            return ["$R? LogIn: Wrong username or password!"]
        self._is_authorised = True
        return ["$R! LogIn", f"  User {USER} logged in."]

    def _output(self, protocol: str, arguments: list[str]) -> list[str]:
        """Change the streams where an argument is given, and list them."""
        wanted, port, messages, interval = arguments[:4]
        streams = self._streams[protocol]
        chosen = [name for name in streams if wanted.lower() in (name.lower(), "all", "")]
        _require(bool(chosen), "Stream")
        _require(not port or bool(_DESCRIPTORS.fullmatch(port)), "Cd")
        _require(not interval or interval.lower() in _PERIODS_MS, "Interval")
        lines = []
        for name in chosen:
            stream = streams[name]
            stream.messages = self._messages(protocol, messages, stream.messages)
            stream.port, stream.interval = port or stream.port, interval or stream.interval
            listed = _listed(stream.messages)
            lines.append(f"  {protocol}Output, {name}, {stream.port}, {listed}, {stream.interval}")
        return lines

    def _data_in_out(self, arguments: list[str]) -> list[str]:
        port, kind, protocols = arguments[:3]
        if not self._is_own(port):
            return []
        kinds = {each.lower(): each for each in _INPUTS} | {"": self._input_kind}
        _require(kind.lower() in kinds, "Input")
        self._protocols = _changed(self._protocols, protocols, _alone(_OUTPUTS), "Output")
        self._input_kind = kinds[kind.lower()]
        return [f"  DataInOut, {self.port}, {self._input_kind}, {_listed(self._protocols)}, (on)"]

    def _com_settings(self, arguments: list[str]) -> list[str]:
        """A port without a baud rate has no limit, and states the highest."""
        port, rate = arguments[:2]
        _require(not rate or rate.lower() in _BAUD_RATES, "Rate")
        if not (self._is_own(port) and self.port.startswith("COM")):
            return []
        if self.uart and rate:
            self.uart.baud = _BAUD_RATES[rate.lower()]
        baud = self.uart.baud if self.uart else max(_BAUD_RATES.values())
        return [f"  COMSettings, {self.port}, baud{baud}, bits8, No, bit1, none"]

    def _is_own(self, port: str) -> bool:
        """Tell whether an argument names this port; the settings of the others are not kept."""
        names = port.upper().split("+")
        _require(all(each in ("", "ALL") or _DESCRIPTORS.fullmatch(each) for each in names), "Cd")
        return not {"", "ALL", self.port}.isdisjoint(names)

    def _once(self, port: str, blocks: str) -> bytes:
        _require(bool(_DESCRIPTORS.fullmatch(port)), "Cd")
        wanted, moment = self._messages("SBF", blocks, set()), self.moment
        is_sent = port.upper() == self.port and "SBF" in self._protocols
        if not is_sent or moment is None or moment.recorded is not None:
            return b""
        known = self.transmitter.standing_messages(moment)
        if not wanted.isdisjoint(BLOCKS) and (report := self.report()):
            known = known + pvt_messages(report, wanted)
        return b"".join(message.data for message in known if message.name in wanted)

    def _messages(self, protocol: str, text: str, current: set[str]) -> set[str]:
        names = _block_names() if protocol == "SBF" else _alone([*SENTENCES, *_OTHER_SENTENCES])
        messages = _changed(current, text, names, "Messages")
        _require(self.options.raw_output or "MeasEpoch" not in messages, "Messages")
        return messages


def _changed(
    current: set[str], text: str, names: Mapping[str, Iterable[str]], argument: str
) -> set[str]:
    """Read a list such as A+B. One that is empty or opens with a sign builds on the current."""
    members = set(current) if text[:1] in "+-" else set()
    for sign, name in re.findall(r"([+-]?)\s*([^+\-\s]+)", text.lower()):
        _require(name in names or name == "none", argument)
        (members.difference_update if sign == "-" else members.update)(names.get(name, ()))
    return members


def _listed(members: set[str]) -> str:
    return "+".join(sorted(members)) or "none"


def _alone(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    return {name.lower(): (name,) for name in names}


@cache
def _block_names() -> dict[str, tuple[str, ...]]:
    from pysbf2.sbftypes_core import SBF_MSGIDS

    groups = {name.lower(): members for name, members in _GROUPS.items()}
    return groups | _alone(entry[0] for entry in SBF_MSGIDS.values())


def _require(holds: bool, argument: str) -> None:
    if not holds:
        raise _InvalidArgumentError(argument)
