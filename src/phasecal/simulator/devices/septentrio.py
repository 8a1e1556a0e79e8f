"""A Septentrio receiver's command line, on its port COM1."""

import re

from phasecal.simulator.devices.device import Device

_PORT = "COM1"
_PROMPT = f"{_PORT}>"
_MAX_LINE_BYTES = 2000
_FORCE_COMMAND_MODE = "S" * 10

_ORBIT_BLOCKS = ("GPSNav", "GLONav", "GALNav", "BDSNav", "QZSNav")
_SIMULATED = ("MeasEpoch", "EndOfMeas", *_ORBIT_BLOCKS, "GPSIon", "ReceiverSetup")
_GROUPS = {
    "Measurements": ("MeasEpoch", "MeasExtra", "EndOfMeas"),
    "GPS": ("GPSNav", "GPSIon"),
    "GLO": ("GLONav",),
    "GAL": ("GALNav",),
    "BDS": ("BDSNav",),
    "QZS": ("QZSNav",),
    "RawNavBits": (),
    "Rinex": _SIMULATED,
    "Support": _SIMULATED,
    "none": (),
}
_PORTS = re.compile(r"none|COM[1-4]|USB[12]|DSK1|IP1[0-7]|IPS[1-5]|IPR[1-5]|NTR[1-3]", re.I)
_PERIODS_MS = (
    {f"msec{n}": n for n in (10, 20, 40, 50, 100, 200, 500)}
    | {f"sec{n}": 1000 * n for n in (1, 2, 5, 10, 15, 30, 60)}
    | {f"min{n}": 60_000 * n for n in (2, 5, 10, 15, 30, 60)}
    | {"onchange": 0, "off": 0}
)
_ABBREVIATIONS = {"sso": "setsbfoutput", "gso": "getsbfoutput", "esoc": "exesbfonce"}
# Understood, but they change nothing that is simulated.
_WITHOUT_EFFECT = (
    "setdatainout", "sdio", "setnmeaoutput", "sno", "setcomsettings", "scs", "setelevationmask",
    "sem", "setsignaltracking", "snt", "setmultipathmitigation", "smm", "setsmoothinginterval",
    "ssi", "execopyconfigfile", "eccf",
)  # fmt: skip


class _InvalidArgumentError(Exception):
    pass


class Septentrio(Device):
    """Knows setSBFOutput, getSBFOutput and exeSBFOnce, in full or abbreviated."""

    format = "sbf"
    observation_messages = frozenset({"MeasEpoch"})
    saved_messages = frozenset(_SIMULATED)

    def power_on(self) -> None:
        super().power_on()
        self._streams = {f"stream{n}": ("none", set[str](), "off") for n in range(1, 11)}
        if self.options.configured:
            self._streams["stream10"] = (_PORT, set(_SIMULATED), "OnChange")

    def _next_command(self) -> bytes | None:
        end = re.search(rb"\r\n?|\n", self._input)
        if end is None:
            self._input = self._input[-_MAX_LINE_BYTES:]
            return None
        line, self._input = self._input[: end.start()], self._input[end.end() :]
        return line

    def _obey(self, command: bytes) -> bytes:
        line = command.decode("latin-1").rpartition(_FORCE_COMMAND_MODE)[2]
        line = re.sub(r"^S+$|[^ -~]", "", line.strip())
        if not line:
            return f"\r\n{_PROMPT}".encode()
        name, *arguments = (word.strip() for word in line.split(","))
        known_as = _ABBREVIATIONS.get(name.lower(), name.lower())
        settings, blocks = [], b""
        try:
            if known_as in ("setsbfoutput", "getsbfoutput"):
                settings = self._output(arguments if known_as[0] == "s" else arguments[:1])
            elif known_as == "exesbfonce":
                blocks = self._once(arguments)
            elif known_as not in _WITHOUT_EFFECT:
                return f"$R? {name}: Invalid command!\r\n{_PROMPT}".encode()
        except _InvalidArgumentError as argument:
            return f"$R? {name}: Argument '{argument}' is invalid!\r\n{_PROMPT}".encode()
        return "\r\n".join([f"$R: {line}", *settings, _PROMPT]).encode() + blocks

    def _output(self, arguments: list[str]) -> list[str]:
        """Change the streams where an argument is given, and list them."""
        stream, port, blocks, interval = [*arguments, "", "", "", ""][:4]
        chosen = [name for name in self._streams if stream.lower() in (name, "all", "")]
        _require(bool(chosen), "Stream")
        _require(not port or bool(_PORTS.fullmatch(port)), "Cd")
        _require(not interval or interval.lower() in _PERIODS_MS, "Interval")
        for name in chosen:
            old_port, old_blocks, old_interval = self._streams[name]
            new_blocks = self._blocks(blocks, old_blocks) if blocks else old_blocks
            self._streams[name] = (port or old_port, new_blocks, interval or old_interval)
        self._apply_streams()
        return [
            f"  SBFOutput, {name.title()}, {port}, {'+'.join(sorted(blocks)) or 'none'}, {interval}"
            for name, (port, blocks, interval) in self._streams.items()
            if name in chosen
        ]

    def _apply_streams(self) -> None:
        self.enabled = set()
        for port, blocks, interval in self._streams.values():
            if port.upper() == _PORT and interval.lower() != "off":
                self.enabled |= blocks
                if "MeasEpoch" in blocks:
                    self.period_ms = _PERIODS_MS[interval.lower()]

    def _once(self, arguments: list[str]) -> bytes:
        port, blocks = [*arguments, "", ""][:2]
        _require(bool(_PORTS.fullmatch(port)), "Cd")
        wanted = self._blocks(blocks, set())
        if port.upper() != _PORT or self.moment is None or self.moment.recorded is not None:
            return b""
        known = self.transmitter.standing_messages(self.moment)
        return b"".join(message.data for message in known if message.name in wanted)

    def _blocks(self, text: str, current: set[str]) -> set[str]:
        """Read a list such as A+B. One that opens with a sign changes the current list."""
        from pysbf2.sbftypes_core import SBF_MSGIDS

        groups = {name.lower(): members for name, members in _GROUPS.items()}
        groups |= {entry[0].lower(): (entry[0],) for entry in SBF_MSGIDS.values()}
        blocks = set(current) if text.startswith(("+", "-")) else set()
        for sign, name in re.findall(r"([+-]?)\s*([^+\-\s]+)", text):
            _require(name.lower() in groups, "Messages")
            (blocks.difference_update if sign == "-" else blocks.update)(groups[name.lower()])
        _require(self.options.raw_output or "MeasEpoch" not in blocks, "Messages")
        return blocks


def _require(holds: bool, argument: str) -> None:
    if not holds:
        raise _InvalidArgumentError(argument)
