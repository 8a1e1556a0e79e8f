"""Fixing an epoch's ambiguities with whatever biases may be used."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Integers, Mask
from phasecal.biascal.filter.ambiguities import NO_CLUSTER, FloatAmbiguities, RowFix, RowFixer
from phasecal.biascal.filter.bias_model import BiasModel
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.estimation.acceptance import MAX_FAILURE_RATE
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import ROW_KEYS

_FIRST_BENCH_NS, _LONGEST_BENCH_NS = 5 * SECOND_NS, 600 * SECOND_NS
_MIN_ROWS_TO_THIN, _THINNING_PERIOD_NS = 10, SECOND_NS
_THINNED_FAILURE_RATE = MAX_FAILURE_RATE / 100  # so many tries are as many chances to be wrong


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    fix: RowFix | None
    suspect_rows: Mask  # whose float ambiguities should start afresh


class Fixer:
    """A row that is far from any integer sits out, for longer each time that it happens."""

    def __init__(self, calibrator: Calibrator, inter_system: bool) -> None:
        self._calibrator, self._inter_system, self._rows = calibrator, inter_system, RowFixer()
        self._benched_until_ns = np.zeros(ROW_KEYS, np.int64)
        self._bench_ns = np.zeros(ROW_KEYS, np.int64)
        self._thinned_ns = self._all_back_ns = 0

    def eligible(
        self, ambiguities: FloatAmbiguities, keys: Integers, time_ns: int
    ) -> FloatAmbiguities:
        if time_ns >= self._all_back_ns:
            return ambiguities
        waiting_ns = self._benched_until_ns[keys] - time_ns
        benched = (waiting_ns > 0) & (waiting_ns <= _LONGEST_BENCH_NS)
        return replace(ambiguities, fixable=ambiguities.fixable & ~benched)

    def fix(self, ambiguities: FloatAmbiguities, keys: Integers, time_ns: int) -> Outcome:
        suspect = np.zeros(len(keys), np.bool_)
        while True:
            model = self._calibrator.model(ambiguities, self._inter_system)
            fix = self._rows.fix(model.ambiguities, model.cluster, patterns=model.design)
            contradicted = self._calibrator.watch(model, fix, time_ns) if fix else []
            if not contradicted:
                break
            for tracker in contradicted:
                suspect |= ambiguities.band == tracker.band
        if fix is not None and not fix.integers.fits:
            fix = self._fix_without_some(model, time_ns) or fix
        if fix is not None and fix.accepted and fix.excluded:
            suspect[list(fix.excluded)] = True
            self._bench(keys[list(fix.excluded)], time_ns)
        return Outcome(fix, suspect)

    def _fix_without_some(self, model: BiasModel, time_ns: int) -> RowFix | None:
        """A bad satellite can drag the best integers so far that no residual points at it."""
        ambiguities, rows = model.ambiguities, model.cluster != NO_CLUSTER
        too_soon = abs(time_ns - self._thinned_ns) < _THINNING_PERIOD_NS
        if too_soon or np.count_nonzero(rows) < _MIN_ROWS_TO_THIN:
            return None
        self._thinned_ns = time_ns
        for left_out in _suspects(ambiguities, rows):
            cluster = np.where(left_out, NO_CLUSTER, model.cluster)
            fix = self._rows.attempt(ambiguities, cluster, max_failure_rate=_THINNED_FAILURE_RATE)
            if fix is not None and fix.accepted:
                return replace(fix, excluded=tuple(np.flatnonzero(left_out & rows).tolist()))
        return None

    def _bench(self, keys: Integers, time_ns: int) -> None:
        recent = time_ns - self._benched_until_ns[keys] < _LONGEST_BENCH_NS
        doubled_ns = np.minimum(2 * self._bench_ns[keys], _LONGEST_BENCH_NS)
        self._bench_ns[keys] = np.maximum(doubled_ns * recent, _FIRST_BENCH_NS)
        self._benched_until_ns[keys] = time_ns + self._bench_ns[keys]
        self._all_back_ns = int(self._benched_until_ns.max())


def _suspects(ambiguities: FloatAmbiguities, rows: Mask) -> Iterator[Mask]:
    """Yield the rows of each satellite, then the noisiest rows, then those of each system."""
    for satellite in np.unique(ambiguities.satellite[rows]):
        yield ambiguities.satellite == satellite
    yield ambiguities.epoch_variance > np.quantile(ambiguities.epoch_variance[rows], 0.6)
    for system in np.unique(ambiguities.band[rows] // 10):
        yield ambiguities.band // 10 == system
