"""A virtual receiver on its port."""

import math
import time

from phasecal.simulator.devices.device import Device
from phasecal.simulator.devices.uart import misread
from phasecal.simulator.serving.ports import Outbox, Port
from phasecal.simulator.wire.moments import Moment

# A host flushes a port just after opening it, and sends its commands in quick succession.
# Output that began at once would be lost, or would lack the messages not yet asked for.
_SETTLE_S = 0.3
_FRAME_PATIENCE_S = 1.0
_MAX_BACKLOG_BYTES = 1 << 20  # beyond this, output is lost, as in a receiver's full buffer


class AttachedReceiver:
    """`address` names it for phasecal, and `path` for pyserial's `serial_for_url`."""

    def __init__(self, device: Device, port: Port) -> None:
        self.device, self.options = device, device.options
        self.address, self.path = port.address, port.path
        self.available = True
        self.listened_to = False
        self._port = port
        self._outbox = Outbox()
        self._quiet_since_s, self._received_s = time.monotonic(), math.inf

    @property
    def backlog_bytes(self) -> int:
        return self._outbox.size_bytes

    @property
    def drained(self) -> bool:
        return not self.listened_to or not (self.backlog_bytes or self._port.has_unread())

    def observe(self, moment: Moment) -> None:
        is_first = self.device.moment is None
        self.device.observe(moment)
        if is_first:
            self.device.warm_up()
        self.available = not self.options.active("unplug", moment.elapsed_s)
        self._port.set_plugged(self.available)
        if not self.available:
            self.device.power_on()  # a receiver on USB loses its power, and with it its settings
            self._lose_host()

    def output(self, moment: Moment) -> bytes:
        return self.device.output(moment)

    def deliver(self, pieces: list[bytes]) -> None:
        if self.listened_to and self.backlog_bytes < _MAX_BACKLOG_BYTES:
            self._send(pieces, self._baud)

    def poll(self) -> None:
        data = self._port.read()
        if data is None:
            self._lose_host()
            return
        self._take(data)
        self._outbox.flush(self._port)
        settled = self.listened_to or time.monotonic() - self._quiet_since_s > _SETTLE_S
        if settled and not self.listened_to:
            self.device.transmitter.restart()
        self.listened_to = settled and self.device.streaming

    def close(self) -> None:
        self._port.close()

    @property
    def _baud(self) -> int | None:
        return self.device.uart.baud if self.device.uart else None

    def _take(self, data: bytes) -> None:
        now_s, baud, commands = time.monotonic(), self._baud, self.device.command_count
        # Bytes at a wrong rate are framing errors. A new rate holds from after the reply.
        if data and not self._wrong_host_baud(baud):
            self._received_s = now_s
            self._send([self.device.answer(data)], baud)
        elif now_s - self._received_s > _FRAME_PATIENCE_S:
            self._received_s = math.inf
            self._send([self.device.answer_after_pause()], baud)
        if self.device.command_count > commands:
            self._quiet_since_s = now_s

    def _send(self, pieces: list[bytes], baud: int | None) -> None:
        if baud and pieces and (host_baud := self._wrong_host_baud(baud)):
            pieces = [misread(piece, baud, host_baud) for piece in pieces]
        self._outbox.add(pieces)

    def _wrong_host_baud(self, baud: int | None) -> int | None:
        host_baud = self._port.host_baud() if baud else None
        return None if host_baud == baud else host_baud

    def _lose_host(self) -> None:
        self.device.hang_up()
        self.listened_to = False
        self._quiet_since_s = time.monotonic()
        self._outbox.clear()
