"""Least squares with a few global unknowns and very many local ones (Yu 2017, eq. 8 to 12).

    observed = design · x + local · s + noise            penalty · s ≈ 0

Each local unknown, such as one epoch's clock or one sample of a smooth systematic error, meets
only its neighbours. Their normal matrix is banded, so eliminating them takes linear time.
"""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.banded import BandedCholesky, Sparse
from phasecal.estimation.normal_equations import invert_positive


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class SemiparametricModel:
    """Uncorrelated observations. Number the local unknowns so that neighbours stay close."""

    design: Sparse
    local: Sparse
    observed: Vector
    weight: Vector
    penalty: Sparse  # pseudo-observations of zero on the local unknowns, of unit weight
    prior_normal: Matrix  # what is known beforehand of x ...
    prior_mean: Vector  # ... and about which value


class SemiparametricFit:
    """The solution of a model: `parameters` x, their `covariance`, `local` s and `residual`."""

    def __init__(self, model: SemiparametricModel) -> None:
        self._model = model
        self._weighted_local = scale_rows(model.local, model.weight).T.tocsr()
        self._factor = BandedCholesky(
            self._weighted_local @ model.local + model.penalty.T @ model.penalty
        )
        weighted_design = scale_rows(model.design, model.weight).T
        normal = (weighted_design @ model.design).toarray() + model.prior_normal
        normal -= self._factor.inverse_form(self._weighted_local @ model.design)
        right = weighted_design @ self._leave_local(model.observed)
        self.covariance: Matrix = invert_positive(normal)
        self.parameters: Vector = self.covariance @ (right + model.prior_normal @ model.prior_mean)
        unexplained = model.observed - model.design @ self.parameters
        self.local: Vector = self._factor.solve(self._weighted_local @ unexplained)
        self.residual: Vector = unexplained - model.local @ self.local

    def influence(self, count: int) -> Matrix:
        """Return how the first `count` parameters move with each observation, a row for each."""
        response = self._leave_local(self._model.design @ self.covariance[:, :count])
        return response * self._model.weight[:, None]

    def local_leverage(self) -> Vector:
        """Return the share of each observation that the local unknowns use up."""
        return self._factor.inverse_row_forms(self._model.local) * self._model.weight

    def _leave_local(self, values: Matrix) -> Matrix:
        """Return what remains of the values after the local unknowns have taken their part."""
        taken = self._model.local @ self._factor.solve(self._weighted_local @ values)
        return np.asarray(values - taken)


def scale_rows(matrix: Sparse, factors: Vector) -> Sparse:
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    return scaled
