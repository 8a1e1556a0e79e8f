"""An NTRIP client. It asks in version 2, and again in version 1 if a caster will not have that.

Nothing that a caster says is repeated in an error, since it could echo the password.
"""

import base64
import re
import time
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from phasecal.drivers.transports.address import PASSWORD_VARIABLE, Address
from phasecal.drivers.transports.connection import PATIENCE_S, LinkError, SocketConnection
from phasecal.errors import InputError

GGA_INTERVAL_S = 10.0

_MAX_HEADER_BYTES = 1 << 16
_MAX_TABLE_BYTES = 1 << 24
_MAX_SIZE_LINE_BYTES = 256
_STATUS = re.compile(rb"(ICY|SOURCETABLE|HTTP/\d\.\d) +(\d{3})")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,8})[ \t]*(;.*)?")
_VERSION_REFUSED = (400, 501, 505)


class Mountpoint(NamedTuple):
    """One stream of a source table."""

    name: str
    place: str
    format: str
    systems: str
    latitude: str
    longitude: str
    needs_gga: bool


class _Reply(NamedTuple):
    status: int
    is_table: bool
    is_chunked: bool
    body: bytes  # as much as came with the header


class Dechunker:
    """Takes HTTP chunk framing off a body that arrives in any pieces."""

    def __init__(self) -> None:
        self._line = b""
        self._left_bytes = 0
        self.ended = False

    def feed(self, data: bytes) -> bytes:
        parts = []
        while data and not self.ended:
            if self._left_bytes:
                parts.append(data[: self._left_bytes])
                self._left_bytes -= len(parts[-1])
                data = data[len(parts[-1]) :]
                continue
            line, newline, data = (self._line + data).partition(b"\n")
            self._line = b"" if newline else line
            if len(line) > _MAX_SIZE_LINE_BYTES or (newline and line.strip()):
                self._begin_chunk(line.strip())
        return b"".join(parts)

    def _begin_chunk(self, line: bytes) -> None:
        match = _CHUNK_SIZE.fullmatch(line)
        if match is None or len(line) > _MAX_SIZE_LINE_BYTES:
            raise LinkError("the caster's chunked transfer is damaged")
        self._left_bytes = int(match[1], 16)
        self.ended = not self._left_bytes


class _Response:
    """One request and the body that answers it."""

    def __init__(self, address: Address, mount: str, gga: bytes) -> None:
        for version in (2, 1):
            self.socket = SocketConnection(address.host, address.port, "tls" in address.scheme)
            try:
                self.socket.write(_request(address, mount, version, gga))
                reply = _read_reply(self.socket)
            except BaseException:
                self.close()
                raise
            if reply is not None and (version == 1 or reply.status not in _VERSION_REFUSED):
                break
            self.close()
        if reply is None:
            raise LinkError("it hung up without an answer; is it a caster, or does it need TLS?")
        self.reply = reply
        self._waiting = reply.body
        self._dechunker = Dechunker() if reply.is_chunked else None

    def read(self) -> bytes:
        if self._dechunker and self._dechunker.ended:
            raise LinkError("the caster ended the stream")
        data, self._waiting = self._waiting or self.socket.read(), b""
        return self._dechunker.feed(data) if self._dechunker else data

    def close(self) -> None:
        self.socket.close()


class NtripConnection:
    """The stream of one mountpoint. `position` gives the GGA sentence to upload, or nothing."""

    def __init__(self, address: Address, position: Callable[[], bytes]) -> None:
        self._position = position
        self._gga_due_s = 0.0
        self._response = _Response(address, address.mount, position())
        reply = self._response.reply
        if reply.status != 200 or reply.is_table:
            self.close()
            raise _refusal(address, reply)

    def read(self) -> bytes:
        if time.monotonic() >= self._gga_due_s and (gga := self._position()):
            self._gga_due_s = time.monotonic() + GGA_INTERVAL_S
            self.write(gga)
        return self._response.read()

    def write(self, data: bytes) -> None:
        self._response.socket.write(data)

    def close(self) -> None:
        self._response.close()


def fetch_source_table(address: Address) -> list[Mountpoint]:
    with closing(_Response(address, "", b"")) as response:
        if response.reply.status != 200:
            raise _refusal(address, response.reply)
        text, deadline_s = bytearray(), time.monotonic() + 6 * PATIENCE_S
        while b"ENDSOURCETABLE" not in text[-64:]:
            if len(text) > _MAX_TABLE_BYTES or time.monotonic() > deadline_s:
                raise LinkError("its source table does not end; is it a caster?")
            try:
                text += response.read()
            except (LinkError, OSError):  # some casters close in place of the last line
                break
    rows = [line.split(";") + [""] * 12 for line in text.decode("utf-8", "replace").splitlines()]
    return [
        Mountpoint(row[1], row[2], row[3], row[6], row[9], row[10], needs_gga=row[11] == "1")
        for row in rows
        if row[0] == "STR"
    ]


def _request(address: Address, mount: str, version: int, gga: bytes) -> bytes:
    """Host and mount were checked when parsed and the login is encoded, so none can add a line."""
    host = f"[{address.host}]" if ":" in address.host else address.host
    lines = [
        f"GET /{mount} HTTP/1.{version - 1}",
        f"Host: {host}:{address.port}",
        "User-Agent: NTRIP phasecal",
    ]
    if version == 2:
        lines += ["Ntrip-Version: Ntrip/2.0", "Connection: close"]
        lines += [f"Ntrip-GGA: {gga.decode().strip()}"] if gga else []
    if address.user or address.password:
        login = f"{address.user}:{address.password}".encode("utf-8", "surrogateescape")
        lines.append(f"Authorization: Basic {base64.b64encode(login).decode()}")
    return "".join(f"{line}\r\n" for line in [*lines, ""]).encode()


def _read_reply(connection: SocketConnection) -> _Reply | None:
    """Return None if the caster hangs up without a word."""
    data, deadline_s = b"", time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline_s and len(data) < _MAX_HEADER_BYTES:
        try:
            data += connection.read()
        except (LinkError, OSError):
            return _parse_reply(data + b"\r\n\r\n") if data else None
        if reply := _parse_reply(data):
            return reply
    raise LinkError("it gave no NTRIP answer; check host and port")


def _parse_reply(data: bytes) -> _Reply | None:
    """Return None while the header is incomplete."""
    first, newline, rest = data.partition(b"\n")
    if not newline:
        return None
    status = _STATUS.match(first)
    if status is None:
        if b"password" in first.lower():  # version 1 casters may say "ERROR - Bad Password"
            return _Reply(401, is_table=False, is_chunked=False, body=b"")
        raise LinkError("its answer is not NTRIP; a raw stream is named tcp://HOST:PORT")
    code, is_table = int(status[2]), status[1] == b"SOURCETABLE"
    if code != 200 or not status[1].startswith(b"HTTP"):  # version 1 need not send a header
        return _Reply(code, is_table, is_chunked=False, body=rest.removeprefix(b"\r\n"))
    end = re.search(rb"\n\r?\n", data)
    if end is None:
        return None
    header = data[: end.start()].lower()
    return _Reply(
        code,
        is_table=bool(re.search(rb"\ncontent-type: *(gnss/sourcetable|text/html)", header)),
        is_chunked=bool(re.search(rb"\ntransfer-encoding:.*chunked", header)),
        body=data[end.end() :],
    )


def _refusal(address: Address, reply: _Reply) -> Exception:
    if reply.status in (401, 403):
        problem = "refused the user name or password" if address.user else "requires a password"
        return InputError(
            f"the caster {problem}; give USER:PASSWORD@ in the address, or USER@ and the "
            f"password in {PASSWORD_VARIABLE}"
        )
    if reply.is_table or reply.status == 404:
        caster = address.name.removesuffix(f"/{address.mount}")
        return LinkError(
            f"the caster does not offer this mountpoint now; `phasecal ports {caster}` lists them"
        )
    return LinkError(f"the caster answered with status {reply.status}")
