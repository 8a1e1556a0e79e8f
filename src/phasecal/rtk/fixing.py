"""Fixing an epoch's ambiguities with whatever biases may be used."""

from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Integers, Mask
from phasecal.biascal.ambiguities import NO_CLUSTER, FloatAmbiguities, RowFix, RowFixer
from phasecal.biascal.bias_model import BiasModel
from phasecal.biascal.calibrator import Calibrator
from phasecal.estimation.acceptance import MAX_FAILURE_RATE
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.differences import ROW_KEYS

_FIRST_BENCH_NS, _LONGEST_BENCH_NS = 5 * SECOND_NS, 600 * SECOND_NS
_MIN_ROWS_TO_THIN = 12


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

    def eligible(
        self, ambiguities: FloatAmbiguities, keys: Integers, time_ns: int
    ) -> FloatAmbiguities:
        waiting_ns = self._benched_until_ns[keys] - time_ns
        if waiting_ns.max() <= 0:
            return ambiguities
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
            fix = self._fix_cleanest(model) or fix
        if fix is not None and fix.accepted and fix.excluded:
            suspect[list(fix.excluded)] = True
            self._bench(keys[list(fix.excluded)], time_ns)
        return Outcome(fix, suspect)

    def _fix_cleanest(self, model: BiasModel) -> RowFix | None:
        """With too many bad rows to find one by one, try without the noisiest, or a system."""
        ambiguities, rows = model.ambiguities, model.cluster != NO_CLUSTER
        if np.count_nonzero(rows) < _MIN_ROWS_TO_THIN:
            return None
        variance, system = ambiguities.epoch_variance, ambiguities.band // 10
        choices = [variance <= np.quantile(variance[rows], 0.6)]
        choices += [system != left_out for left_out in np.unique(system[rows])]
        for kept in choices:
            cluster = np.where(kept, model.cluster, NO_CLUSTER)
            fix = self._rows.fix(ambiguities, cluster, max_failure_rate=MAX_FAILURE_RATE / 10)
            if fix is not None and fix.accepted:
                return fix
        return None

    def _bench(self, keys: Integers, time_ns: int) -> None:
        recent = time_ns - self._benched_until_ns[keys] < _LONGEST_BENCH_NS
        doubled_ns = np.minimum(2 * self._bench_ns[keys], _LONGEST_BENCH_NS)
        self._bench_ns[keys] = np.maximum(doubled_ns * recent, _FIRST_BENCH_NS)
        self._benched_until_ns[keys] = time_ns + self._bench_ns[keys]
