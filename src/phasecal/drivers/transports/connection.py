"""What every transport offers, and the plain TCP one."""

import socket
from contextlib import suppress
from typing import Protocol

from phasecal.errors import InputError

POLL_S = 0.1
READ_BYTES = 1 << 14
PATIENCE_S = 10.0  # for a connection, a reply or a write


class LinkError(Exception):
    """A connection failed in a way that may pass. The text says how, without naming the source."""


class Connection(Protocol):
    """A two-way byte stream. Its methods raise LinkError or OSError once it is lost."""

    def read(self) -> bytes:
        """Return what has arrived as soon as anything has, or nothing after POLL_S."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


def cause_of(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)


class SocketConnection:
    def __init__(self, host: str, port: int, tls: bool = False) -> None:
        try:
            self._socket = socket.create_connection((host, port), PATIENCE_S)
        except (OSError, UnicodeError) as error:
            raise LinkError(f"cannot connect ({cause_of(error)}); check host and port") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self._socket = _secured(self._socket, host)
        self._socket.settimeout(POLL_S)

    def read(self) -> bytes:
        try:
            data = self._socket.recv(READ_BYTES)
        except TimeoutError:
            return b""
        if not data:
            raise LinkError("the other end closed the connection")
        return data

    def write(self, data: bytes) -> None:
        # A relay may never read. That is no reason to give up what it sends.
        with suppress(TimeoutError):
            self._socket.sendall(data)

    def write_whole(self, data: bytes) -> None:
        """Write for a stream in which a missing piece would spoil what follows."""
        self._socket.settimeout(PATIENCE_S)
        try:
            self._socket.sendall(data)
        except TimeoutError:
            raise LinkError("it takes no more data") from None
        self._socket.settimeout(POLL_S)

    def close(self) -> None:
        self._socket.close()


def _secured(plain: socket.socket, host: str) -> socket.socket:
    import ssl

    try:
        return ssl.create_default_context().wrap_socket(plain, server_hostname=host)
    except ssl.SSLCertVerificationError as error:
        raise InputError(
            f"its TLS certificate is not trusted ({error.verify_message}); check the host name "
            "and this computer's date, or name its authority's certificate in SSL_CERT_FILE"
        ) from None
    except OSError as error:
        raise LinkError(f"TLS failed ({cause_of(error)}); is this the caster's TLS port?") from None
