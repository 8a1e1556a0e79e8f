"""One epoch's estimate of all unknowns, float or conditioned on a fix."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.biascal.ambiguities import FloatAmbiguities, RowFix
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.rtk.differences import SingleDifferences
from phasecal.rtk.float_model import Equations


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The covariance is root' @ (I - explained' @ explained) @ root."""

    equations: Equations
    state: Vector
    root: Matrix
    cycles_root: Matrix  # maps the unit errors behind `root` to each row's cycles
    explained: Matrix  # has a row for each fixed integer

    @property
    def xyz_m(self) -> Vector:
        return self.equations.origin_xyz_m + self.state[self.equations.unknowns.position]

    @property
    def covariance_m2(self) -> Matrix:
        root = self.root[:, self.equations.unknowns.position]
        gain = self.explained @ root
        return root.T @ root - gain.T @ gain

    def ambiguities(self, differences: SingleDifferences) -> FloatAmbiguities:
        unknowns, weights = self.equations.unknowns, self.equations.weights[: len(differences.band)]
        cycles = self.equations.base_cycles + unknowns.to_cycles @ self.state
        return FloatAmbiguities(
            cycles=cycles - np.rint(cycles),
            covariance=self.cycles_root @ self.cycles_root.T,
            satellite=differences.satellite,
            band=differences.band,
            rate_design=unknowns.rows.rate_design,
            epoch_variance=unknowns.per_m**2 / np.maximum(weights, 1e-9),
            fixable=(weights > 0) & (differences.flags & HALF_CYCLE_UNKNOWN == 0),
        )

    def given(self, fix: RowFix) -> Self:
        explained = fix.whitening @ self.cycles_root
        state = self.state - (fix.integers.misfit @ explained) @ self.root
        return replace(self, state=state, explained=explained)

    def phase_redundancy(self) -> Vector:
        """Return the share of each phase's variance that is left in its residual."""
        equations, rows = self.equations, self.equations.unknowns.rows.size
        design = np.zeros((rows, len(self.state)))
        np.add.at(
            design,
            (np.arange(rows)[:, None], equations.unknowns.columns[:rows]),
            equations.coefficients[:rows],
        )
        return 1 - equations.weights[:rows] * self._variances(self.root @ design.T)

    def ionosphere_variances(self) -> Vector:
        return self._variances(self.root[:, self.equations.unknowns.ionosphere])

    def _variances(self, root: Matrix) -> Vector:
        variances: Vector = (root**2).sum(axis=0) - ((self.explained @ root) ** 2).sum(axis=0)
        return variances
