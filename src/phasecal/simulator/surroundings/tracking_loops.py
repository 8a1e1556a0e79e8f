"""Whether a receiver keeps hold of a weakened signal."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.simulator.scenario import WeakSignals
from phasecal.simulator.surroundings.distortion import Distortion

_PHASE_LIMIT_SPREAD_DB = 8.0  # between signals that always and that never have a phase


class Lock(NamedTuple):
    has_code: Mask
    has_phase: Mask
    restarted: Mask  # the phase has a new ambiguity, and the receiver says so
    slipped_cycles: Matrix  # all that it has not noticed so far, and an open half cycle
    unresolved: Mask


class TrackingLoops:
    def __init__(self, limits: WeakSignals, channels: int, random: np.random.Generator) -> None:
        self._limits, self._random = limits, random
        self._path, self._had_phase = np.full(channels, np.nan), np.ones(channels, np.bool_)
        self._slipped_cycles, self._open_half = np.zeros(channels), np.zeros(channels)
        self._resolved_s = np.full(channels, -np.inf)

    def follow(
        self, at_s: Vector, interval_s: float, cn0_dbhz: Matrix, distortion: Distortion
    ) -> Lock:
        limits = self._limits
        margin, slip, notice, side = self._random.random((len(at_s), 4, len(self._path))).swapaxes(
            0, 1
        )
        has_code = cn0_dbhz >= limits.code_dbhz
        has_phase = has_code & (
            cn0_dbhz >= limits.phase_dbhz + _PHASE_LIMIT_SPREAD_DB * (margin - 0.5)
        )
        path_changed = np.abs(np.diff(distortion.path, axis=0, prepend=self._path[None])) > 0
        slipped = slip < -np.expm1(-distortion.slip_rate_hz * interval_s)
        unnoticed = notice < limits.unflagged_share
        regained = ~np.vstack([self._had_phase, has_phase[:-1]])
        restarted = has_phase & (regained | (slipped | path_changed) & ~unnoticed)
        cycles = np.cumsum((slipped & unnoticed) * np.sign(side - 0.5), axis=0)
        cycles += self._slipped_cycles
        self._path, self._had_phase = distortion.path[-1], has_phase[-1]
        self._slipped_cycles = cycles[-1].copy()

        unresolved = np.zeros_like(has_phase)
        for epoch, now_s in enumerate(at_s.tolist()):
            self._resolved_s[restarted[epoch]] = now_s + limits.half_cycle_s
            self._open_half = np.where(restarted[epoch], side[epoch] < 0.5, self._open_half)
            unresolved[epoch] = has_phase[epoch] & (now_s < self._resolved_s)
            cycles[epoch] += 0.5 * self._open_half * unresolved[epoch]
        return Lock(has_code, has_phase, restarted, cycles, unresolved)
