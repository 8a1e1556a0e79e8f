"""Percentiles of a run of any length, in fixed memory."""

import numpy as np
from numpy.typing import ArrayLike

_SMALLEST, _BINS, _STEP = 1e-6, 10_000, 0.002  # each bin is 0.2 % wide, and they reach to 480


class Histogram:
    """Of magnitudes. What is larger than the last bin counts as infinite."""

    def __init__(self, unit: float = 1.0) -> None:
        self._smallest = _SMALLEST * unit
        self._counts = np.zeros(_BINS, np.int64)

    def add(self, values: ArrayLike) -> None:
        sizes = np.abs(np.atleast_1d(values))
        ratios = np.maximum(sizes[~np.isnan(sizes)] / self._smallest, 1.0)
        np.add.at(self._counts, np.rint(np.log(ratios) / _STEP).clip(0, _BINS - 1).astype(int), 1)

    def percentile(self, percent: float) -> float | None:
        totals = np.cumsum(self._counts)
        if not totals[-1]:
            return None
        place = int(np.searchsorted(totals, totals[-1] * percent / 100))
        if place in (0, _BINS - 1):
            return np.inf if place else 0.0
        return float(f"{self._smallest * np.exp(place * _STEP):.3g}")
