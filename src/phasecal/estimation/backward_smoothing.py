"""The fixed-interval smoother of Rauch, Tung and Striebel (1965).

It serves a filter whose parameters come and go. Those that are carried to the next epoch obey

    next = present + shift + noise

and the others start anew, so they say nothing about the past.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.normal_equations import Estimate

NEW = -1


@dataclass(slots=True)
class Transition:
    source: Integers  # for each of the next parameters, its place among the present ones, or NEW
    shift: Vector  # of the present ones
    noise: Matrix

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.arange(size), np.zeros(size), np.zeros((size, size)))


def smooth_back(filtered: Estimate, transition: Transition, smoothed_next: Estimate) -> Estimate:
    """Return an epoch's estimate from all data, given that of the next epoch."""
    values, covariance = filtered
    carried = np.flatnonzero(transition.source != NEW)
    carried = carried[covariance.diagonal()[transition.source[carried]] > 0]
    source = transition.source[carried]
    predicted = (covariance + transition.noise)[np.ix_(source, source)]
    gain = np.linalg.solve(predicted, covariance[source]).T
    correction = smoothed_next.values[carried] - values[source] - transition.shift[source]
    shrinkage = smoothed_next.covariance[np.ix_(carried, carried)] - predicted
    return Estimate(values + gain @ correction, covariance + gain @ shrinkage @ gain.T)
