"""A serial port as a connection."""

import errno
from contextlib import suppress

import serial

from phasecal.drivers.transports.connection import POLL_S, READ_BYTES, LinkError

_WRITE_PATIENCE_S = 0.5
_WAYS_OUT = {
    errno.ENOENT: "there is no such port; `phasecal ports` lists those attached",
    errno.EACCES: "no permission to open it; on Linux, join the group dialout",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
}


class _Port(serial.Serial):
    def _reset_input_buffer(self) -> None:
        """Keep what a virtual port holds already, which pyserial discards when it opens one."""


class SerialConnection:
    def __init__(self, device: str, baud: int, write_patience_s: float = _WRITE_PATIENCE_S) -> None:
        try:
            self._port = _Port(
                device, baud, timeout=POLL_S, write_timeout=write_patience_s, exclusive=True
            )
        except Exception as error:  # pyserial lets termios.error through, which Windows lacks
            way_out = _WAYS_OUT.get(getattr(error, "errno", 0))
            raise LinkError(way_out or f"cannot open it as a serial port: {error}") from None

    def set_baud(self, baud: int) -> bool:
        """Return whether the port can run at this rate."""
        try:
            self._port.baudrate = baud
        except Exception:  # as above
            return False
        return True

    def read(self) -> bytes:
        data = b""
        try:
            data = self._port.read(1)
            return data + self._port.read(min(self._port.in_waiting, READ_BYTES)) if data else b""
        except OSError:
            if data:
                return data
            raise LinkError("the port is gone") from None

    def write(self, data: bytes) -> None:
        # A device that never reads may still be worth listening to.
        with suppress(serial.SerialTimeoutException):
            self._port.write(data)

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()
