"""Moving the rows of a system that is stamped wrongly to the epoch that they belong to."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import fields

import numpy as np

from phasecal.gnss.records import INCONSISTENT, Epoch, Record
from phasecal.gnss.signals import system_of
from phasecal.gnss.time import SECOND_NS

_MAX_WAITING = 2000  # records: a minute at 20 Hz, with room to spare


class Regrouping:
    """An epoch waits for as long as rows that are stamped late may still come for it."""

    def __init__(self, keeps_values: bool) -> None:
        self._keeps_values = keeps_values
        self._waiting: deque[Record] = deque()
        self._moved: dict[tuple[int, int], Epoch] = {}  # by true time and system

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def admit(self, record: Record, offsets_s: Mapping[int, int]) -> list[Record]:
        """Take a record, and return those that are ready."""
        return list(self._regroup(record, offsets_s)) if offsets_s or self._waiting else [record]

    def _regroup(self, record: Record, offsets_s: Mapping[int, int]) -> Iterator[Record]:
        if not isinstance(record, Epoch):
            self._waiting.append(record)
            return
        system = system_of(record.satellite)
        for each, offset_s in offsets_s.items():
            if (rows := system == each).any():
                self._moved[record.time_ns + offset_s * SECOND_NS, each] = record.take(rows)
        if not np.isin(system, list(offsets_s)).all():
            self._waiting.append(record)
        complete_ns = record.time_ns + min([0, *offsets_s.values()]) * SECOND_NS
        while self._waiting:
            oldest = self._waiting[0]
            is_open = isinstance(oldest, Epoch) and complete_ns < oldest.time_ns <= record.time_ns
            if is_open and len(self._waiting) < _MAX_WAITING:
                break
            yield self._completed(self._waiting.popleft(), offsets_s)
        self._moved = {key: rows for key, rows in self._moved.items() if key[0] > complete_ns}

    def flush(self, offsets_s: Mapping[int, int]) -> Iterator[Record]:
        while self._waiting:
            yield self._completed(self._waiting.popleft(), offsets_s)

    def _completed(self, record: Record, offsets_s: Mapping[int, int]) -> Record:
        if not isinstance(record, Epoch):
            return record
        system = system_of(record.satellite)
        parts = [record.take(~np.isin(system, list(offsets_s)))]
        for each in offsets_s:
            if (part := self._moved.get((record.time_ns, each))) is None:
                part = record.take(system == each)
                part.flags[:] |= INCONSISTENT
                if not self._keeps_values:
                    part.code_m[:] = part.phase_cycles[:] = part.doppler_hz[:] = np.nan
            parts.append(part)
        columns = [[getattr(part, field.name) for part in parts] for field in fields(Epoch)[1:]]
        return Epoch(record.time_ns, *map(np.concatenate, columns))
