"""How alike a signal's errors stay in time, and so what one more epoch of it is worth.

An error is partly white, mostly multipath of a short memory, and partly a bias that lasts for
many minutes. The shares and memories are those of the residuals of data/hard and data/moving.
"""

import math

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.estimation.information import independent_share
from phasecal.rtk.observations.differences import ROW_KEYS

MULTIPATH_MEMORY_S = 60.0
_MOVING_MEMORY_S, _WALKING_MPS = 20.0, 0.5  # moving changes the rover's multipath, not the base's
_WHITE_SHARE, _LASTING_PHASE_SHARE, _LASTING_CODE_SHARE = 0.3, 0.1, 0.2
_LASTING_MEMORY_S = 600.0


def multipath_memory_s(speed_mps: float) -> float:
    moving = min(speed_mps / _WALKING_MPS, 1.0)
    return 1 / ((1 - moving) / MULTIPATH_MEMORY_S + moving / _MOVING_MEMORY_S)


def change_factor(interval_s: float, memory_s: float) -> float:
    """Return the variance of an error's change over this time, in units of its own variance."""
    return 2 * (1 - (1 - _WHITE_SHARE) * math.exp(-interval_s / memory_s))


class SampleCounter:
    """Counts each signal's independent samples, to give an epoch the weight that it adds.

    A mean of n samples has the variance (1 - b) / n + b, where b is the share that lasts.
    """

    def __init__(self) -> None:
        self._samples = np.zeros(ROW_KEYS)

    def count(
        self, keys: Integers, interval_s: float, memory_s: float, biased: Vector
    ) -> tuple[Vector, Vector]:
        """Return the weight of each row's phase and code, as shares of a lone epoch's.

        `biased` is the share of a code's variance that is known to be a constant bias.
        """
        fresh = independent_share(interval_s, memory_s)
        fresh = fresh / (_WHITE_SHARE * fresh + 1 - _WHITE_SHARE)
        self._samples *= math.exp(-interval_s / _LASTING_MEMORY_S)
        before = self._samples[keys]
        after = self._samples[keys] = before + fresh

        def share(lasting: float | Vector) -> Vector:
            passing = 1 - lasting
            return fresh * passing / ((passing + lasting * before) * (passing + lasting * after))

        return share(_LASTING_PHASE_SHARE), share(
            _LASTING_CODE_SHARE + (1 - _LASTING_CODE_SHARE) * biased
        )
