"""Which tracking code each receiver contributes to each band.

Codes of one band can differ by a quarter or half cycle, so all satellites of a band use the same
pair of codes. Their offset then cancels within the band and becomes part of its F-ISB.
"""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from phasecal.arrays import Mask
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import (
    BAND_COUNT,
    POSITIONING_SYSTEMS,
    band_of,
    signal_name,
    system_of_band,
)
from phasecal.rtk.observations.arcs import TrackedEpoch

_PREFERRED_LETTERS = "CWIQLXPSDBZ"  # among codes that as many satellites have
_REVIEW_EPOCHS = 30
_SWITCH_GAIN = 1.5  # a switch costs the band its ambiguities and biases


class SignalChoice:
    def __init__(self, wanted_bands: Mask) -> None:
        self._wanted = wanted_bands & (system_of_band(np.arange(BAND_COUNT)) < POSITIONING_SYSTEMS)
        self.pairs: dict[int, tuple[int, int]] = {}  # rover and base signal, by band
        self.table = np.full((2, BAND_COUNT), -1, np.int64)
        self._signals_seen = self._epochs_to_review = 0

    def review_soon(self) -> None:
        self._epochs_to_review = 0

    def review(
        self, rover: TrackedEpoch, base: TrackedEpoch, favoured: Collection[tuple[int, int]]
    ) -> dict[int, tuple[int, int]] | None:
        """Choose again now and then, `favoured` pairs first; return the old choice if changed."""
        self._epochs_to_review -= 1
        signals_seen = rover.signals_seen + base.signals_seen
        if self._epochs_to_review > 0 and signals_seen <= self._signals_seen:
            return None
        self._signals_seen, self._epochs_to_review = signals_seen, _REVIEW_EPOCHS
        shared: dict[int, dict[tuple[int, int], float]] = defaultdict(dict)
        of_base = self._satellites(base.epoch)
        for rover_signal, satellites in self._satellites(rover.epoch).items():
            for base_signal, others in of_base.items():
                if band_of(rover_signal) == band_of(base_signal) and (
                    count := len(satellites & others)
                ):
                    pair = rover_signal, base_signal
                    shared[band_of(rover_signal)][pair] = count * (2 if pair in favoured else 1)
        before = dict(self.pairs)
        for band, counts in shared.items():
            best = max(counts, key=lambda pair: (counts[pair], *_preference(*pair)))
            current = counts.get(self.pairs.get(band, (-1, -1)), 0)
            if current == 0 or counts[best] > _SWITCH_GAIN * current + 1:
                self.pairs[band] = self.table[:, band] = best
        return before if self.pairs != before else None

    def _satellites(self, epoch: Epoch) -> dict[int, set[int]]:
        rows = self._wanted[epoch.band] & np.isfinite(epoch.code_m + epoch.phase_cycles)
        satellites = defaultdict(set)
        for signal, satellite in zip(
            epoch.signal[rows].tolist(), epoch.satellite[rows].tolist(), strict=True
        ):
            satellites[signal].add(satellite)
        return satellites


def _preference(rover_signal: int, base_signal: int) -> tuple[bool, int, int]:
    ranks = [
        _PREFERRED_LETTERS[::-1].find(signal_name(s)[2:] or "?")
        for s in (rover_signal, base_signal)
    ]
    return rover_signal == base_signal, sum(ranks), -rover_signal
