"""One epoch's estimate of all unknowns, float or conditioned on a fix."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.biascal.filter.ambiguities import FloatAmbiguities, RowFix
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.rtk.filter.float_model import Equations
from phasecal.rtk.observations.differences import SingleDifferences


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The covariance is root' @ (I - explained' @ explained) @ root."""

    equations: Equations
    state: Vector
    residuals_m: Vector  # of the phases, then the codes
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

    @property
    def phase_squares(self) -> Vector:
        """Return each phase's squared residual over its variance; zero where there is no phase."""
        rows = self.equations.unknowns.rows.size
        return np.fmax(self.residuals_m[:rows] ** 2 * self.equations.weights[:rows], 0.0)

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
            error_memory_s=self.equations.error_memory_s,
        )

    def given(self, fix: RowFix) -> "Estimate":
        explained = fix.whitening @ self.cycles_root
        state = self.state - (fix.integers.misfit @ explained) @ self.root
        residuals_m = self.equations.residuals_m(state)
        return Estimate(self.equations, state, residuals_m, self.root, self.cycles_root, explained)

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
