"""A Kalman update that resists outliers and wrong predictions, after Xu (2016) chapter 6."""

from collections.abc import Iterable

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.normal_equations import Estimate, NormalEquations

NO_WEIGHT_SIGMAS = 5.0  # k1 of eq. 6.11, the middle of the range that Xu gives

_LEAST_WEIGHT, _NO_WEIGHT = 1e-6, 1e-30


def three_segment(size: float, low: float, high: float) -> float:
    """Return the IGG III weight (eq. 6.11), which is also the adaptive factor (eq. 6.12)."""
    if size <= low:
        return 1.0
    return low / size * ((high - size) / (high - low)) ** 2 if size < high else 0.0


class Update:
    """Independent observations against a prediction, ready to be reweighted and applied.

        innovation = design · (x - prediction) + noise

    `covariance` is the prediction's, and the noise has `variance` over the robust `weight`.
    """

    def __init__(
        self, covariance: Matrix, design: Matrix, innovation: Vector, variance: Vector
    ) -> None:
        self._covariance, self._design = covariance, design
        self._innovation, self._variance = innovation, variance
        self._spread = covariance @ design.T
        self._predicted = design @ self._spread
        self._inverse = np.linalg.inv(self._predicted + np.diag(variance))
        self.weight = np.ones(len(variance))
        self.redundancy = variance * self._inverse.diagonal()
        # Each residual over its own standard deviation, free of the outliers found before it.
        self.standardised = self._standardise()

    def _standardise(self) -> Vector:
        precision = np.maximum(self._inverse.diagonal(), 1e-30)
        standardised: Vector = self._inverse @ self._innovation / np.sqrt(precision)
        return standardised

    def reweight(self, full_weight_sigmas: float = 1.5) -> None:
        """Apply IGG III weights, worst first, so that an outlier does not condemn the rest."""
        waiting = np.ones(len(self.weight), dtype=np.bool_)
        for _ in range(len(waiting)):
            sizes = np.abs(self.standardised) * waiting
            worst = int(sizes.argmax())
            weight = three_segment(sizes[worst], full_weight_sigmas, NO_WEIGHT_SIGMAS)
            if weight == 1.0:
                return
            self.weight[worst], waiting[worst] = weight if weight > _LEAST_WEIGHT else 0.0, False
            self._inflate(worst)
            np.copyto(self.standardised, self._standardise(), where=waiting)

    def _inflate(self, row: int) -> None:
        """Bring a lowered weight into the inverse by the formula of Sherman and Morrison."""
        weight, column = self.weight[row], self._inverse[row].copy()
        added_precision = weight / ((1 - weight) * self._variance[row])
        self._inverse -= column[:, None] * (column / (added_precision + column[row]))
        if weight == 0.0:
            self._inverse[row] = self._inverse[:, row] = 0.0

    def departure(self, parameters: slice) -> Estimate:
        """Return how far the observations put some parameters from their prediction."""
        design = self._design[:, parameters]
        weighted = design.T @ self._inverse
        covariance = np.linalg.inv(weighted @ design + 1e-9 * np.eye(design.shape[1]))
        return Estimate(covariance @ weighted @ self._innovation, np.asarray(covariance))

    def discrepancy(self, parameters: slice) -> float:
        """Return the size of that departure (eq. 6.13).

        The unit is its own standard deviation, where Xu takes the prediction's alone. After hours
        of static data that is far below what one epoch can resolve.
        """
        shift, covariance = self.departure(parameters)
        return float(np.sqrt(shift @ shift / abs(covariance.trace())))

    def apply(self, values: Vector) -> Estimate:
        # Variances of 1e4 and 1e-6 meet here: hence a fresh solution, and Joseph's form.
        noise = self._variance / np.maximum(self.weight, _NO_WEIGHT)
        gain = np.linalg.solve(self._predicted + np.diag(noise), self._spread.T).T
        keep = np.eye(len(values)) - gain @ self._design
        covariance = keep @ self._covariance @ keep.T + (gain * noise) @ gain.T
        return Estimate(values + gain @ self._innovation, (covariance + covariance.T) / 2)

    def apply_by_groups(self, values: Vector, groups: Iterable[Integers]) -> Estimate:
        """Return the same from normal equations, which each group of rows forms on its own."""
        free = np.flatnonzero(self._covariance.diagonal())
        size, design, weight = len(free), self._design[:, free], self.weight / self._variance
        predicted = NormalEquations.of_estimate(np.zeros(size), self._covariance[free][:, free])
        parts = [(np.arange(size), predicted)]
        for rows in groups:
            own = np.flatnonzero(design[rows].any(axis=0))
            observations = design[rows][:, own], self._innovation[rows], weight[rows]
            parts.append((own, NormalEquations.of_observations(*observations)))
        shift, covariance = np.zeros(len(values)), np.zeros_like(self._covariance)
        shift[free], covariance[np.ix_(free, free)] = NormalEquations.sum_of(parts, size).solve()
        return Estimate(values + shift, covariance)
