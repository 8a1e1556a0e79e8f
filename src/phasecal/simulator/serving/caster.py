"""A small NTRIP 1 and 2 caster on loopback with one mountpoint."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import quote

from phasecal.drivers.transports.ntrip_caster import MAX_REQUEST_BYTES, Offer, answer
from phasecal.simulator.serving.ports import LOOPBACK, ClientSocket, Listener, Outbox
from phasecal.simulator.stream_options import StreamOptions
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.transmitter import Transmitter

MOUNTPOINT = "BASE"
USER = "user"
_MAX_BACKLOG_BYTES = 1 << 20  # a client that reads nothing is dropped, as casters do


@dataclass(eq=False)
class _CasterClient:
    connection: ClientSocket
    outbox: Outbox = field(default_factory=Outbox)
    received: bytes = b""
    answered: bool = False
    streaming: bool = False
    framed: Callable[[bytes], bytes] = bytes


class Caster:
    """Serves a base as RTCM 3. `uploads` holds the last lines that clients sent, such as GGA."""

    def __init__(self, options: StreamOptions) -> None:
        self.options = options
        self.uploads: deque[bytes] = deque(maxlen=100)
        self.available = True
        self._transmitter = Transmitter("rtcm3", options)
        self._listener = Listener()
        self._clients: list[_CasterClient] = []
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
                client.outbox.add(map(client.framed, pieces))

    def poll(self) -> None:
        if connection := self._listener.accept():
            self._clients.append(_CasterClient(connection))
        for client in list(self._clients):
            data = client.connection.read()
            self._take(client, data or b"")
            client.outbox.flush(client.connection)
            finished = client.answered and not client.streaming and not client.outbox.size_bytes
            flooding = len(client.received) > MAX_REQUEST_BYTES
            stuck = client.outbox.size_bytes > _MAX_BACKLOG_BYTES
            if data is None or finished or flooding or stuck:
                self._drop(client)

    def close(self) -> None:
        for client in list(self._clients):
            self._drop(client)
        self._listener.set_open(False)

    def _drop(self, client: _CasterClient) -> None:
        client.connection.close()
        self._clients.remove(client)

    def _take(self, client: _CasterClient, data: bytes) -> None:
        client.received += data
        if not client.answered and b"\r\n\r\n" in client.received:
            request, _, client.received = client.received.partition(b"\r\n\r\n")
            client.outbox.add([self._answer(client, request)])
            client.answered = True
        if client.streaming:
            *lines, client.received = client.received.split(b"\n")
            self.uploads.extend(line.strip() for line in lines if line.strip())

    def _answer(self, client: _CasterClient, request: bytes) -> bytes:
        login = f"{USER}:{self.options.password}" if self.options.password else ""
        offer = Offer(MOUNTPOINT, "Simulated base", f"MSM{self.options.msm}", login)
        header, client.streaming, client.framed = answer(request, offer, self.available)
        if client.streaming:
            self._transmitter.restart()
        return header
