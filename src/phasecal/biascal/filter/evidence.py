"""Whether a value that no fix has confirmed may be used."""

import math
from collections.abc import Sequence

import numpy as np

from phasecal.biascal.filter.ambiguities import FloatAmbiguities, RowFixer
from phasecal.biascal.filter.bias_model import design_matrix, hold
from phasecal.biascal.filter.tracker import MAX_RATE_M, BiasTracker

_MAX_ODDS_AGAINST = 0.01
_EVEN_RATE_VARIANCE = (2 * MAX_RATE_M) ** 2 / math.tau  # its peak is as high as the even density


def trustworthy(
    fixer: RowFixer,
    ambiguities: FloatAmbiguities,
    settled: Sequence[BiasTracker],
    doubts: dict[BiasTracker, float],
) -> set[BiasTracker]:
    """Return the believed biases against which the odds, given these floats, are small.

    The rivals of "all are right" are that one F-ISB is wrong, that the IFB rates are, and that
    everything is, as after a restart or with another receiver's file.
    """
    believed = list(doubts)
    rates = [tracker for tracker in believed if tracker.is_rate]
    rivals = [[tracker] for tracker in believed if not tracker.is_rate] + [rates] * bool(rates)
    held_log_evidence = _log_evidence(fixer, ambiguities, [*settled, *believed], [])
    trusted = set(believed)
    for wrong in rivals + [believed] * (len(rivals) > 1):
        held = [*settled, *(tracker for tracker in believed if tracker not in wrong)]
        doubt = min(doubts[tracker] for tracker in wrong)
        log_odds = _log_evidence(fixer, ambiguities, held, wrong) - held_log_evidence
        if not log_odds + math.log(doubt / (1 - doubt)) < math.log(_MAX_ODDS_AGAINST):
            trusted -= set(wrong)
    return trusted


def _log_evidence(
    fixer: RowFixer, ambiguities: FloatAmbiguities, held: list[BiasTracker], free: list[BiasTracker]
) -> float:
    """A free F-ISB drops its link from the clusters; free rates get one wide common error."""
    rates = [tracker for tracker in free if tracker.is_rate]
    model = hold(ambiguities, [*held, *rates])
    common = design_matrix(ambiguities, rates).sum(axis=1, keepdims=True)
    freed = model.ambiguities.corrected(common, np.zeros(1), np.array([[_EVEN_RATE_VARIANCE]]))
    fix = fixer.attempt(freed, model.cluster, partial=False)
    # Floats that say nothing about integers have unit density.
    return 0.0 if fix is None else fix.integers.log_evidence
