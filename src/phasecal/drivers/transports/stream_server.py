"""A TCP server, or a caster, that sends one stream to every client and waits for none."""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from phasecal.drivers.transports.address import Address
from phasecal.drivers.transports.connection import PATIENCE_S, POLL_S, READ_BYTES
from phasecal.drivers.transports.ntrip_caster import MAX_REQUEST_BYTES, Offer, answer

log = logging.getLogger(__name__)

MAX_CLIENTS = 64
MAX_BACKLOG_BYTES = 1 << 20
MAX_BEHIND_S = 30.0  # older corrections are of no use, and a new connection starts afresh

_SYSTEM_BUFFER_BYTES = 1 << 15  # or the system would hide many minutes of backlog
_LAST_BYTES_S = 2.0


@dataclass(eq=False)
class _Client:
    socket: socket.socket
    streams: bool
    request: bytes | None  # None once it is answered
    framed: Callable[[bytes], bytes] = bytes
    backlog: bytearray = field(default_factory=bytearray)
    level_s: float = field(default_factory=time.monotonic)  # when it last had no backlog
    may_speak: bool = True


class StreamServer:
    """With an `offer` it is a caster. Each new client first gets `greeting`."""

    def __init__(self, address: Address, offer: Offer | None = None) -> None:
        self.name, self.offer, self.greeting = address.name, offer, b""
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._listener = socket.create_server((address.host, address.port), family=family)
        self._listener.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._clients: list[_Client] = []
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name=self.name, daemon=True)
        self._thread.start()

    @property
    def listeners(self) -> int:
        return sum(client.streams for client in list(self._clients))

    @property
    def state(self) -> str:
        return "1 client" if self.listeners == 1 else f"{self.listeners} clients"

    @property
    def is_sending(self) -> bool:
        return self.listeners > 0

    def send(self, data: bytes) -> None:
        with self._lock:
            while self._accept():  # whoever has connected by now gets this
                pass
            for client in [each for each in self._clients if each.streams]:
                self._queue(client, client.framed(data))

    def close(self) -> None:
        deadline_s = time.monotonic() + _LAST_BYTES_S
        while any(each.backlog for each in list(self._clients)) and time.monotonic() < deadline_s:
            time.sleep(POLL_S / 10)
        self._stop.set()
        self._thread.join()
        for client in list(self._clients):
            self._drop(client)
        self._selector.close()
        self._listener.close()

    def _serve(self) -> None:
        while not self._stop.is_set():
            is_behind = any(each.backlog for each in list(self._clients))
            ready = self._selector.select(POLL_S / 10 if is_behind else POLL_S)
            with self._lock:
                for key, _ in ready:
                    if key.data is None:
                        self._accept()
                    elif key.data in self._clients:
                        self._read(key.data)
                for client in list(self._clients):
                    self._flush(client)

    def _accept(self) -> bool:
        try:
            connection, _ = self._listener.accept()
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SYSTEM_BUFFER_BYTES)
        except OSError:
            return False
        if len(self._clients) >= MAX_CLIENTS:
            # Connections that have asked for nothing must not lock a rover out.
            idle = next((each for each in self._clients if not each.streams), None)
            if idle is None:
                connection.close()
                return False
            self._drop(idle)
        client = _Client(connection, self.offer is None, None if self.offer is None else b"")
        self._clients.append(client)
        self._selector.register(connection, selectors.EVENT_READ, client)
        if client.streams:
            self._queue(client, self.greeting)
        return True

    def _read(self, client: _Client) -> None:
        """Take a request. What else a client sends, such as GGA, is discarded."""
        try:
            data = client.socket.recv(READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            self._drop(client)
            return
        if not data:  # it may still be listening, as `nc` is; the next write will tell
            client.may_speak = False
            self._selector.unregister(client.socket)
        if client.request is None or self.offer is None:
            return
        client.request += data.replace(b"\r", b"")
        if b"\n\n" in client.request:
            header, client.streams, client.framed = answer(
                client.request.partition(b"\n\n")[0], self.offer
            )
            client.request = None
            greets = client.streams and self.greeting
            self._queue(client, header + (client.framed(self.greeting) if greets else b""))
        elif not data or len(client.request) > MAX_REQUEST_BYTES:
            self._drop(client)

    def _queue(self, client: _Client, data: bytes) -> None:
        if not client.backlog:
            client.level_s = time.monotonic()
        client.backlog += data
        self._flush(client)

    def _flush(self, client: _Client) -> None:
        try:
            if client.backlog:
                del client.backlog[: client.socket.send(client.backlog)]
        except BlockingIOError:
            pass
        except OSError:
            self._drop(client)
            return
        waited_s = time.monotonic() - client.level_s
        if len(client.backlog) > MAX_BACKLOG_BYTES or (client.backlog and waited_s > MAX_BEHIND_S):
            log.warning("%s: dropped a client that does not keep up", self.name)
            self._drop(client)
        elif not (client.streams or client.backlog) and (
            client.request is None or waited_s > PATIENCE_S
        ):
            self._drop(client)

    def _drop(self, client: _Client) -> None:
        self._clients.remove(client)
        if client.may_speak:
            self._selector.unregister(client.socket)
        client.socket.close()
