"""Float ambiguities, and fixing their differences within clusters of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.acceptance import MAX_FAILURE_RATE, IntegerFix, Prior, fix_integers
from phasecal.estimation.distributions import chi_square_limit
from phasecal.estimation.integer_search import Decorrelation, decorrelate

NO_CLUSTER = -1

_FAULT_LIMIT = 4.5**2
_MAX_EXCLUSIONS = 4
_MIN_SIZE_TO_EXCLUDE = 6  # with fewer ambiguities, leaving one out makes anything fit
_REMEMBERED_LAYOUTS = 16


@dataclass(frozen=True, slots=True, eq=False)
class FloatAmbiguities:
    """Single-difference ambiguities, one row for each satellite and band.

    cycles = integer + an offset of the band + rate_design * IFB rate + noise
    """

    cycles: Vector
    covariance: Matrix
    satellite: Integers
    band: Integers
    rate_design: Vector  # cycles for each m/channel
    epoch_variance: Vector  # of one epoch's phase, in cycles squared
    fixable: Mask
    error_memory_s: Callable[[], float]  # how long their errors stay alike; seldom asked

    def corrected(self, design: Matrix, values: Vector, covariance: Matrix) -> Self:
        """Remove biases of the given covariance; `design` has a column for each."""
        return self._with(
            self.cycles - design @ values, self.covariance + design @ covariance @ design.T
        )

    def given(self, fix: "RowFix") -> Self:
        """Return the ambiguities conditioned on a fix."""
        gain = self.covariance @ fix.whitening.T
        return self._with(self.cycles - gain @ fix.integers.misfit, self.covariance - gain @ gain.T)

    def _with(self, cycles: Vector, covariance: Matrix) -> Self:
        rest = self.satellite, self.band, self.rate_design, self.epoch_variance, self.fixable
        return type(self)(cycles, covariance, *rest, self.error_memory_s)


@dataclass(frozen=True, slots=True, eq=False)
class RowFix:
    integers: IntegerFix
    whitening: Matrix  # the fix's, from rows instead of their differences
    rows: Mask  # those that took part
    excluded: tuple[int, ...]  # rows that were far from any integer
    blamed_pattern: int | None = None

    @property
    def accepted(self) -> bool:
        return self.integers.accepted and self.blamed_pattern is None

    @property
    def variance_factor(self) -> float:
        """How much noisier than assumed the ambiguities look; never less than one."""
        return max(self.integers.distance / len(self.integers), 1.0)

    @property
    def proven_variance_factor(self) -> float:
        """The part of that which chance is unlikely to explain."""
        size = len(self.integers)
        return max(self.variance_factor * size / chi_square_limit(size, 1.0), 1.0)


@kernel
def difference_matrix(cluster: Integers) -> Matrix:
    """Return the differences of each row against the first row of its cluster."""
    matrix, count = np.zeros((len(cluster), len(cluster))), 0
    for row in range(len(cluster)):
        pivot = 0
        while cluster[pivot] != cluster[row]:
            pivot += 1
        if pivot < row and cluster[row] != NO_CLUSTER:
            matrix[count, row], matrix[count, pivot], count = 1.0, -1.0, count + 1
    return matrix[:count]


class RowFixer:
    """Fixes differences of rows. It remembers recent transforms, as the sky changes slowly."""

    def __init__(self) -> None:
        self._layouts: dict[bytes, tuple[Matrix, Matrix | None]] = {}

    def decorrelated(
        self, ambiguities: FloatAmbiguities, cluster: Integers
    ) -> tuple[Matrix, Decorrelation] | None:
        """Return the difference matrix and its decorrelation; None where there is nothing."""
        key = cluster.tobytes() + ambiguities.satellite.tobytes()
        differences, start = self._layouts.get(key) or (difference_matrix(cluster), None)
        if not len(differences):
            return None
        try:
            found = decorrelate(differences @ ambiguities.covariance @ differences.T, start)
        except np.linalg.LinAlgError:
            return None
        if start is not None:
            del self._layouts[key]  # so that it becomes the newest
        self._layouts[key] = differences, found.transform
        if len(self._layouts) > _REMEMBERED_LAYOUTS:
            del self._layouts[next(iter(self._layouts))]
        return differences, found

    def attempt(
        self,
        ambiguities: FloatAmbiguities,
        cluster: Integers,
        *,
        max_failure_rate: float = MAX_FAILURE_RATE,
        prior: Prior | None = None,
        partial: bool = True,
    ) -> RowFix | None:
        """Fix the clusters as they are. `prior` gets the whitening of rows."""
        layout = self.decorrelated(ambiguities, cluster)
        if layout is None:
            return None
        differences, decorrelation = layout
        fix = fix_integers(
            differences @ ambiguities.cycles,
            decorrelation,
            max_failure_rate=max_failure_rate,
            prior=prior and (lambda whitening, misfits: prior(whitening @ differences, misfits)),
            partial=partial,
        )
        return RowFix(fix, fix.whitening @ differences, np.logical_or.reduce(differences != 0), ())

    def fix(
        self,
        ambiguities: FloatAmbiguities,
        cluster: Integers,
        *,
        max_failure_rate: float = MAX_FAILURE_RATE,
        prior: Prior | None = None,
        patterns: Matrix | None = None,
    ) -> RowFix | None:
        """Fix the clusters, leaving out rows that are far from any integer.

        A column of `patterns` is a fault of many rows. Where one explains the misfit better than
        any single row does, the fix blames it and is not accepted.
        """
        excluded: list[int] = []
        while True:
            fix = self.attempt(ambiguities, cluster, max_failure_rate=max_failure_rate, prior=prior)
            if fix is None:
                return None
            fault = _worst_fault(fix, patterns)
            if fault is None:
                return replace(fix, excluded=tuple(excluded)) if excluded else fix
            if fault >= len(cluster):
                return replace(fix, blamed_pattern=fault - len(cluster))
            if len(excluded) == _MAX_EXCLUSIONS or len(fix.integers) < _MIN_SIZE_TO_EXCLUDE:
                return replace(fix, integers=replace(fix.integers, fits=False, accepted=False))
            excluded.append(fault)
            cluster = cluster.copy()
            cluster[fault] = NO_CLUSTER
            max_failure_rate /= 3  # each exclusion is another chance for a wrong fit


def _worst_fault(fix: RowFix, patterns: Matrix | None) -> int | None:
    """Return the row, or the pattern counted after the rows, that fails the w-test worst."""
    misfit, distance = fix.integers.misfit, fix.integers.distance
    if not _FAULT_LIMIT < distance < np.inf:
        return None
    faults = fix.whitening
    if patterns is not None:
        # A pattern that fits as well as a row is the safer verdict.
        faults = np.hstack([faults, faults @ patterns])
    statistics = (misfit @ faults) ** 2 / np.maximum((faults * faults).sum(axis=0), 1e-9)
    statistics[len(fix.rows) :] *= 1.001
    worst = int(np.argmax(statistics))
    noise = max((distance - statistics[worst]) / max(len(misfit) - 1, 1), 1.0)
    return worst if statistics[worst] > _FAULT_LIMIT * min(noise, 4.0) else None
