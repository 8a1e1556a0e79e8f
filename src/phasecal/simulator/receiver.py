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
from phasecal.gnss.signals import CARRIER_HZ, GLONASS, LIGHT_SPEED_MPS, SATELLITE_COUNT
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.channels import Channels
from phasecal.simulator.scenario import Receiver, Scenario, Spell
from phasecal.simulator.sky.view import Sky, View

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
        self._multipath = self._random.standard_normal((2, len(channels)))
        self._first_ambiguity = self._random.integers(_AMBIGUITY_SPREAD, size=len(channels))
        self._ambiguity_stride = self._random.integers(1, _AMBIGUITY_SPREAD, size=len(channels))
        self._locks = np.zeros(len(channels), np.int64)
        self._was_tracked = np.zeros(len(channels), np.bool_)
        # The satellites' own delays are the same for every receiver, and cancel between two.
        shared = np.random.default_rng([scenario.seed, 1]).random((SATELLITE_COUNT, 10))
        code_m, phase_cycles = channels.biases(receiver)
        self._code_bias_m = code_m + sky.group_delays_m(channels.satellite, channels.band)
        self._phase_bias_cycles = phase_cycles + shared[channels.satellite, channels.band % 10]

    def epochs(self, from_s: float, until_s: float) -> Iterator[Epoch]:
        first, end = (-(-round(s * SECOND_NS) // self._interval_ns) for s in (from_s, until_s))
        for block in range(first, end, _BLOCK_EPOCHS):
            yield from self._block(np.arange(block, min(block + _BLOCK_EPOCHS, end)))

    def _block(self, counts: Integers) -> Iterator[Epoch]:
        receiver, channels = self._receiver, self._channels
        at_s = counts * self._interval_ns / SECOND_NS
        clock_s = receiver.clock_offset_s + receiver.clock_drift * at_s
        if receiver.clock_jumps:
            clock_s -= np.round(clock_s, 3)
        view = self._sky.view(receiver, at_s + receiver.tag_offset_s - clock_s)
        tracked = self._tracked(view, at_s)
        code_m, phase_cycles, flags = self._hardware(tracked, counts, at_s)
        normal = self._normal_errors(len(counts))

        epoch, column = cells = np.nonzero(tracked)
        range_m, rate_mps, ionosphere_m, sine = (
            values[epoch, channels.source[column]] for values in view[:4]
        )
        wavelength_m = channels.wavelength_m[column]
        range_m += LIGHT_SPEED_MPS * clock_s[epoch]
        rate_mps += LIGHT_SPEED_MPS * receiver.clock_drift
        ionosphere_m *= (wavelength_m / _L1_WAVELENGTH_M) ** 2
        code_error_m, phase_error_m, rate_error_mps = self._errors(
            normal[epoch, :, column], sine, column
        )
        columns: tuple[Any, ...] = (
            channels.satellite[column],
            channels.signal[column],
            range_m + ionosphere_m + code_error_m + code_m[cells],
            (range_m - ionosphere_m + phase_error_m) / wavelength_m + phase_cycles[cells],
            -(rate_mps + rate_error_mps) / wavelength_m,
            np.round(34 + 16 * sine),
            flags[cells],
            channels.channel[column],
        )
        first_ns = self._start_ns + round(receiver.tag_offset_s * SECOND_NS)
        bounds = np.searchsorted(epoch, np.arange(len(counts) + 1)).tolist()
        for count, (low, high) in zip(counts.tolist(), pairwise(bounds), strict=True):
            if high > low:
                time_ns = first_ns + count * self._interval_ns
                yield Epoch(time_ns, *(values[low:high] for values in columns))

    def _tracked(self, view: View, at_s: Vector) -> Mask:
        receiver = self._receiver
        visible = view.sine > math.sin(math.radians(receiver.mask_deg))
        for obstruction in receiver.obstructions:
            left_deg, right_deg = obstruction.azimuth_deg
            width_deg = right_deg - left_deg + 360 * (right_deg < left_deg)
            behind = (view.azimuth_deg - left_deg) % 360 <= width_deg
            visible &= ~behind | (view.sine > math.sin(math.radians(obstruction.elevation_deg)))
        tracked: Mask = visible[:, self._channels.source] & ~self._during(receiver.outages, at_s)
        return tracked

    def _during(self, spells: tuple[Spell, ...], at_s: Vector) -> Mask:
        cells = np.zeros((len(at_s), len(self._channels)), np.bool_)
        for spell in spells:
            lasting = (at_s >= spell.at_s) & (at_s < spell.at_s + spell.duration_s)
            if lasting.any():
                cells |= lasting[:, None] & self._channels.touched_by(spell)
        return cells

    def _hardware(
        self, tracked: Mask, counts: Integers, at_s: Vector
    ) -> tuple[Matrix, Matrix, Integers]:
        """Return what the hardware adds to code (m) and phase (cycles), and its flags."""
        receiver = self._receiver
        before_s = (counts - 1) * self._interval_ns / SECOND_NS

        def first_after(event_s: float) -> Mask:
            return np.reshape((before_s < event_s) & (at_s >= event_s), (-1, 1))

        code_m = np.tile(self._code_bias_m, (len(at_s), 1))
        phase_cycles = np.tile(self._phase_bias_cycles, (len(at_s), 1))
        locked_anew = tracked & ~np.vstack([self._was_tracked, tracked[:-1]])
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
        unresolved = self._during(receiver.half_cycles, at_s)
        phase_cycles += ambiguity - _AMBIGUITY_SPREAD // 2 + 0.5 * unresolved
        flags = LOST_LOCK * lost_lock + HALF_CYCLE_UNKNOWN * unresolved
        return code_m, phase_cycles, flags.astype(np.uint8)

    def _normal_errors(self, epochs: int) -> Matrix:
        """Return unit errors by epoch, kind and channel: two of multipath, then three white."""
        normal = self._random.standard_normal((epochs, 5, len(self._channels)))
        memory = math.exp(-self._interval_ns / SECOND_NS / self._receiver.noise.multipath_time_s)
        normal[:, :2] *= math.sqrt(1 - memory**2)
        for multipath in normal[:, :2]:
            multipath += memory * self._multipath
            self._multipath = multipath
        return normal

    def _errors(
        self, normal: Matrix, sine: Vector, column: Integers
    ) -> tuple[Vector, Vector, Vector]:
        noise = self._receiver.noise
        # Below 3° real errors stop growing, and the formula would reach kilometres.
        growth = np.sqrt((1 + 1 / np.maximum(sine, 0.05) ** 2) / 2)
        is_glonass = self._channels.satellite[column] // 100 == GLONASS
        code_growth = growth * np.where(is_glonass, noise.glonass_code_factor, 1.0)
        return (
            code_growth * (noise.code_multipath_m * normal[:, 0] + noise.code_m * normal[:, 2]),
            growth * (noise.phase_multipath_m * normal[:, 1] + noise.phase_m * normal[:, 3]),
            growth * noise.doppler_mps * normal[:, 4],
        )
