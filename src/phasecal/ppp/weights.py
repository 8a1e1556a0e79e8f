"""The weight of each system against the others (Xu 2016, sections 6.4 and 6.5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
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
        squares = (
            update.redundancy * factor * np.minimum(update.standardised**2, NO_WEIGHT_SIGMAS**2)
        )
        redundancy = np.bincount(group, update.redundancy, len(self.squares))
        fading = np.where(redundancy > 0.1, _MEMORY, 1.0)
        self.squares = fading * self.squares + np.bincount(group, squares, len(self.squares))
        self.redundancy = fading * self.redundancy + redundancy

    @property
    def factors(self) -> Vector:
        return helmert_factors(self.squares, self.redundancy)

    @property
    def cautious_factors(self) -> Vector:
        """The factors, raised together until the best system's phase and code are nominal.

        Residuals show the noise from epoch to epoch, and not the slow errors that the nominal
        variances also allow for.
        """
        factors = self.factors.reshape(2, -1)
        return np.ravel(factors / np.clip(factors.min(axis=1, keepdims=True), 1e-3, 1.0))


def posterior_weights(covariances: Sequence[Matrix]) -> Vector:
    """Return eq. 6.33 for the systems' own covariances of position and delay; the best gets 1."""
    sigmas = np.sqrt([covariance.trace() for covariance in covariances])
    return np.asarray(sigmas.min() / sigmas)
