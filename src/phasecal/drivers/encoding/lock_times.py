"""Lock times, by which wire formats say what an Epoch says with a flag."""

import numpy as np

from phasecal.arrays import Mask, Vector
from phasecal.drivers.encoding.encoder import signal_keys
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import band_of
from phasecal.gnss.time import SECOND_NS

# A signal that is absent for longer is not trusted to have kept its lock, even without a flag.
_MAX_ABSENCE_NS = 30 * SECOND_NS


class LockTimes:
    """The signals of the first epoch count as locked for `locked_at_start_s`."""

    def __init__(self, locked_at_start_s: float = 0.0) -> None:
        self._head_start_ns = round(locked_at_start_s * SECOND_NS)
        self._spans_ns: dict[int, tuple[int, int]] = {}  # the first and the latest phase

    def restart(self, bands: Mask) -> None:
        """Let every signal of these bands lock anew, also those that are absent just now."""
        if bands.any():
            spans = self._spans_ns.items()
            self._spans_ns = {key: span for key, span in spans if not bands[band_of(key & 0xFFFF)]}

    def update(self, epoch: Epoch) -> Vector:
        """Return for each row how long its phase has been continuous."""
        now_ns, keys, known = epoch.time_ns, signal_keys(epoch), self._spans_ns
        new_ns, self._head_start_ns = (now_ns - self._head_start_ns, now_ns), 0
        since_ns = np.array([known.get(key, new_ns)[0] for key in keys], np.int64)
        tracked = ~np.isnan(epoch.phase_cycles)
        since_ns[~tracked | (epoch.flags & LOST_LOCK > 0) | (since_ns > now_ns)] = now_ns
        spans = {key: span for key, span in known.items() if now_ns - span[1] < _MAX_ABSENCE_NS}
        for key, start_ns, has_phase in zip(keys, since_ns.tolist(), tracked.tolist(), strict=True):
            spans[key] = start_ns, now_ns
            if not has_phase:
                del spans[key]
        self._spans_ns = spans
        return (now_ns - since_ns) / SECOND_NS
