"""The weight of each system against the others (Xu 2016, sections 6.4 and 6.5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.robust import NO_WEIGHT_SIGMAS, Update
from phasecal.estimation.variance_components import helmert_factors
from phasecal.gnss.signals import POSITIONING_SYSTEMS

_MEMORY = 0.99  # per epoch
_FIRST_REDUNDANCY = 20.0  # how much evidence it takes to move from the nominal variances


@dataclass(slots=True)
class RunningComponents:
    """Running Helmert estimates of how each group's variance compares with the nominal one."""

    squares: Vector
    redundancy: Vector

    @classmethod
    def nominal(cls, groups: int = 2 * POSITIONING_SYSTEMS) -> Self:
        """By default the groups are each system's phase, then each system's code."""
        return cls(np.full(groups, _FIRST_REDUNDANCY), np.full(groups, _FIRST_REDUNDANCY))

    def learn(self, group: Integers, update: Update, factor: Vector) -> None:
        """Take in the residuals of rows whose nominal variances had been scaled by `factor`."""
        rows = group, update.redundancy, factor, update.standardised
        self.squares, self.redundancy = _learn(self.squares, self.redundancy, *rows)

    @property
    def factors(self) -> Vector:
        return helmert_factors(self.squares, self.redundancy)

    @property
    def cautious_factors(self) -> Vector:
        """The factors, raised together until the best system's phase and code are nominal.

        Residuals show the noise from epoch to epoch, and not the slow errors that the nominal
        variances also allow for.
        """
        return _raised(self.factors.reshape(2, -1)).ravel()


@kernel
def _raised(factors: Matrix) -> Matrix:
    for row in factors:
        least = 1.0
        for factor in row:
            least = min(least, factor)
        for k in range(len(row)):
            row[k] /= max(least, 1e-3)
    return factors


@kernel
def _learn(
    earlier_squares: Vector,
    earlier_redundancy: Vector,
    group: Integers,
    row_redundancy: Vector,
    factor: Vector,
    standardised: Vector,
) -> tuple[Vector, Vector]:
    squares, redundancy = np.zeros(len(earlier_squares)), np.zeros(len(earlier_squares))
    for row in range(len(group)):
        size = min(abs(standardised[row]), NO_WEIGHT_SIGMAS)
        squares[group[row]] += row_redundancy[row] * factor[row] * size * size
        redundancy[group[row]] += row_redundancy[row]
    for k in range(len(squares)):
        fading = _MEMORY if redundancy[k] > 0.1 else 1.0
        squares[k] += fading * earlier_squares[k]
        redundancy[k] += fading * earlier_redundancy[k]
    return squares, redundancy


def posterior_weights(covariances: Sequence[Matrix]) -> Vector:
    """Return eq. 6.33 for the systems' own covariances of position and delay; the best gets 1."""
    sigmas = np.sqrt([covariance.trace() for covariance in covariances])
    return np.asarray(sigmas.min() / sigmas)
