"""How alike a signal's errors stay in time, and so what one more epoch of it is worth.

An error is partly white, mostly multipath of a short memory, and partly a bias that lasts for
many minutes. The shares and memories are those of the residuals of data/hard and data/moving.
"""

import math

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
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
        self._samples = np.zeros((ROW_KEYS, 2))  # the count, and when it was made
        self._elapsed_s = 0.0

    def count(
        self,
        keys: Integers,
        interval_s: float,
        memory_s: float,
        lasting_m2: Vector,
        code_m2: Vector,
    ) -> Vector:
        """Return the weights of the rows' phases, then codes, as shares of a lone epoch's.

        `lasting_m2` is the part of each code's variance that is known to be a constant bias.
        """
        fresh = independent_share(interval_s, memory_s)
        self._elapsed_s += interval_s
        fresh /= _WHITE_SHARE * fresh + 1 - _WHITE_SHARE
        return _count(self._samples, keys, self._elapsed_s, fresh, lasting_m2, code_m2)


@kernel
def _count(
    samples: Matrix, keys: Integers, now_s: float, fresh: float, lasting_m2: Vector, code_m2: Vector
) -> Vector:
    shares = np.empty(2 * len(keys))
    for row, key in enumerate(keys):
        before = samples[key, 0] * math.exp((samples[key, 1] - now_s) / _LASTING_MEMORY_S)
        samples[key, 0], samples[key, 1] = before + fresh, now_s
        of_code = _LASTING_CODE_SHARE + (1 - _LASTING_CODE_SHARE) * lasting_m2[row] / code_m2[row]
        for place, lasting in ((row, _LASTING_PHASE_SHARE), (len(keys) + row, of_code)):
            passing = 1 - lasting
            spread = (passing + lasting * before) * (passing + lasting * (before + fresh))
            shares[place] = fresh * passing / spread
    return shares
