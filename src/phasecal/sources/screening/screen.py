"""The stage between a receiver's records and whatever uses them."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from phasecal.arrays import Mask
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
_BATCH_RECORDS = 128  # of a file, in which only the last epoch is checked if nothing has changed


class ReceiverScreen:
    """Corrects time tags, labels and conventions where the answer is certain, and says so.

    A signal that cannot be corrected is flagged INCONSISTENT and, unless `keeps_values`, emptied.
    A file is read ahead while its signals are new, so that its first epochs are corrected too, and
    after that in batches. A stream is not delayed, unless one of its systems is stamped late.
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
        self._has_begun = False

    def apply(self, records: Iterable[Record]) -> Iterator[Record]:
        records = iter(records)
        while batch := list(islice(records, self._batch_size())):
            epochs = [record for record in batch if isinstance(record, Epoch)]
            may_change = len(epochs) < 2 or self._changed(epochs[-1]) is not None
            is_sound = len(epochs) >= 2 and self._are_sound(epochs) and not may_change
            is_sound = is_sound and Station not in map(type, batch)
            for record in batch:
                if is_sound and isinstance(record, Epoch):
                    yield record
                else:
                    yield from self.admit(record, may_change)
            if is_sound:
                self._time.skip_to(epochs[-1].time_ns)
                self._examine(epochs)
        yield from self._release(0)
        yield from self._regrouping.flush(self._time.system_offsets_s)

    def admit(self, record: Record, may_change: bool = True) -> list[Record]:
        """Take a record, and return those that are ready."""
        ready: list[Record] = []
        if isinstance(record, Epoch):
            if not self._has_begun:
                self._has_begun = True
                ready += self._references.take_given(record.time_ns)
            if may_change:
                ready += self._watch(record)
            if not self._conventions.knows(record.signal):
                self._look_afresh()
            self._examine([record])
        elif isinstance(record, Ephemeris):
            return [self._references.add(self._name, record)]
        elif isinstance(record, Klobuchar):
            return [record]
        elif isinstance(record, Station):
            self._look_afresh()
        is_settled = self._epochs_since_change >= self._look_ahead_epochs
        if is_settled and not self._waiting:
            return ready + self._corrected(record)
        self._waiting.append(record)
        return ready + self._release(0 if is_settled else self._look_ahead_epochs)

    def _release(self, kept: int) -> list[Record]:
        ready: list[Record] = []
        has_foreseen = False
        while len(self._waiting) > kept:
            ready += self._corrected(self._waiting.popleft())
            if not (kept or has_foreseen) and ready and isinstance(ready[-1], Epoch):
                has_foreseen = True
                self._time.foresee([self._in_era(e) for e in self._waiting if isinstance(e, Epoch)])
        return ready

    def _batch_size(self) -> int:
        is_settling = self._conventions.is_undecided or not self._look_ahead_epochs
        return 1 if is_settling else min(self._epochs_since_change, _BATCH_RECORDS) or 1

    def _are_sound(self, epochs: list[Epoch]) -> bool:
        """Return whether epochs in which no convention changes can pass as they are."""
        dated = [self._in_era(epochs[0]), *epochs[1:-1], self._in_era(epochs[-1])]
        return (
            self._time.foresee(dated)
            and (dated[0], dated[-1]) == (epochs[0], epochs[-1])
            and not self._waiting
            and self._regrouping.is_idle
            and not self._conventions.has_faults
            and self._conventions.knows(np.concatenate([epoch.signal for epoch in epochs]))
            and self._channels.are_sound(epochs)
        )

    def _changed(self, epoch: Epoch) -> Mask | None:
        return self._conventions.changed(epoch, self._channels.channels(epoch))

    def _watch(self, epoch: Epoch) -> list[Record]:
        """Where a convention changes, let out the epochs before, and begin to look afresh."""
        if (changed := self._changed(epoch)) is None:
            return []
        ready = [] if self._conventions.is_undecided else self._release(0)
        self._conventions.unsettle(changed)
        self._window = MotionWindow()
        self._look_afresh()
        return ready

    def _look_afresh(self) -> None:
        self._window_epochs, self._epochs_since_change = 1, 0

    def _examine(self, epochs: list[Epoch]) -> None:
        self._epochs_since_change += len(epochs)
        self._window.epochs += epochs
        if len(self._window.epochs) >= self._window_epochs:
            epoch, window = epochs[-1], self._window
            self._window = MotionWindow(epoch)
            self._channels.update(epoch, window)
            self._conventions.update(epoch, window, self._channels.channels(epoch))
            is_undecided = self._conventions.is_undecided
            longest = _UNDECIDED_WINDOW_EPOCHS if is_undecided else _LONGEST_WINDOW_EPOCHS
            is_first = self._epochs_since_change == 1
            self._window_epochs = 1 if is_first else min(2 * self._window_epochs, longest)

    def _in_era(self, epoch: Epoch) -> Epoch:
        return _shifted(epoch, self._references.era_shift_ns(self._name, epoch.time_ns))

    def _corrected(self, record: Record) -> list[Record]:
        if isinstance(record, Epoch):
            record = self._channels.corrected(record)
            if self._conventions.has_faults:
                record = record.take(np.arange(len(record)))
                self._conventions.correct(record, self._channels.channels(record))
            self._time.update(record := self._in_era(record))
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
