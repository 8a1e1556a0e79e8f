"""Where a virtual receiver plugs in: a pseudo-terminal, or a TCP port on loopback.

Nothing here blocks, so one thread can serve every port.
"""

import os
import socket
import sys
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from phasecal.errors import InputError
from phasecal.simulator.stream_options import BAUD_RATES

LOOPBACK = "127.0.0.1"
_READ_BYTES = 4096
_REFILL_S = 0.02
_ODD_BAUD = 14_400  # stands for any rate that no virtual receiver has


class Port(Protocol):
    address: str  # as phasecal names a source
    path: str  # as pyserial's `serial_for_url` names it

    def read(self) -> bytes | None:
        """Return what the host has sent, or None while no host has the port open."""

    def write(self, data: bytes) -> int:
        """Return how many bytes were taken."""

    def has_unread(self) -> bool:
        """Tell whether written bytes would be lost if the port closed now."""

    def host_baud(self) -> int | None:
        """Return the rate that the host has set, or None if the port has no such thing."""

    def set_plugged(self, plugged: bool) -> None: ...

    def close(self) -> None: ...


class Outbox:
    """Pieces that wait for a slow reader. One leaves at a time, so fragments arrive apart."""

    def __init__(self) -> None:
        self._pieces: deque[bytes] = deque()
        self.size_bytes = 0

    def add(self, pieces: Iterable[bytes]) -> None:
        for piece in filter(None, pieces):
            self._pieces.append(piece)
            self.size_bytes += len(piece)

    def flush(self, port: "Port | ClientSocket") -> None:
        if self._pieces:
            taken = port.write(self._pieces[0])
            self.size_bytes -= taken
            if rest := self._pieces.popleft()[taken:]:
                self._pieces.appendleft(rest)

    def clear(self) -> None:
        self._pieces.clear()
        self.size_bytes = 0


class ClientSocket:
    """One accepted TCP client."""

    def __init__(self, accepted: socket.socket) -> None:
        accepted.setblocking(False)
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = accepted

    def read(self) -> bytes | None:
        """Return None once the client has gone."""
        try:
            return self._socket.recv(_READ_BYTES) or None
        except BlockingIOError:
            return b""
        except OSError:
            return None

    def write(self, data: bytes) -> int:
        try:
            return self._socket.send(data)
        except OSError:  # full, or gone, which the next read reports
            return 0

    def close(self) -> None:
        self.read()  # closing with unread input would reset the connection and lose our output
        self._socket.close()


class Listener:
    """A TCP port on loopback that keeps its number while it is shut."""

    def __init__(self) -> None:
        self.number = 0
        self._socket: socket.socket | None = None
        self.set_open(True)

    def set_open(self, is_open: bool) -> None:
        if is_open and self._socket is None:
            try:
                self._socket = socket.create_server((LOOPBACK, self.number))
            except OSError as error:
                raise InputError(f"cannot listen on {LOOPBACK}:{self.number}: {error}") from None
            self._socket.setblocking(False)
            self.number = self._socket.getsockname()[1]
        elif not is_open and self._socket is not None:
            self._socket.close()
            self._socket = None

    def accept(self) -> ClientSocket | None:
        try:
            return ClientSocket(self._socket.accept()[0]) if self._socket else None
        except (BlockingIOError, ConnectionError):
            return None


class TcpPort:
    """Serves one host at a time, as a receiver's network port does. The next one waits."""

    def __init__(self) -> None:
        self._listener = Listener()
        self._host: ClientSocket | None = None
        self.address = f"tcp://{LOOPBACK}:{self._listener.number}"
        self.path = f"socket://{LOOPBACK}:{self._listener.number}"

    def read(self) -> bytes | None:
        self._host = self._host or self._listener.accept()
        data = self._host.read() if self._host else None
        if data is None:
            self._hang_up()
        return data

    def write(self, data: bytes) -> int:
        return self._host.write(data) if self._host else 0

    def has_unread(self) -> bool:
        return False  # the system delivers them after the close

    def host_baud(self) -> int | None:
        return None

    def set_plugged(self, plugged: bool) -> None:
        self._listener.set_open(plugged)
        if not plugged:
            self._hang_up()

    def close(self) -> None:
        self.set_plugged(False)

    def _hang_up(self) -> None:
        if self._host:
            self._host.close()
        self._host = None


class PseudoTerminal:
    """A serial port behind a link whose path stays the same, like those in /dev/serial/by-id."""

    def __init__(self, name: str, folder: Path | None = None) -> None:
        self._owns_folder = folder is None
        self._link = (folder or Path(tempfile.mkdtemp(prefix="phasecal-"))).absolute() / name
        self._master: int | None = None
        self.path = str(self._link)
        self.address = f"serial://{self.path}"
        try:
            self.set_plugged(True)
        except OSError:
            self.close()
            raise

    def read(self) -> bytes | None:
        try:
            return None if self._master is None else os.read(self._master, _READ_BYTES) or None
        except BlockingIOError:
            return b""
        except OSError:  # how Linux says that nobody has the other end open
            return None

    def write(self, data: bytes) -> int:
        try:
            return 0 if self._master is None else os.write(self._master, data)
        except OSError:
            return 0

    def has_unread(self) -> bool:
        import select

        try:
            slave = os.open(self._link, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError:
            return False
        try:
            # Unlike FIONREAD, this sees bytes in transit. The wait covers a buffer's refill.
            return bool(select.select([slave], [], [], _REFILL_S)[0])
        finally:
            os.close(slave)

    def host_baud(self) -> int | None:
        import termios

        if self._master is None:
            return None
        speed = termios.tcgetattr(self._master)[5]
        rates = (rate for rate in BAUD_RATES if getattr(termios, f"B{rate}", rate) == speed)
        return next(rates, _ODD_BAUD)

    def set_plugged(self, plugged: bool) -> None:
        import tty

        if plugged and self._master is None:
            self._master, slave = os.openpty()
            os.set_blocking(self._master, False)
            tty.setraw(slave)
            target = os.ttyname(slave)
            os.close(slave)
            try:
                self._link.symlink_to(target)
            except OSError:
                os.close(self._master)
                self._master = None
                raise
        elif not plugged and self._master is not None:
            self._link.unlink(missing_ok=True)
            os.close(self._master)
            self._master = None

    def close(self) -> None:
        self.set_plugged(False)
        if self._owns_folder:
            self._link.parent.rmdir()


@contextmanager
def port_folder(folder: Path, names: Iterable[str]) -> Iterator[None]:
    """Hold a folder for ports of these names, rid of the links that a killed simulator left."""
    if sys.platform == "win32":
        raise InputError("--ports needs pseudo-terminals, which Windows lacks; use --tcp")
    import fcntl

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the ports: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another simulator has its ports there") from None
        for path in (folder / name for name in names):
            if path.is_symlink() and str(path.readlink()).startswith(("/dev/pts/", "/dev/ttys")):
                path.unlink()
            elif os.path.lexists(path):
                raise InputError(f"{path} is in the way of the port; choose another folder")
        yield
    finally:
        os.close(lock)


def open_port(name: str, tcp: bool = False, folder: Path | None = None) -> Port:
    """Return a pseudo-terminal, or a TCP port if asked to or where the system has none."""
    if folder is not None:
        if tcp:
            raise InputError("--ports names serial ports, and --tcp has none; give only one")
        try:
            return PseudoTerminal(name, folder)
        except OSError as error:
            raise InputError(f"{folder / name}: cannot make the port: {error.strerror}") from None
    if tcp or sys.platform == "win32":
        return TcpPort()
    try:
        return PseudoTerminal(name)
    except OSError:
        return TcpPort()
