"""What a bad link does to the bytes that cross it."""

import math
from collections import deque

import numpy as np

from phasecal.simulator.stream_options import StreamOptions


class FaultyLink:
    """Damages, drops, delays and splits bytes as the faults say, in the scenario's own time."""

    def __init__(self, options: StreamOptions, seed: int = 0) -> None:
        self.options = options
        self._random = np.random.default_rng(seed)
        self._under_way: deque[tuple[float, list[bytes]]] = deque()

    @property
    def next_due_s(self) -> float:
        return self._under_way[0][0] if self._under_way else math.inf

    def send(self, data: bytes, elapsed_s: float) -> None:
        active = self.options.active
        if active("stall", elapsed_s) or active("unplug", elapsed_s):
            return
        for fault in active("damage", elapsed_s):
            data = self._damaged(data, fault.share)
        for fault in active("loss", elapsed_s):
            kept = self._random.random(len(data)) >= fault.share
            data = np.frombuffer(data, np.uint8)[kept].tobytes()
        sizes = [fault.size_bytes for fault in active("fragments", elapsed_s)]
        delay_s = sum(
            fault.delay_s + fault.growth * (elapsed_s - fault.start_s)
            for fault in active("delay", elapsed_s)
        )
        if data:
            pieces = self._split(data, min(sizes)) if sizes else [data]
            self._under_way.append((elapsed_s + delay_s, pieces))

    def arrivals(self, elapsed_s: float) -> list[bytes]:
        """Return the pieces that have arrived by now. None overtakes an earlier one."""
        pieces = []
        while self._under_way and self._under_way[0][0] <= elapsed_s:
            pieces += self._under_way.popleft()[1]
        return pieces

    def _damaged(self, data: bytes, share: float) -> bytes:
        values = np.frombuffer(data, np.uint8).copy()
        hit = self._random.random(len(data)) < share
        values[hit] ^= self._random.integers(1, 256, np.count_nonzero(hit), np.uint8)
        return values.tobytes()

    def _split(self, data: bytes, largest: int) -> list[bytes]:
        pieces, start = [], 0
        while start < len(data):
            size = int(self._random.integers(1, largest + 1))
            pieces.append(data[start : start + size])
            start += size
        return pieces
