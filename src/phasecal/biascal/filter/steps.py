"""The chance that a bias has stepped. It belongs to the hardware: a tree does not move it."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Vector, any_of
from phasecal.biascal.filter.terms import BiasDesign

# At a loss of lock on everything, on one band, at a jump of most of a band's phases, and at any
# time. The more often one of these has come, the less it means.
_AT_RESTART, _AT_RELOCK, _AT_JUMP, _PER_S = 0.01, 1e-4, 0.01, 1e-7
_LEAST_PROBABILITY = 2e-5  # smaller ones add up before they get particles


class Continuity(NamedTuple):
    """What has become of each row's phase since the last epoch."""

    unbroken: Mask
    jumped: Mask  # although lock was kept
    held: Mask
    arcs: Integers


class StepChances:
    def __init__(self, is_rate: Mask) -> None:
        self._is_rate, count = is_rate, len(is_rate)
        self.probability: Vector = np.zeros(count)  # that has no particles yet
        self.was_observed: Mask = np.zeros(count, np.bool_)
        self._upsets = np.zeros(count)

    def advance(self, design: BiasDesign, rows: Continuity, interval_s: float) -> Mask:
        """Add this epoch's chances; return the biases whose phases have relocked or jumped."""
        observed = design.measured_by(rows.unbroken)
        upset, self.was_observed = self.was_observed & ~observed, observed
        added, credible = _PER_S * interval_s * ~design.measured_by(rows.held), design.is_checked
        if any_of(upset) or any_of(rows.jumped):
            is_restart = not rows.unbroken.any()
            stepped = design.share_of(rows.jumped, rows.jumped | rows.unbroken) >= 0.5
            at_relock = upset * (_AT_RESTART if is_restart else _AT_RELOCK)
            upset, credible = upset | stepped, credible | is_restart
            self._upsets += upset
            added += np.maximum(at_relock, stepped * _AT_JUMP) / np.maximum(self._upsets, 1)
        # What a lone satellite shows is far more likely its own error than a step.
        self.probability += added * credible
        return upset

    def take_due(self) -> tuple[Mask, float] | None:
        """Return the biases whose step needs a particle, and its probability. Rates go together."""
        if (largest := max(self.probability.tolist(), default=0.0)) < _LEAST_PROBABILITY:
            return None
        due = self.probability >= _LEAST_PROBABILITY
        due |= self._is_rate & due[self._is_rate].any()
        self.probability[due] = 0.0
        return due, min(largest, 0.5)
