"""A small NTRIP 1 and 2 caster on loopback with one mountpoint."""

import base64
from collections import deque
from dataclasses import dataclass, field
from urllib.parse import quote

from phasecal.simulator.serving.ports import LOOPBACK, ClientSocket, Listener, Outbox
from phasecal.simulator.stream_options import StreamOptions
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.transmitter import Transmitter

MOUNTPOINT = "BASE"
USER = "user"
_MAX_REQUEST_BYTES = 8192
_MAX_BACKLOG_BYTES = 1 << 20  # a client that reads nothing is dropped, as casters do


@dataclass(eq=False)
class _Client:
    connection: ClientSocket
    outbox: Outbox = field(default_factory=Outbox)
    received: bytes = b""
    answered: bool = False
    streaming: bool = False
    chunked: bool = False


class Caster:
    """Serves a base as RTCM 3. `uploads` holds the last lines that clients sent, such as GGA."""

    def __init__(self, options: StreamOptions) -> None:
        self.options = options
        self.uploads: deque[bytes] = deque(maxlen=100)
        self.available = True
        self._transmitter = Transmitter("rtcm3", options)
        self._listener = Listener()
        self._clients: list[_Client] = []
        self.host, self.port, self.mountpoint = LOOPBACK, self._listener.number, MOUNTPOINT
        login = f"{USER}:{quote(options.password, safe='')}@" if options.password else ""
        self.address = f"ntrip://{login}{self.host}:{self.port}/{MOUNTPOINT}"

    @property
    def listened_to(self) -> bool:
        return any(client.streaming for client in self._clients)

    @property
    def backlog_bytes(self) -> int:
        return max((client.outbox.size_bytes for client in self._clients), default=0)

    @property
    def drained(self) -> bool:
        return not self.backlog_bytes

    def observe(self, moment: Moment) -> None:
        unplugged = bool(self.options.active("unplug", moment.elapsed_s))
        self.available = not (unplugged or self.options.active("refuse", moment.elapsed_s))
        self._listener.set_open(not unplugged)
        for client in list(self._clients):
            if unplugged or (client.streaming and not self.available):
                self._drop(client)

    def output(self, moment: Moment) -> bytes:
        return b"".join(message.data for message in self._transmitter.messages(moment))

    def deliver(self, pieces: list[bytes]) -> None:
        for client in self._clients:
            if client.streaming:
                client.outbox.add(map(_chunk, pieces) if client.chunked else pieces)

    def poll(self) -> None:
        if connection := self._listener.accept():
            self._clients.append(_Client(connection))
        for client in list(self._clients):
            data = client.connection.read()
            self._take(client, data or b"")
            client.outbox.flush(client.connection)
            finished = client.answered and not client.streaming and not client.outbox.size_bytes
            flooding = len(client.received) > _MAX_REQUEST_BYTES
            stuck = client.outbox.size_bytes > _MAX_BACKLOG_BYTES
            if data is None or finished or flooding or stuck:
                self._drop(client)

    def close(self) -> None:
        for client in list(self._clients):
            self._drop(client)
        self._listener.set_open(False)

    def _drop(self, client: _Client) -> None:
        client.connection.close()
        self._clients.remove(client)

    def _take(self, client: _Client, data: bytes) -> None:
        client.received += data
        if not client.answered and b"\r\n\r\n" in client.received:
            request, _, client.received = client.received.partition(b"\r\n\r\n")
            client.outbox.add([self._answer(client, request.decode("latin-1"))])
            client.answered = True
        if client.streaming:
            *lines, client.received = client.received.split(b"\n")
            self.uploads.extend(line.strip() for line in lines if line.strip())

    def _answer(self, client: _Client, request: str) -> bytes:
        first, *lines = request.split("\r\n")
        method, target, *_ = [*first.split(), "", ""]
        pairs = (line.partition(":") for line in lines)
        headers = {name.strip().lower(): value.strip() for name, _, value in pairs}
        second_version = headers.get("ntrip-version", "").lower() == "ntrip/2.0"
        protocol = "HTTP/1.1" if second_version else "HTTP/1.0"
        mountpoint = target.removeprefix("/")
        if method != "GET":
            return _response(f"{protocol} 501 Not Implemented", second_version)
        if mountpoint and mountpoint != MOUNTPOINT and second_version:
            return _response(f"{protocol} 404 Not Found", second_version)
        if mountpoint != MOUNTPOINT:  # version 1 answers an unknown mountpoint with the table
            return self._source_table(second_version)
        if not self._admits(headers.get("authorization", "")):
            challenge = f'WWW-Authenticate: Basic realm="/{MOUNTPOINT}"'
            return _response(f"{protocol} 401 Unauthorized", second_version, challenge)
        client.streaming, client.chunked = True, second_version
        self._transmitter.restart()
        if not second_version:
            return b"ICY 200 OK\r\n"
        body = ("Content-Type: gnss/data", "Transfer-Encoding: chunked")
        return _response(f"{protocol} 200 OK", second_version, *body)

    def _admits(self, authorization: str) -> bool:
        expected = base64.b64encode(f"{USER}:{self.options.password}".encode()).decode()
        return self.available and (
            not self.options.password or authorization.split()[1:] == [expected]
        )

    def _source_table(self, second_version: bool) -> bytes:
        table = (
            f"STR;{MOUNTPOINT};Simulated base;RTCM 3.3;MSM{self.options.msm};2;"
            "GPS+GLO+GAL+BDS+QZS;phasecal;XXX;0.00;0.00;0;0;phasecal;none;"
            f"{'B' if self.options.password else 'N'};N;9600;\r\nENDSOURCETABLE\r\n"
        )
        status = "HTTP/1.1 200 OK" if second_version else "SOURCETABLE 200 OK"
        kind = "gnss/sourcetable" if second_version else "text/plain"
        body = (f"Content-Type: {kind}", f"Content-Length: {len(table)}")
        return _response(status, second_version, *body) + table.encode()


def _response(status: str, second_version: bool, *headers: str) -> bytes:
    version = ["Ntrip-Version: Ntrip/2.0"] if second_version else []
    lines = [status, *version, "Server: NTRIP phasecal", "Connection: close", *headers]
    return "\r\n".join([*lines, "", ""]).encode()


def _chunk(data: bytes) -> bytes:
    return b"%X\r\n%b\r\n" % (len(data), data)
