"""How the code, phase and Doppler of each signal have changed since an earlier epoch."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import SATELLITE_COUNT, SIGNALS_PER_SYSTEM
from phasecal.gnss.time import SECOND_NS

_LONGEST_DOPPLER_S = 600.0  # over which the mean of two Dopplers is good to a per cent


class Motion(NamedTuple):
    """One row for each row of the later epoch. NaN marks what is not known."""

    code_m: Vector
    phase_cycles: Vector  # of arcs without a loss of lock
    doppler_cycles: Vector  # the change of phase that the Doppler implies


class MotionWindow:
    def __init__(self) -> None:
        self.epochs = 0  # since the window began
        self._start: Epoch | None = None
        self._locked_epochs = np.zeros(SATELLITE_COUNT * SIGNALS_PER_SYSTEM, np.int16)

    def add(self, epoch: Epoch) -> None:
        self.epochs += 1
        is_locked = np.isfinite(epoch.phase_cycles) & (epoch.flags & LOST_LOCK == 0)
        self._locked_epochs[_keys(epoch)] += is_locked

    def close(self, epoch: Epoch) -> Motion:
        """End the window at the epoch last added, and begin the next there."""
        start, keys = self._start, _keys(epoch)
        motion = Motion(*np.full((3, len(epoch)), np.nan))
        if start is not None:
            _, now, then = np.intersect1d(keys, _keys(start), return_indices=True)
            motion.code_m[now] = epoch.code_m[now] - start.code_m[then]
            motion.phase_cycles[now] = epoch.phase_cycles[now] - start.phase_cycles[then]
            motion.phase_cycles[self._locked_epochs[keys] < self.epochs] = np.nan
            if 0 < (span_s := (epoch.time_ns - start.time_ns) / SECOND_NS) <= _LONGEST_DOPPLER_S:
                mean_hz = (epoch.doppler_hz[now] + start.doppler_hz[then]) / 2
                motion.doppler_cycles[now] = -mean_hz * span_s
        self._locked_epochs.fill(0)
        self._start, self.epochs = epoch.take(np.arange(len(epoch))), 0
        return motion


def _keys(epoch: Epoch) -> Integers:
    return epoch.satellite * np.int64(SIGNALS_PER_SYSTEM) + epoch.signal % SIGNALS_PER_SYSTEM
