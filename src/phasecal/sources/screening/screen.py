"""The stage between a receiver's records and whatever uses them."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.records import Epoch, EventMark, Record, Station
from phasecal.gnss.time import SECOND_NS
from phasecal.sources.screening.channels import ChannelCheck
from phasecal.sources.screening.conventions import SignalConventions
from phasecal.sources.screening.motion import MotionWindow
from phasecal.sources.screening.references import References
from phasecal.sources.screening.regrouping import Regrouping
from phasecal.sources.screening.time_offsets import TimeOffsets

# Signals are checked after 1, 2, 4 ... epochs, and afresh when something has changed.
_LONGEST_WINDOW_EPOCHS = 128
_UNDECIDED_WINDOW_EPOCHS = 4
_LOOK_AHEAD_EPOCHS = 32


class ReceiverScreen:
    """Corrects time tags, labels and conventions where the answer is certain, and says so.

    A signal that cannot be corrected is flagged INCONSISTENT and, unless `keeps_values`, emptied.
    A file is read ahead while its signals are new, so that its first epochs are corrected too. A
    stream is not delayed, unless one of its systems is stamped late.
    """

    def __init__(
        self,
        name: str,
        references: References,
        *,
        is_stored: bool,
        is_log: bool,
        keeps_values: bool,
    ) -> None:
        self._name, self._references, self._is_log = name, references, is_log
        self._look_ahead_epochs = _LOOK_AHEAD_EPOCHS if is_stored else 0
        self._window, self._window_epochs, self._epochs_since_change = MotionWindow(), 1, 0
        self._channels = ChannelCheck(name, references.navigation.channels, is_log)
        self._conventions = SignalConventions(name, keeps_values)
        self._time = TimeOffsets(name, references, may_be_local_time=not is_log)
        self._regrouping = Regrouping(keeps_values)
        self._waiting: deque[Record] = deque()

    def apply(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            yield from self.admit(record)
        while self._waiting:
            yield from self._corrected(self._waiting.popleft())
        yield from self._regrouping.flush(self._time.system_offsets_s)

    def admit(self, record: Record) -> Iterator[Record]:
        """Take a record, and yield those that are ready."""
        if isinstance(record, Ephemeris | Klobuchar):
            yield (
                record
                if isinstance(record, Klobuchar)
                else self._references.add(self._name, record)
            )
            return
        if isinstance(record, Epoch):
            yield from self._references.take_given(record.time_ns)
            self._examine(record)
        elif isinstance(record, Station):
            self._window_epochs, self._epochs_since_change = 1, 0
        self._waiting.append(record)
        is_settled = self._epochs_since_change >= self._look_ahead_epochs
        while len(self._waiting) > (0 if is_settled else self._look_ahead_epochs):
            yield from self._corrected(self._waiting.popleft())

    def _examine(self, epoch: Epoch) -> None:
        is_new = self._conventions.has_new_signal(epoch)
        if is_new:
            self._window_epochs, self._epochs_since_change = 1, 0
        self._epochs_since_change += 1
        self._window.epochs.append(epoch)
        if len(self._window.epochs) >= self._window_epochs:
            motion = self._window.close()
            self._channels.update(epoch, motion)
            self._conventions.update(epoch, motion, self._channels.channels(epoch))
            is_undecided = self._conventions.is_undecided
            longest = _UNDECIDED_WINDOW_EPOCHS if is_undecided else _LONGEST_WINDOW_EPOCHS
            self._window_epochs = 1 if is_new else min(2 * self._window_epochs, longest)

    def _corrected(self, record: Record) -> Iterator[Record]:
        if isinstance(record, Epoch):
            record = self._channels.corrected(record)
            if self._conventions.has_faults:
                record = record.take(np.arange(len(record)))
                self._conventions.correct(record, self._channels.channels(record))
            record = _shifted(record, self._references.era_shift_ns(self._name, record.time_ns))
            self._time.update(record)
            record = _shifted(record, self._time.offset_s * SECOND_NS)
        elif isinstance(record, EventMark):
            shift_ns = self._references.era_shift_ns(self._name, record.time_ns)
            shift_ns += (
                0 if self._is_log else self._time.offset_s * SECOND_NS
            )  # RINEX has one scale
            record = replace(record, time_ns=record.time_ns + shift_ns)
        return self._regrouping.admit(record, self._time.system_offsets_s)


def _shifted(epoch: Epoch, shift_ns: int) -> Epoch:
    return replace(epoch, time_ns=epoch.time_ns + shift_ns) if shift_ns else epoch
