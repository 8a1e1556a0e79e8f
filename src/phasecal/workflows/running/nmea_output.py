"""NMEA for other programs: to a file, a serial port, or the clients of a TCP port.

No listener can hold a run up: one that does not keep up loses sentences or its connection.
"""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache

from phasecal.drivers.transports.address import Address, parse_address
from phasecal.drivers.transports.connection import LinkError, cause_of
from phasecal.drivers.transports.serial_port import SerialConnection
from phasecal.errors import InputError
from phasecal.files.writing import atomic_output, direct_output
from phasecal.formats.nmea import sentences
from phasecal.gnss.solution import Solution
from phasecal.sources.opening import is_live

log = logging.getLogger(__name__)

_DEFAULT_BAUD = 115_200
_MAX_CLIENTS = 32


@contextmanager
def open_nmea_output(target: str, live: bool) -> Iterator[Callable[[Solution], None]]:
    """Yield a function that sends one solution."""
    if not is_live(target):
        with ExitStack() as stack:
            # Not before the first solution, so that a run that fails at once replaces nothing.
            opener = direct_output if live else atomic_output
            file = cache(lambda: stack.enter_context(opener(target)))
            yield lambda solution: print(
                sentences(solution).decode(), end="", file=file(), flush=live
            )
        return
    address = parse_address(target, default_host="127.0.0.1")
    if address.is_caster:
        raise InputError("--nmea takes a file, serial://PORT[:BAUD] or tcp://[HOST]:PORT")
    try:
        outlet = _SerialOutlet(address) if address.scheme == "serial" else _Server(address)
    except (LinkError, OSError, UnicodeError) as error:
        raise InputError(f"--nmea {address.name}: {cause_of(error)}") from None
    with closing(outlet):
        yield lambda solution: outlet.send(sentences(solution))


class _Server:
    def __init__(self, address: Address) -> None:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._listener = socket.create_server((address.host, address.port), family=family)
        self._listener.setblocking(False)
        self._clients: list[socket.socket] = []

    def send(self, data: bytes) -> None:
        self._accept()
        self._clients = [client for client in self._clients if self._takes(client, data)]

    def _accept(self) -> None:
        while len(self._clients) < _MAX_CLIENTS:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            client.setblocking(False)
            self._clients.append(client)

    @staticmethod
    def _takes(client: socket.socket, data: bytes) -> bool:
        try:
            client.sendall(data)
        except OSError:
            client.close()
            return False
        return True

    def close(self) -> None:
        for each in (*self._clients, self._listener):
            each.close()


class _SerialOutlet:
    """Opens its port again after it was unplugged."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._port: SerialConnection | None = self._open()

    def _open(self) -> SerialConnection:
        baud = self._address.baud or _DEFAULT_BAUD
        return SerialConnection(self._address.host, baud, write_patience_s=0.002)

    def send(self, data: bytes) -> None:
        try:
            self._port = self._port or self._open()
            self._port.write(data)
        except (LinkError, OSError):
            if self._port is not None:
                log.warning("--nmea %s: the port is gone (reconnecting)", self._address.name)
            self.close()

    def close(self) -> None:
        if self._port is not None:
            self._port.close()
        self._port = None
