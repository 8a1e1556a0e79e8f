"""Merging the records of two recordings into the order that the engine wants."""

from collections.abc import Iterable, Iterator
from typing import Literal, TypeAlias

from phasecal.gnss.records import Epoch, Record

Role: TypeAlias = Literal["rover", "base"]

SAME_INSTANT_NS = 20_000_000  # receivers let their tags drift up to 10 ms off the second


def interleave(rover: Iterable[Record], base: Iterable[Record]) -> Iterator[tuple[Role, Record]]:
    """Yield all rover records, each epoch after the base epochs on either side of it."""
    base_records = iter(base)
    base_time_ns = -1
    for record in rover:
        if isinstance(record, Epoch):
            while base_time_ns < record.time_ns - SAME_INSTANT_NS:
                ahead = next(base_records, None)
                if ahead is None:
                    break
                if isinstance(ahead, Epoch):
                    base_time_ns = ahead.time_ns
                yield "base", ahead
        yield "rover", record
