"""How the code, phase and Doppler of each signal have changed since an earlier epoch."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Vector
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import signal_keys
from phasecal.gnss.time import SECOND_NS

_LONGEST_DOPPLER_S = 4000.0  # over which the mean of two Dopplers is good to a tenth


class Motion(NamedTuple):
    """One row for each row of the later epoch. NaN marks what is not known."""

    code_m: Vector
    phase_cycles: Vector
    doppler_cycles: Vector  # the change of phase that the Doppler implies


def motion_since(start: Epoch, epoch: Epoch) -> Motion:
    if not len(start):
        return Motion(*np.full((3, len(epoch)), np.nan))
    keys, start_keys = (signal_keys(each.satellite, each.signal) for each in (epoch, start))
    order = start_keys.argsort()
    then = order.take(start_keys.searchsorted(keys, sorter=order), mode="clip")
    absent = np.where(start_keys[then] == keys, 0.0, np.nan)
    span_s = (epoch.time_ns - start.time_ns) / SECOND_NS
    half_span_s = span_s / 2 if 0 < span_s <= _LONGEST_DOPPLER_S else np.nan
    return Motion(
        epoch.code_m - start.code_m[then] + absent,
        epoch.phase_cycles - start.phase_cycles[then] + absent,
        absent - (epoch.doppler_hz + start.doppler_hz[then]) * half_span_s,
    )


class MotionWindow:
    """Some epochs, and the one before them. It keeps them, so they must not change."""

    def __init__(self, start: Epoch | None = None) -> None:
        self.epochs: list[Epoch] = []
        self._start = start

    @cached_property
    def motion(self) -> Motion:
        """Up to the last epoch. It is seldom needed once the signals are settled."""
        epoch = self.epochs[-1]
        return motion_since(epoch.take(np.arange(0)) if self._start is None else self._start, epoch)

    @cached_property
    def locked_cycles(self) -> Vector:
        """The change of the phases that have kept lock throughout."""
        satellite, signal, phase_cycles, flags = (
            np.concatenate([getattr(epoch, name) for epoch in self.epochs])
            for name in ("satellite", "signal", "phase_cycles", "flags")
        )
        keys = signal_keys(satellite, signal)
        locked = np.sort(keys[np.isfinite(phase_cycles) & (flags & LOST_LOCK == 0)])
        keys = keys[len(keys) - len(self.epochs[-1]) :]
        count = np.searchsorted(locked, keys, "right") - np.searchsorted(locked, keys)
        return np.where(count < len(self.epochs), np.nan, self.motion.phase_cycles)
