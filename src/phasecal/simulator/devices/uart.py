"""A serial line with a baud rate: what it has no time for, and what a wrong rate makes of it."""

from collections import deque
from collections.abc import Iterable

import numpy as np

_BITS_PER_BYTE = 10  # 8N1
_MIN_BUFFER_BYTES = 4096
_MAX_DEFERRED = 1000


class Uart:
    """Sends whole messages while its buffer has room, and drops the others without a sign."""

    def __init__(self, baud: int) -> None:
        self.baud = baud
        self._backlog_bytes = 0.0
        self._elapsed_s: float | None = None
        self._deferred: deque[bytes] = deque(maxlen=_MAX_DEFERRED)

    def carry(self, messages: Iterable[bytes], deferrable: Iterable[bytes], now_s: float) -> bytes:
        """Return what gets through of one epoch's output.

        Navigation data are `deferrable`: on the air they trickle in over half a minute, so here
        they wait for spare time.
        """
        interval_s = 1.0 if self._elapsed_s is None else now_s - self._elapsed_s
        self._elapsed_s, room_bytes = now_s, interval_s * self.baud / _BITS_PER_BYTE
        self._backlog_bytes = max(self._backlog_bytes - room_bytes, 0.0)
        sent = []
        for data in messages:
            if self._backlog_bytes + len(data) <= max(room_bytes, _MIN_BUFFER_BYTES):
                self._backlog_bytes += len(data)
                sent.append(data)
        self._deferred.extend(deferrable)
        spare_bytes = (room_bytes - self._backlog_bytes) / 2
        while self._deferred and spare_bytes > 0:
            sent.append(self._deferred.popleft())
            self._backlog_bytes += len(sent[-1])
            spare_bytes -= len(sent[-1])
        return b"".join(sent)


def misread(data: bytes, sent_baud: int, read_baud: int) -> bytes:
    """Return the bytes that a UART finds in these when it samples them at another rate."""
    bits = np.unpackbits(np.frombuffer(data, np.uint8)[:, None], axis=1, bitorder="little")
    line = np.pad(bits, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1))).ravel()
    falls = np.flatnonzero(np.diff(line.astype(np.int8), prepend=1) < 0)
    bit_time = sent_baud / read_baud  # of the reader, in bits of the sender
    starts, idle_from = [], 0.0
    for fall in falls.tolist():
        if fall >= idle_from:
            starts.append(fall)
            idle_from = fall + (_BITS_PER_BYTE - 0.5) * bit_time
    samples = np.add.outer(starts, (np.arange(8) + 1.5) * bit_time).astype(np.int64)
    found = np.append(line, 1)[np.minimum(samples, len(line))].astype(np.uint8)
    return np.packbits(found, axis=1, bitorder="little").tobytes()
