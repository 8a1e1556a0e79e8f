"""Learning how a variance depends on circumstances, from residuals as they come."""

import math

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import fast_kernel
from phasecal.estimation.information import add_observations, solved, squared_norm, sweep

_NEWTON_STEPS = 4
_SETTLED = 0.05  # a change of log variance that needs no further step


class LogVarianceModel:
    """log variance = features · coefficients, a gamma regression with a normal prior.

    The posterior is kept in Laplace's approximation, and fades towards the prior.
    """

    def __init__(self, coefficients: Vector, sigmas: Vector, memory_s: float) -> None:
        self.coefficients, self._memory_s = coefficients.copy(), memory_s
        self._prior = np.array([coefficients, sigmas**-2.0])
        self._precision = np.diag(sigmas**-2.0)

    def log_variance_spread(self, features: Vector) -> float:
        """Return the variance of the log variance at these features."""
        return squared_norm(features, self._precision)

    def move_prior(self, index: int, value: float) -> None:
        """Give a coefficient another prior mean, as if it had always had it."""
        pull = np.zeros((len(self.coefficients), 1))
        pull[index] = self._prior[1, index] * (value - self._prior[0, index])
        self.coefficients += solved(self._precision, pull)[:, 0]
        self._prior[0, index] = value

    def learn(self, features: Matrix, squares: Vector, redundancy: Vector, since_s: float) -> None:
        """Take squared residuals over their present variances, and what each should be."""
        kept = math.exp(-since_s / self._memory_s)
        _learn(self.coefficients, self._precision, self._prior, kept, features, squares, redundancy)


@fast_kernel
def _learn(
    coefficients: Vector,
    precision: Matrix,
    prior: Matrix,
    kept: float,
    features: Matrix,
    squares: Vector,
    redundancy: Vector,
) -> None:
    rows, size = features.shape
    step, weights, moved = np.zeros(size), np.empty(rows), np.zeros(rows)
    for i in range(size):
        for j in range(size):
            precision[i, j] = kept * precision[i, j] + (i == j) * (1 - kept) * prior[1, i]
    for _ in range(_NEWTON_STEPS):
        # Bordered below by the slope of the log posterior.
        newton = np.zeros((size + 1, size + 1))
        for i in range(size):
            newton[size, i] = (1 - kept) * prior[1, i] * (prior[0, i] - coefficients[i])
            for j in range(size):
                newton[i, j] = precision[i, j]
                newton[size, i] -= precision[i, j] * step[j]
        for row in range(rows):
            scaled = squares[row] * math.exp(-moved[row])
            # The larger of the observed and the expected curvature keeps a step from overshooting.
            weights[row] = 0.5 * max(scaled, redundancy[row])
            for i in range(size):
                newton[size, i] += 0.5 * (scaled - redundancy[row]) * features[row, i]
        add_observations(newton, features, weights)
        sweep(newton, size, False)
        largest = 0.0
        for i in range(size):
            step[i] += newton[size, i]
        for row in range(rows):
            change = 0.0
            for i in range(size):
                change += features[row, i] * newton[size, i]
            moved[row], largest = moved[row] + change, max(largest, abs(change))
        if largest < _SETTLED:
            break
    for row in range(rows):
        weights[row] = 0.5 * redundancy[row]
    add_observations(precision, features, weights)
    for i in range(size):
        coefficients[i] += step[i]
