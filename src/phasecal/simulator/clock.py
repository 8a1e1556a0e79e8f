"""A simulated receiver's clock."""

import math

import numpy as np

from phasecal.arrays import Vector
from phasecal.simulator.scenario import Receiver

_WANDER_PERIODS_S = np.geomspace(8.0, 2000.0, 12)


def clock(receiver: Receiver, seed: int, at_s: Vector) -> tuple[Vector, Vector]:
    """Return how far the clock is ahead of GPS time in seconds, and its drift."""
    offset_s = receiver.clock_offset_s + receiver.clock_drift * at_s
    drift = np.full(len(at_s), receiver.clock_drift)
    if receiver.clock_wander:
        # Variance in proportion to the period is the spectrum of a random walk of frequency.
        size = receiver.clock_wander * np.sqrt(2 * _WANDER_PERIODS_S / _WANDER_PERIODS_S.sum())
        radps = math.tau / _WANDER_PERIODS_S
        random = np.random.default_rng([seed, 6, receiver.station_id])
        angle = np.outer(at_s, radps) + random.uniform(0, math.tau, len(radps))
        offset_s += (np.sin(angle) * size / radps).sum(axis=1)
        drift += (np.cos(angle) * size).sum(axis=1)
    if receiver.clock_jumps:
        offset_s -= np.round(offset_s, 3)
    return offset_s, drift
