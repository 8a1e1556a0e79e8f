"""What every source of orbits and clocks offers."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector


class SatelliteStates(NamedTuple):
    """One row for each satellite asked for; all NaN where it has no usable orbit or clock.

    Positions are of the antenna, in the earth-fixed frame of their own instant. Clocks include
    the periodic relativistic term and no group delay.
    """

    position_m: Matrix
    velocity_mps: Matrix
    clock_s: Vector
    clock_drift: Vector


class Orbits(Protocol):
    def states(
        self, satellite: NDArray[np.int16], time_ns: int, offset_s: Vector
    ) -> SatelliteStates:
        """Return each satellite's state at `time_ns` plus its own offset.

        `time_ns` alone chooses the data set, so that two receivers can share one.
        """
