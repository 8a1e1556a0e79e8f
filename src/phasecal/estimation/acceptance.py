"""Whether to believe an integer vector: a bound on the failure rate, and a residual check.

The failure rate is the posterior probability that the best candidate is not the true one. Bounding
it is the optimal integer aperture rule (Teunissen, 2005), here with two allowances for a wrong
model: errors follow Student's law, and the floats may have nothing to do with integers at all.
A weak model crowds the candidates together, so it cannot pass however large its ratio.
"""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.integer_search import Decorrelation
from phasecal.estimation.lattice_sum import FREEDOM, is_plausible, sum_lattice

MAX_FAILURE_RATE = 1e-3
MODEL_FAULT_PROBABILITY = 0.01  # that the floats are not near integers
MAX_RATIO = 999.9

_CANDIDATES = 64


@dataclass(frozen=True, slots=True, eq=False)
class IntegerFix:
    """The best integers for some floats, and how far to trust them.

    A quantity with covariance C against the floats moves by -C @ whitening' @ misfit when fixed.
    """

    whitening: Matrix  # maps errors of the floats to independent errors of unit variance
    misfit: Vector  # floats minus integers, whitened
    failure_rate: float
    ratio: float
    fits: bool  # the search ended, and the residual check passed
    accepted: bool


def fix_integers(floats: Vector, decorrelation: Decorrelation) -> IntegerFix:
    transformed = decorrelation.transform @ (floats - np.rint(floats))
    found = sum_lattice(transformed[None], decorrelation, _CANDIDATES, FREEDOM)
    distances, logs = found.distances[0], found.log_densities[0]
    log_total = np.logaddexp.reduce(logs, initial=np.log(found.rest[0] + MODEL_FAULT_PROBABILITY))
    failure_rate = float(1 - np.exp(logs[0] - log_total))
    fits = is_plausible(distances[0], len(floats))
    unmix = np.linalg.inv(decorrelation.lower) / np.sqrt(decorrelation.variances)[:, None]
    return IntegerFix(
        whitening=unmix @ decorrelation.transform,
        misfit=unmix @ (transformed - found.integers[0, 0]),
        failure_rate=failure_rate,
        ratio=ratio(distances[0], min(distances[1], found.beyond[0])),
        fits=fits,
        accepted=fits and failure_rate <= MAX_FAILURE_RATE,
    )


def ratio(best: float, second: float) -> float:
    """Return the second best squared distance over the best; zero where there is no best."""
    return float(min(second / max(best, 1e-12), MAX_RATIO)) if best < np.inf else 0.0
