"""Learning how a variance depends on circumstances, from residuals as they come."""

import math

import numpy as np

from phasecal.arrays import Matrix, Vector

_NEWTON_STEPS = 4
_SETTLED = 0.05  # a change of log variance that needs no further step


class LogVarianceModel:
    """log variance = features · coefficients, a gamma regression with a normal prior.

    The posterior is kept in Laplace's approximation, and fades towards the prior.
    """

    def __init__(self, coefficients: Vector, sigmas: Vector, memory_s: float) -> None:
        self.coefficients, self._memory_s = coefficients, memory_s
        self._precision = self._prior_precision = np.diag(sigmas**-2.0)
        self._prior_pull = self._prior_precision @ coefficients

    def log_variance_spread(self, features: Vector) -> float:
        """Return the variance of the log variance at these features."""
        return float(features @ np.linalg.solve(self._precision, features))

    def learn(self, features: Matrix, squares: Vector, redundancy: Vector, since_s: float) -> None:
        """Take squared residuals over their present variances, and what each should be."""
        kept = math.exp(-since_s / self._memory_s)
        pull = kept * self._precision @ self.coefficients + (1 - kept) * self._prior_pull
        earlier = kept * self._precision + (1 - kept) * self._prior_precision
        coefficients = self.coefficients
        for _ in range(_NEWTON_STEPS):
            scaled = squares * np.exp(features @ (self.coefficients - coefficients))
            slope = pull - earlier @ coefficients + 0.5 * (scaled - redundancy) @ features
            # The larger of the observed and the expected curvature keeps a step from overshooting.
            curvature = 0.5 * (features.T * np.maximum(scaled, redundancy)) @ features
            step = np.linalg.solve(earlier + curvature, slope)
            coefficients = coefficients + step
            if np.abs(features @ step).max(initial=0.0) < _SETTLED:
                break
        self._precision = earlier + 0.5 * (features.T * redundancy) @ features
        self.coefficients = coefficients
