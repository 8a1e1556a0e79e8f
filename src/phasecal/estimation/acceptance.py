"""Whether to believe an integer vector: a bound on the failure rate, and a residual check.

The failure rate is the posterior probability that the best candidate is not the true one. Bounding
it is the optimal integer aperture rule (Teunissen, 2005), here with two allowances for a wrong
model: errors follow Student's law, and the floats may have nothing to do with integers at all.
A weak model crowds the candidates together, so it cannot pass however large its ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.distributions import chi_square_limit
from phasecal.estimation.information import invert_lower
from phasecal.estimation.integer_search import Decorrelation

MAX_FAILURE_RATE = 1e-3
MAX_RATIO = 999.9

_FREEDOM = 12.0  # of Student's law: the assumed variances are as sure as 12 samples make them
_MODEL_DOUBT = 0.01  # the prior probability that the floats are not near integers
_NOISE_TOLERANCE = 3.0  # the residual check allows variances this many times those assumed
_CANDIDATES = 24
_NEGLIGIBLE_LOG_ODDS = 14.0
_PARTIAL_TRIES = 8

# Takes the whitening and each candidate's whitened misfit; returns each candidate's log prior.
Prior: TypeAlias = Callable[[Matrix, Matrix], Vector]


@dataclass(frozen=True, slots=True, eq=False)
class IntegerFix:
    """The best integers for some combinations of the floats, and how far to trust them.

    A quantity with covariance C against the floats moves by -C @ whitening' @ misfit when fixed.
    """

    whitening: Matrix  # maps errors of the floats to independent errors of unit variance
    misfit: Vector  # floats minus integers, whitened
    failure_rate: float
    ratio: float  # second best over best squared distance
    log_evidence: float  # log density of the floats, with every candidate counted
    fits: bool  # the search ended, and the residual check passed
    accepted: bool

    def __len__(self) -> int:
        return len(self.misfit)


def log_likelihood(distances: Vector, size: int) -> Vector:
    """Return Student's log density at these squared distances, up to a constant."""
    return -0.5 * (_FREEDOM + size) * np.log1p(distances / _FREEDOM)


def fix_integers(
    floats: Vector,
    decorrelation: Decorrelation,
    *,
    max_failure_rate: float = MAX_FAILURE_RATE,
    prior: Prior | None = None,
    partial: bool = True,
) -> IntegerFix:
    """Fix all floats or, failing that, the most precise combinations that can be accepted.

    Where nothing is accepted, the result describes the attempt on all of them.
    """
    transformed = decorrelation.transform @ (floats - np.rint(floats))
    unmix = invert_lower(decorrelation.lower) / np.sqrt(decorrelation.variances)[:, None]
    problem = _Problem(decorrelation, transformed, unmix, prior, max_failure_rate)
    whole, agreed = problem.attempt(len(floats))
    if whole.accepted or not (partial and whole.fits):
        return whole
    for _ in range(_PARTIAL_TRIES):
        if agreed == 0:
            break
        part, agreed = problem.attempt(agreed)
        if part.accepted:
            return part
    return whole


@dataclass(frozen=True, slots=True, eq=False)
class _Problem:
    decorrelation: Decorrelation
    transformed: Vector
    unmix: Matrix
    prior: Prior | None
    max_failure_rate: float

    def attempt(self, size: int) -> tuple[IntegerFix, int]:
        """Judge the leading combinations; also return how many the two best candidates share."""
        floats, unmix = self.transformed[None, :size], self.unmix[:size, :size]
        growth = math.exp(2 * _NEGLIGIBLE_LOG_ODDS / (_FREEDOM + size))
        margin = _FREEDOM * (growth - 1)
        found = self.decorrelation.search(floats, _CANDIDATES, growth=growth, margin=margin)
        count = max(int(np.count_nonzero(found.distances[0] < np.inf)), 1)
        integers, distances = found.integers[0, :count], found.distances[0, :count]
        whitening = unmix @ self.decorrelation.transform[:size]
        misfits = (floats - integers) @ unmix.T
        log_density = log_likelihood(distances, size) + self._log_peak(size)
        if self.prior is not None:
            log_density += self.prior(whitening, misfits)
        order = np.argsort(-log_density)
        best, distance = order[0], float(distances[order[0]])
        log_evidence = float(np.logaddexp.reduce(log_density))
        log_total = np.logaddexp(log_evidence, math.log(_MODEL_DOUBT))
        failure_rate = -math.expm1(log_density[best] - log_total)
        fits = bool(found.complete[0]) and distance <= _NOISE_TOLERANCE * chi_square_limit(
            size, 3.1
        )
        if count > 1:
            rival = float(distances[order[1]])
            agreed = int(np.argmax(integers[best] != integers[order[1]]))
        else:
            rival, agreed = self._second_distance(floats, growth * distance + margin), size - 1
        ratio = min(rival / max(distance, 1e-12), MAX_RATIO)
        accepted = fits and failure_rate <= self.max_failure_rate
        fix = IntegerFix(
            whitening, misfits[best], failure_rate, ratio, log_evidence, fits, accepted
        )
        return fix, agreed

    def _log_peak(self, size: int) -> float:
        volume = 0.5 * float(np.log(self.decorrelation.variances[:size]).sum())
        shape = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        return shape - 0.5 * size * math.log(_FREEDOM * math.pi) - volume

    def _second_distance(self, floats: Matrix, at_least: float) -> float:
        """The second candidate is too far to matter, but users compare ratios."""
        found = self.decorrelation.search(floats, 2)
        return float(found.distances[0, 1]) if found.complete[0] else at_least
