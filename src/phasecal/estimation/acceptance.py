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
    distance: float  # its squared length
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
        integers, distances, complete, beyond = self._candidates(floats)
        whitening = unmix @ self.decorrelation.transform[:size]
        misfits = (floats - integers) @ unmix.T
        log_densities = log_likelihood(distances, size)
        if self.prior is not None:
            log_densities += self.prior(whitening, misfits)
        logs, squares = log_densities.tolist(), distances.tolist()
        best, *others = sorted(range(len(logs)), key=logs.__getitem__, reverse=True)
        rivals = sum(math.exp(logs[k] - logs[best]) for k in others)
        log_best = logs[best] + self._log_peak(size)
        odds = rivals + math.exp(min(math.log(_MODEL_DOUBT) - log_best, 50.0))
        failure_rate = odds / (1 + odds)
        fits = complete and squares[best] <= _NOISE_TOLERANCE * chi_square_limit(size, 3.1)
        second = squares[others[0]] if others else beyond
        fix = IntegerFix(
            whitening=whitening,
            misfit=misfits[best],
            distance=squares[best],
            failure_rate=failure_rate,
            ratio=min(second / max(squares[best], 1e-12), MAX_RATIO) if complete else 0.0,
            log_evidence=log_best + math.log1p(rivals),
            fits=fits,
            accepted=fits and failure_rate <= self.max_failure_rate,
        )
        return fix, int(np.argmax(integers[best] != integers[others[0]])) if others else size - 1

    def _candidates(self, floats: Matrix) -> tuple[Matrix, Vector, bool, float]:
        """Return those that matter, whether the search ended, and how far the next one is."""
        growth = math.exp(2 * _NEGLIGIBLE_LOG_ODDS / (_FREEDOM + floats.shape[1]))
        margin = _FREEDOM * (growth - 1)
        found = self.decorrelation.search(floats, 2)
        best, second = found.distances[0].tolist()
        if found.complete[0] and second > growth * best + margin:
            return found.integers[0, :1], found.distances[0, :1], True, second
        found = self.decorrelation.search(floats, _CANDIDATES, growth=growth, margin=margin)
        count = max(int(np.count_nonzero(found.distances[0] < np.inf)), 1)
        beyond = growth * float(found.distances[0, 0]) + margin
        return (
            found.integers[0, :count],
            found.distances[0, :count],
            bool(found.complete[0]),
            beyond,
        )

    def _log_peak(self, size: int) -> float:
        volume = 0.5 * sum(map(math.log, self.decorrelation.variances[:size].tolist()))
        shape = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        return shape - 0.5 * size * math.log(_FREEDOM * math.pi) - volume
