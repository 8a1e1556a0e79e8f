"""Splitting a stream of mixed protocols into checked frames."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phasecal.drivers.decoding.frame_scan import MAX_FRAME_BYTES, RUNNING_VALUES, format_table, scan
from phasecal.drivers.decoding.replies import Gaps
from phasecal.drivers.makes import DRIVERS

_PROTOCOLS = [driver.frame_format.protocol for driver in DRIVERS]
_FORMATS = format_table([driver.frame_format for driver in DRIVERS])
_SLICE_BYTES = 65_536  # the running checksums of this much stay in the processor's cache


class Frame(NamedTuple):
    protocol: str
    data: bytes  # from the sync bytes to the checksum
    kind: int  # UBX class << 8 | id, SBF block number, RTCM message number, Trimble packet type


class FrameSpans(NamedTuple):
    """Frames as spans of one buffer, for callers that skip most of them."""

    data: bytes
    keys: list[int]  # position in DRIVERS << 16 | kind
    starts: list[int]
    ends: list[int]


class Framer:
    """Finds the frames whose checksums hold, however the stream is cut into chunks."""

    def __init__(self) -> None:
        self._gaps = Gaps()
        self.key_counts: Counter[int] = Counter()
        self._unsettled = b""
        capacity = _SLICE_BYTES + MAX_FRAME_BYTES
        self._running = np.zeros((RUNNING_VALUES, capacity + 1), np.int32)
        shortest = min(driver.frame_format.min_size for driver in DRIVERS)
        self._found = np.empty((3, capacity // shortest + 1), np.int64)

    @property
    def dropped_bytes(self) -> int:
        """Those in no valid frame and in no reply to a command: damage, text, other protocols."""
        return self._gaps.damaged_bytes

    @property
    def frame_counts(self) -> Counter[str]:
        """The number of frames of each protocol."""
        counts: Counter[str] = Counter()
        for key, count in list(self.key_counts.items()):  # a live view reads from another thread
            counts[_PROTOCOLS[key >> 16]] += count
        return counts

    def feed(self, data: bytes) -> list[Frame]:
        """Return the frames that these bytes complete."""
        return [frame for batch in self.batches(data) for frame in _frames(batch)]

    def flush(self) -> list[Frame]:
        """End the stream, and return the frames that lay behind an unfinished one."""
        return _frames(self.last_batch())

    def batches(self, data: bytes) -> Iterator[FrameSpans]:
        for start in range(0, len(data), _SLICE_BYTES):
            yield self._scan(self._unsettled + data[start : start + _SLICE_BYTES], is_last=False)

    def last_batch(self) -> FrameSpans:
        return self._scan(self._unsettled, is_last=True)

    def _scan(self, data: bytes, is_last: bool) -> FrameSpans:
        count, settled = scan(data, _FORMATS, is_last, self._running, self._found)
        keys, starts, ends = self._found[:, :count].tolist()
        self._unsettled = data[settled:]
        if settled > sum(ends) - sum(starts):
            self._note_gaps(data, [0, *ends], [*starts, settled])
        elif count:
            self._gaps.close()
        self.key_counts.update(keys)
        return FrameSpans(data, keys, starts, ends)

    def _note_gaps(self, data: bytes, starts: list[int], ends: list[int]) -> None:
        """A frame follows each of these spans but the last."""
        if ends[0] == 0:
            self._gaps.close()
        for place in np.flatnonzero(np.subtract(ends, starts)).tolist():
            self._gaps.extend(data[starts[place] : ends[place]])
            if place < len(starts) - 1:
                self._gaps.close()


def _frames(batch: FrameSpans) -> list[Frame]:
    return [
        Frame(_PROTOCOLS[key >> 16], batch.data[start:end], key & 0xFFFF)
        for key, start, end in zip(batch.keys, batch.starts, batch.ends, strict=True)
    ]
