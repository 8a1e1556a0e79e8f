"""A receiver clock whose offset and drift are known beforehand (Xu 2016, section 4.3.2).

Xu holds each epoch's clock to a straight line, as if its departures were independent. A real
clock stays off the line for long, so that would count one error many times. Here

    first clock = offset ± sigma            next clock = clock + drift · interval + step

and the variance of the steps is measured on the run's own phases.
"""

import math
from collections import deque

import numpy as np

from phasecal.estimation.serial_correlation import long_run_variance

_REMEMBERED_STEPS = 120  # they give a variance to 13 %


class ClockSteps:
    def __init__(self) -> None:
        self._steps: deque[float] = deque(maxlen=_REMEMBERED_STEPS)

    def variance_m2(self, step_m: float, interval_s: float) -> float:
        """Take in the step that a free clock shows, and return the variance to allow it.

        The long-run variance covers a wrong or wandering drift too. A jump is allowed in full.
        """
        self._steps.append(step_m / math.sqrt(interval_s))
        return max(interval_s * long_run_variance(np.array(self._steps)), step_m**2)
