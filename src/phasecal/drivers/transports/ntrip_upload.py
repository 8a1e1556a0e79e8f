"""An NTRIP server: the side that sends a stream to a caster.

Nothing that a caster says is repeated in an error, since it could echo the password.
"""

import base64
import re
import time

from phasecal.drivers.transports.address import PASSWORD_VARIABLE, Address
from phasecal.drivers.transports.connection import PATIENCE_S, LinkError, SocketConnection
from phasecal.drivers.transports.ntrip_caster import MAX_REQUEST_BYTES, http_chunk
from phasecal.errors import InputError

_ACCEPTED = re.compile(rb"(ICY 200|HTTP/1\.\d 200|OK)\b")
_BAD_LOGIN = re.compile(rb"HTTP/1\.\d 40[13]|password", re.IGNORECASE)
_BAD_MOUNT = re.compile(rb"HTTP/1\.\d 40[49]|mount", re.IGNORECASE)


class NtripUpload:
    """Version 2 needs a user. Without one, or if it is refused, this speaks version 1."""

    def __init__(self, address: Address) -> None:
        if not re.fullmatch(r"[^\x00-\x1f]*", address.password):
            raise InputError("its password holds a control character; retype it")
        replies = b""
        for version in (2, 1) if address.user else (1,):
            self._socket = SocketConnection(address.host, address.port, "tls" in address.scheme)
            try:
                self._socket.write_whole(_request(address, version))
                reply = self._first_line()
            except BaseException:
                self.close()
                raise
            if _ACCEPTED.match(reply):
                self._framed = http_chunk if version == 2 and b"HTTP" in reply else bytes
                return
            self.close()
            replies += reply
            if reply.startswith(b"HTTP") and _BAD_MOUNT.search(reply):
                break
        raise _refusal(replies)

    def write(self, data: bytes) -> None:
        self._socket.write_whole(self._framed(data))

    def close(self) -> None:
        self._socket.close()

    def _first_line(self) -> bytes:
        data, deadline_s = b"", time.monotonic() + PATIENCE_S
        while b"\n" not in data and len(data) < MAX_REQUEST_BYTES and time.monotonic() < deadline_s:
            try:
                data += self._socket.read()
            except (LinkError, OSError):
                break
        return data.partition(b"\n")[0]


def _request(address: Address, version: int) -> bytes:
    lines = [f"SOURCE {address.password} /{address.mount}", "Source-Agent: NTRIP phasecal"]
    if version == 2:
        host = f"[{address.host}]" if ":" in address.host else address.host
        login = f"{address.user}:{address.password}".encode("utf-8", "surrogateescape")
        lines = [
            f"POST /{address.mount} HTTP/1.1",
            f"Host: {host}:{address.port}",
            "Ntrip-Version: Ntrip/2.0",
            "User-Agent: NTRIP phasecal",
            f"Authorization: Basic {base64.b64encode(login).decode()}",
            "Connection: close",
            "Transfer-Encoding: chunked",
        ]
    return "".join(f"{line}\r\n" for line in [*lines, ""]).encode("utf-8", "surrogateescape")


def _refusal(replies: bytes) -> Exception:
    if _BAD_MOUNT.search(replies):
        return LinkError("the caster does not know this mountpoint, or another server feeds it")
    if _BAD_LOGIN.search(replies):
        return InputError(
            "the caster refused the upload's password; give USER:PASSWORD@ or :PASSWORD@ in the "
            f"address, or USER@ and the password in {PASSWORD_VARIABLE}"
        )
    return LinkError("it did not accept the upload; is it a caster, or does it need TLS?")
