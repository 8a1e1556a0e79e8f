"""Where a relayed stream goes: files, serial ports, servers and casters."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np

from phasecal.drivers.control.link import Link
from phasecal.drivers.transports.address import Address, parse_address
from phasecal.drivers.transports.connection import LinkError, cause_of
from phasecal.drivers.transports.ntrip_caster import Offer
from phasecal.drivers.transports.ntrip_upload import NtripUpload
from phasecal.drivers.transports.sender import Sender, serial_sender
from phasecal.drivers.transports.stream_server import StreamServer
from phasecal.errors import InputError
from phasecal.files.writing import atomic_output, direct_output
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.records import Station
from phasecal.sources.opening import is_live
from phasecal.workflows.jobs.relay import TARGET_FORMS

_LOOPBACK = "127.0.0.1"
_CASTER_RETRY_S = 32.0  # casters ban servers that hammer them
_OWN_CASTER = re.compile(r"ntripc://|ntrip://(?=(.*@)?(:\d+)?/[^@]*$)", re.IGNORECASE | re.DOTALL)


class Target(Protocol):
    name: str  # safe to show
    greeting: bytes  # for whoever joins the stream

    @property
    def state(self) -> str: ...

    @property
    def is_sending(self) -> bool: ...

    def send(self, data: bytes) -> None: ...


def open_target(spec: str, live: bool, links: Iterable[Link], msm: str, stack: ExitStack) -> Target:
    """Open a target until the stack closes. A port that is a source's is shared with its link."""
    if not is_live(spec):
        return _File(spec, live, stack)
    serves = _OWN_CASTER.match(spec)
    try:
        address = parse_address("ntrip://" + spec[serves.end() :] if serves else spec, _LOOPBACK)
    except InputError:
        raise InputError(f"--to: an address is malformed; give {TARGET_FORMS}") from None
    if serves:
        address = replace(address, name=address.name.replace("ntrip", "ntripc", 1))
    if address.is_caster and not address.mount:
        raise InputError(f"--to {address.name}: add /MOUNT")
    try:
        target = _own_caster(address, msm) if serves else _port(address, links)
    except (LinkError, InputError, OSError, UnicodeError) as error:
        raise InputError(f"--to {address.name}: {cause_of(error)}") from None
    stack.callback(target.close)
    return target


def introduce(target: Target, station: Station, station_messages: bytes) -> None:
    """Note what a client is told when it joins, and where a caster lists its stream."""
    target.greeting = station_messages
    if isinstance(target, StreamServer) and target.offer and station.marker_xyz_m:
        latitude, longitude, _ = to_geodetic(np.array(station.marker_xyz_m))
        target.offer = target.offer._replace(
            latitude_deg=math.degrees(latitude), longitude_deg=math.degrees(longitude)
        )


def _own_caster(address: Address, msm: str) -> StreamServer:
    if address.user and not address.password:
        raise InputError("its user has no password; give USER:PASSWORD@, or neither")
    login = f"{address.user}:{address.password}" if address.password else ""
    return StreamServer(address, Offer(address.mount, "Relayed base", f"MSM{msm}", login))


def _port(address: Address, links: Iterable[Link]) -> StreamServer | Sender:
    if address.scheme == "tcp":
        return StreamServer(address)
    if address.is_caster:
        return Sender(address.name, partial(NtripUpload, address), _CASTER_RETRY_S)
    for link in links:
        if link.address.scheme == "serial" and _is_same_port(link.address.host, address.host):
            return Sender(address.name, partial(_SharedPort, link.write))
    return serial_sender(address)


def _is_same_port(one: str, other: str) -> bool:
    if "/" not in one:  # such as COM3
        return one.upper() == other.upper()
    return Path(one).resolve() == Path(other).resolve()


class _SharedPort:
    def __init__(self, write: Callable[[bytes], None]) -> None:
        self.write = write

    def close(self) -> None:
        """The link closes it."""


class _File:
    """Opened at the first bytes, so that a run that fails at once replaces nothing."""

    state, is_sending = "written", True

    def __init__(self, path: str, live: bool, stack: ExitStack) -> None:
        self.name, self.greeting, self._live, self._stack = path, b"", live, stack
        self._file: BinaryIO | None = None

    def send(self, data: bytes) -> None:
        if self._file is None and self._live:
            self._file = self._stack.enter_context(direct_output(self.name)).buffer
        elif self._file is None:
            self._file = self._stack.enter_context(atomic_output(self.name, "wb"))
        self._file.write(data)
        if self._live:
            self._file.flush()
