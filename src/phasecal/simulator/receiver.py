"""What one simulated receiver measures, computed for many epochs at a time.

Arrays here have one row for each epoch and one column for each of the receiver's Channels.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import (
    CARRIER_HZ,
    GLONASS,
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    digit_of_band,
    system_of,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.channels import Channels
from phasecal.simulator.clock import clock
from phasecal.simulator.message_losses import MessageLosses
from phasecal.simulator.motion import motion
from phasecal.simulator.scenario import Receiver, Scenario
from phasecal.simulator.sky.view import Sky
from phasecal.simulator.surroundings.reception import Surroundings
from phasecal.simulator.surroundings.walls import hidden_by

_BLOCK_EPOCHS = 64  # keeps the arrays in the processor's cache
_L1_WAVELENGTH_M = LIGHT_SPEED_MPS / CARRIER_HZ[1]
# Receivers start each phase near its code. Ambiguities are spread over this many cycles, a prime,
# so that stepping through them never gives a new lock the old value.
_AMBIGUITY_SPREAD = 41


class SimulatedReceiver:
    """One pass over a receiver's epochs. `stream` tells its random numbers from the others'."""

    def __init__(self, scenario: Scenario, receiver: Receiver, sky: Sky, stream: int) -> None:
        self._receiver, self._sky, self._start_ns = receiver, sky, scenario.start_ns
        self._interval_ns = round((receiver.interval_s or scenario.interval_s) * SECOND_NS)
        self._channels = channels = Channels(receiver, scenario.signals, sky)
        self._random = np.random.default_rng([scenario.seed, stream])
        self._seed, self._exact_doppler = scenario.seed, scenario.exact_doppler
        # Each effect has its own random numbers, so that turning one on changes no other.
        near, link = self._random.spawn(2)
        self._surroundings = Surroundings(receiver, channels, self._interval_ns / SECOND_NS, near)
        self._losses = MessageLosses(receiver, channels, link)
        self._multipath = self._random.standard_normal((2, len(channels)))
        self._first_ambiguity = self._random.integers(_AMBIGUITY_SPREAD, size=len(channels))
        self._ambiguity_stride = self._random.integers(1, _AMBIGUITY_SPREAD, size=len(channels))
        self._locks = np.zeros(len(channels), np.int64)
        self._was_tracked = np.zeros(len(channels), np.bool_)
        # The satellites' own delays are the same for every receiver, and cancel between two.
        shared = np.random.default_rng([scenario.seed, 1]).random((SATELLITE_COUNT, 10))
        code_m, phase_cycles = channels.biases(receiver)
        self._code_bias_m = code_m + sky.group_delays_m(channels.satellite, channels.band)
        self._phase_bias_cycles = (
            phase_cycles + shared[channels.satellite, digit_of_band(channels.band)]
        )

    def epochs(self, from_s: float, until_s: float) -> Iterator[Epoch]:
        first, end = (-(-round(s * SECOND_NS) // self._interval_ns) for s in (from_s, until_s))
        for block in range(first, end, _BLOCK_EPOCHS):
            yield from self._block(np.arange(block, min(block + _BLOCK_EPOCHS, end)))

    def _block(self, counts: Integers) -> Iterator[Epoch]:
        receiver, channels = self._receiver, self._channels
        at_s = counts * self._interval_ns / SECOND_NS
        clock_s, drift = clock(receiver, self._seed, at_s)
        true_s = at_s + receiver.tag_offset_s - clock_s
        view, moving = self._sky.view(receiver, true_s), motion(receiver, true_s)
        range_m, rate_mps, ionosphere_m, sine, azimuth_deg = (
            values[:, channels.source] for values in view
        )
        wavelength_m = channels.wavelength_m
        dispersion = (wavelength_m / _L1_WAVELENGTH_M) ** 2
        if self._exact_doppler:
            rates_mps = self._sky.rates_mps(receiver, true_s)
            rate_mps, ionosphere_mps = (values[:, channels.source] for values in rates_mps)
            rate_mps -= dispersion * ionosphere_mps
        range_m += LIGHT_SPEED_MPS * clock_s[:, None]
        rate_mps += LIGHT_SPEED_MPS * drift[:, None]
        ionosphere_m *= dispersion

        cn0_dbhz = 34 + 16 * sine
        bent, lock = self._surroundings.receive(at_s, azimuth_deg, sine, cn0_dbhz, moving)
        tracked = lock.has_code & self._in_view(azimuth_deg, sine, at_s)
        has_phase = tracked & lock.has_phase
        code_m, phase_cycles, lost_lock = self._hardware(has_phase, lock.restarted, counts, at_s)
        unresolved = channels.during(receiver.half_cycles, at_s)
        phase_cycles += 0.5 * unresolved + lock.slipped_cycles
        # A right-hand polarised antenna that turns right, as seen from above, lengthens the phase.
        phase_cycles += moving.yaw_rad[:, None] / math.tau
        rate_mps += moving.yaw_radps[:, None] / math.tau * wavelength_m + bent.rate_mps
        code_error_m, phase_error_m, rate_error_mps = self._errors(sine, bent.loss_db)
        phase_m = range_m - ionosphere_m + phase_error_m + bent.phase_m

        delivered = tracked & ~self._losses.lost(at_s)
        lost_lock = self._losses.reported(lost_lock, delivered & has_phase)
        flags = LOST_LOCK * lost_lock + HALF_CYCLE_UNKNOWN * (unresolved | lock.unresolved)
        epoch, column = cells = np.nonzero(delivered)
        columns: tuple[Any, ...] = (
            channels.satellite[column],
            channels.signal[column],
            (range_m + ionosphere_m + code_error_m + code_m + bent.code_m)[cells],
            np.where(has_phase, phase_m / wavelength_m + phase_cycles, np.nan)[cells],
            (-(rate_mps + rate_error_mps) / wavelength_m)[cells],
            np.round(cn0_dbhz - bent.loss_db + receiver.cn0_offset_db)[cells],
            flags[cells].astype(np.uint8),
            channels.channel[column],
        )
        first_ns = self._start_ns + round(receiver.tag_offset_s * SECOND_NS)
        bounds = np.searchsorted(epoch, np.arange(len(counts) + 1)).tolist()
        for count, (low, high) in zip(counts.tolist(), pairwise(bounds), strict=True):
            if high > low:
                time_ns = first_ns + count * self._interval_ns
                yield Epoch(time_ns, *(values[low:high] for values in columns))

    def _in_view(self, azimuth_deg: Matrix, sine: Matrix, at_s: Vector) -> Mask:
        receiver = self._receiver
        visible = sine > math.sin(math.radians(receiver.mask_deg))
        for obstruction in receiver.obstructions:
            if obstruction.distance_m is None:
                visible &= ~hidden_by(obstruction, azimuth_deg, sine)
        return visible & ~self._channels.during(receiver.outages, at_s)

    def _hardware(
        self, tracked: Mask, restarted: Mask, counts: Integers, at_s: Vector
    ) -> tuple[Matrix, Matrix, Mask]:
        """Return what the hardware adds to code (m) and phase (cycles), and where it loses lock."""
        receiver = self._receiver
        before_s = (counts - 1) * self._interval_ns / SECOND_NS

        def first_after(event_s: float) -> Mask:
            return np.reshape((before_s < event_s) & (at_s >= event_s), (-1, 1))

        code_m = np.tile(self._code_bias_m, (len(at_s), 1))
        phase_cycles = np.tile(self._phase_bias_cycles, (len(at_s), 1))
        locked_anew = tracked & (restarted | ~np.vstack([self._was_tracked, tracked[:-1]]))
        for step in receiver.steps:
            step_m, step_cycles = self._channels.biases(step)
            code_m[at_s >= step.at_s] += step_m
            phase_cycles[at_s >= step.at_s] += step_cycles
            locked_anew |= tracked & first_after(step.at_s) & step.flagged
        locks = self._locks + np.cumsum(locked_anew, axis=0)
        self._locks, self._was_tracked = locks[-1], tracked[-1]
        ambiguity = (self._first_ambiguity + locks * self._ambiguity_stride) % _AMBIGUITY_SPREAD
        lost_lock = locked_anew & (locks > 1)
        for slip in receiver.slips:
            if slip.at_s <= at_s[-1]:
                touched = self._channels.touched_by(slip)
                phase_cycles[at_s >= slip.at_s] += slip.cycles * touched
                lost_lock |= first_after(slip.at_s) & touched & slip.flagged
        return code_m, phase_cycles + (ambiguity - _AMBIGUITY_SPREAD // 2), lost_lock

    def _normal_errors(self, epochs: int) -> Matrix:
        """Return unit errors by epoch, kind and channel: two of multipath, then three white."""
        normal = self._random.standard_normal((epochs, 5, len(self._channels)))
        memory = math.exp(-self._interval_ns / SECOND_NS / self._receiver.noise.multipath_time_s)
        normal[:, :2] *= math.sqrt(1 - memory**2)
        for multipath in normal[:, :2]:
            multipath += memory * self._multipath
            self._multipath = multipath
        return normal

    def _errors(self, sine: Matrix, loss_db: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return the errors of code, phase and range rate. A loss raises their white part."""
        noise = self._receiver.noise
        normal = self._normal_errors(len(sine)).swapaxes(0, 1)
        normal[2:] *= 10 ** (loss_db / 20)
        # Below 3° real errors stop growing, and the formula would reach kilometres.
        growth = np.sqrt((1 + 1 / np.maximum(sine, 0.05) ** 2) / 2)
        is_glonass = system_of(self._channels.satellite) == GLONASS
        code_growth = growth * np.where(is_glonass, noise.glonass_code_factor, 1.0)
        return (
            code_growth * (noise.code_multipath_m * normal[0] + noise.code_m * normal[2]),
            growth * (noise.phase_multipath_m * normal[1] + noise.phase_m * normal[3]),
            growth * noise.doppler_mps * normal[4],
        )
