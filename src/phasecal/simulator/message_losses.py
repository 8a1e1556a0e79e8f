"""Observations that a receiver makes and its link loses."""

import numpy as np

from phasecal.arrays import Mask, Vector
from phasecal.gnss.signals import POSITIONING_SYSTEMS, system_of
from phasecal.simulator.channels import Channels
from phasecal.simulator.scenario import Receiver


class MessageLosses:
    """Each message is lost by itself: the gaps of both Galway bases have the lengths of that."""

    def __init__(self, receiver: Receiver, channels: Channels, random: np.random.Generator) -> None:
        self._receiver, self._channels, self._random = receiver, channels, random
        self._unreported = np.zeros(len(channels), np.bool_)

    def lost(self, at_s: Vector) -> Mask:
        receiver, channels = self._receiver, self._channels
        chance = self._random.random((len(at_s), POSITIONING_SYSTEMS + 1))
        lost: Mask = chance[:, system_of(channels.satellite)] < receiver.lost_systems
        lost |= chance[:, -1:] < receiver.lost_epochs
        return lost | channels.during(receiver.dropouts, at_s)

    def reported(self, lost_lock: Mask, delivered: Mask) -> Mask:
        """Move each loss of lock to the next phase that arrives, whose lock time would tell it."""
        reported = np.empty_like(lost_lock)
        for epoch, arrives in enumerate(delivered):
            self._unreported |= lost_lock[epoch]
            reported[epoch] = self._unreported & arrives
            self._unreported &= ~arrives
        return reported
