"""The code biases of satellites, relative to the precise clocks."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Vector


class SatelliteCodeBias(NamedTuple):
    satellite: int
    signal: int
    start_ns: int
    end_ns: int
    bias_m: float  # to subtract from the pseudorange


class SatelliteBiases:
    def __init__(self, biases: Iterable[SatelliteCodeBias] = ()) -> None:
        self._biases = defaultdict(list)
        for bias in biases:
            self._biases[bias.satellite, bias.signal].append(bias)

    def __bool__(self) -> bool:
        return bool(self._biases)

    def bias_m(self, satellite: int, signal: Integers, time_ns: Integers) -> Vector:
        """Return one satellite's biases, NaN where none is given."""
        found_m = np.full(len(signal), np.nan)
        for each in np.unique(signal).tolist():
            for bias in self._biases.get((satellite, each), ()):
                valid = (signal == each) & (time_ns >= bias.start_ns) & (time_ns <= bias.end_ns)
                found_m[valid] = bias.bias_m
        return found_m
