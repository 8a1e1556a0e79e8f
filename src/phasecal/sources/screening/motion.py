"""How the code, phase and Doppler of each signal have changed since an earlier epoch."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import signal_keys
from phasecal.gnss.time import SECOND_NS

_LONGEST_DOPPLER_S = 600.0  # over which the mean of two Dopplers is good to a per cent


class Motion(NamedTuple):
    """One row for each row of the later epoch. NaN marks what is not known."""

    code_m: Vector
    phase_cycles: Vector  # of arcs without a loss of lock
    doppler_cycles: Vector  # the change of phase that the Doppler implies


class MotionWindow:
    """It keeps its epochs, since looking at them all at once is cheaper. They must not change."""

    def __init__(self) -> None:
        self.epochs: list[Epoch] = []  # since the one at which the window began
        self._start: Epoch | None = None

    def close(self) -> Motion:
        """End the window at the epoch last added, and begin the next there."""
        start, epoch = self._start, self.epochs[-1]
        keys = signal_keys(epoch.satellite, epoch.signal)
        motion = Motion(*np.full((3, len(epoch)), np.nan))
        if start is not None:
            _, now, then = np.intersect1d(
                keys, signal_keys(start.satellite, start.signal), return_indices=True
            )
            motion.code_m[now] = epoch.code_m[now] - start.code_m[then]
            motion.phase_cycles[now] = epoch.phase_cycles[now] - start.phase_cycles[then]
            motion.phase_cycles[self._locked_epochs(keys) < len(self.epochs)] = np.nan
            if 0 < (span_s := (epoch.time_ns - start.time_ns) / SECOND_NS) <= _LONGEST_DOPPLER_S:
                mean_hz = (epoch.doppler_hz[now] + start.doppler_hz[then]) / 2
                motion.doppler_cycles[now] = -mean_hz * span_s
        self._start, self.epochs = epoch, []
        return motion

    def _locked_epochs(self, keys: Integers) -> Integers:
        satellite, signal, phase_cycles, flags = (
            np.concatenate([getattr(epoch, name) for epoch in self.epochs])
            for name in ("satellite", "signal", "phase_cycles", "flags")
        )
        locked = np.sort(
            signal_keys(satellite, signal)[np.isfinite(phase_cycles) & (flags & LOST_LOCK == 0)]
        )
        return np.searchsorted(locked, keys, "right") - np.searchsorted(locked, keys)
