"""Choosing which epochs of a run go into a static adjustment."""

import logging
from dataclasses import replace

import numpy as np

from phasecal.gnss.records import LOST_LOCK
from phasecal.gnss.signals import BAND_COUNT, SATELLITE_COUNT
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import SingleDifferences

logger = logging.getLogger(__name__)

MOST_PHASES = 120_000  # errors stay correlated for minutes, so more cost memory and add little

_SAME_TAG_NS = 5_000_000
_TAG_LEAD_NS = 15_000_000  # a tag this far short of a round time still counts as that time


class EpochCollector:
    """Keeps one rover epoch for each base epoch and interval, and every loss of lock in between.

    Without an interval it keeps all, until it has to thin them to stay within `MOST_PHASES`.
    """

    def __init__(self, interval_s: float | None = None) -> None:
        self.epochs: list[SingleDifferences] = []
        self._automatic = interval_s is None
        self._interval_ns = round((interval_s or 0) * SECOND_NS)
        self._lost = np.zeros((SATELLITE_COUNT, BAND_COUNT), dtype=np.uint8)

    def add(self, differences: SingleDifferences) -> None:
        self._note_losses(differences)
        if self.epochs:
            last = self.epochs[-1]
            step_ns = _base_time_ns(differences) - _base_time_ns(last)
            if abs(step_ns) < _SAME_TAG_NS and abs(differences.age_s) < abs(last.age_s):
                self._note_losses(self.epochs.pop())
            elif step_ns < _SAME_TAG_NS or self._slot(differences) == self._slot(last):
                return
        rows = differences.satellite, differences.band
        self.epochs.append(replace(differences, flags=differences.flags | self._lost[rows]))
        self._lost[rows] = 0
        if self._automatic and len(self.epochs) * len(differences.band) > MOST_PHASES:
            self._halve()

    def _note_losses(self, differences: SingleDifferences) -> None:
        self._lost[differences.satellite, differences.band] |= differences.flags & LOST_LOCK

    def _slot(self, differences: SingleDifferences) -> int:
        return (_base_time_ns(differences) + _TAG_LEAD_NS) // max(self._interval_ns, 1)

    def _halve(self) -> None:
        step_s = float(np.median(np.diff([_base_time_ns(epoch) for epoch in self.epochs]))) / 1e9
        self._interval_ns = max(2 * self._interval_ns, round(2 * round(step_s, 2) * SECOND_NS))
        logger.info("keeping one epoch in %g s; --interval overrides", self._interval_ns / 1e9)
        epochs, lost = self.epochs, self._lost
        self.epochs, self._lost = [], np.zeros_like(lost)
        for epoch in epochs:
            self.add(epoch)
        self._lost |= lost


def _base_time_ns(differences: SingleDifferences) -> int:
    return differences.time_ns - round(differences.age_s * SECOND_NS)
