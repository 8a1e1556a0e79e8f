"""Cycle slips, and whether a rover that should stand still has moved."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Mask
from phasecal.estimation.grouping import group_medians
from phasecal.rtk.filter.motion import Displacement
from phasecal.rtk.filter.time_differences import Changes, PhaseMemory
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import Variances

_GEOMETRY_FREE_LIMIT = 5.0  # sigmas
_MOVE_LIMIT = 21.1  # chi-square of three degrees, at a false-alarm rate of 1 in 10,000
_LEAST_CHANGE_M2 = 0.004**2  # jumps of a centimetre are no slips, however clean the phase
_WEAK_REDUNDANCY = 0.2


@dataclass(frozen=True, slots=True, eq=False)
class Slips:
    broken: Mask  # where the ambiguity may have changed, for whatever reason
    jumped: Mask  # those of them that kept lock
    changes: Changes

    @property
    def shows_a_move(self) -> bool:
        moved_m, covariance_m2 = self.changes.displacement
        return bool(moved_m @ np.linalg.solve(covariance_m2, moved_m) > _MOVE_LIMIT)


class SlipDetector:
    """Lock and half-cycle flags, then time differences, then the geometry-free combination."""

    def __init__(self) -> None:
        self.last_epoch = PhaseMemory()
        self._arc = np.zeros(ROW_KEYS, np.int64)

    def detect(
        self, paired: Paired, noise: Variances, memory_s: float, expected: Displacement
    ) -> Slips:
        layout = paired.layout
        self.last_epoch.forget(layout.keys[paired.arc != self._arc[layout.keys]])
        self._arc[layout.keys] = paired.arc
        changes = self.last_epoch.compare(paired, noise, memory_s, expected, _LEAST_CHANGE_M2)
        tests, locked = changes.tests, changes.variances_m2 < np.inf
        slipped = tests.faulty_rows
        if np.count_nonzero(tests.faulty_patterns):
            slipped = slipped | layout.bias_steps[tests.faulty_patterns].any(axis=0)
        # With little redundancy the position soaks up a slip, but not its difference between bands.
        has_bands = layout.size > len(layout.satellites)
        if has_bands and np.count_nonzero(tests.redundancy[locked] < _WEAK_REDUNDANCY):
            slipped = slipped | _geometry_free(changes, locked & ~slipped, layout)
        return Slips(slipped | ~locked, slipped & locked, changes)


def _geometry_free(changes: Changes, tested: Mask, layout: RowLayout) -> Mask:
    """Flag the rows of satellites whose bands changed by different amounts."""
    change_m, variances_m2 = changes[:2]
    first, combination = layout.partner_row, layout.combination_index
    between_m = np.where(tested & tested[first], change_m - change_m[first], np.nan)
    # Rows with the same two bands share a clock term.
    between_m -= group_medians(between_m, combination, combination.max() + 1)[combination]
    jumped: Mask = between_m**2 > _GEOMETRY_FREE_LIMIT**2 * (variances_m2 + variances_m2[first])
    jumped[first[jumped]] = True
    return jumped
