"""Cycle slips, and whether a rover that should stand still has moved."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.information import propagated, squared_norm
from phasecal.estimation.snooping import Snooped
from phasecal.rtk.filter.motion import Displacement
from phasecal.rtk.filter.time_differences import Changes, PhaseMemory
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.weighting.weights import Variances

_GEOMETRY_FREE_LIMIT = 5.0  # sigmas
_MOVE_LIMIT = 21.1  # chi-square of three degrees, at a false-alarm rate of 1 in 10,000
_LEAST_CHANGE_M2 = 0.004**2  # jumps of a centimetre are no slips, however clean the phase
_WEAK_REDUNDANCY = 0.2


class Slips(NamedTuple):
    broken: Mask  # where the ambiguity may have changed, for whatever reason
    jumped: Mask  # those of them that kept lock
    unbroken_count: int
    changes: Changes
    displacement: Displacement

    @property
    def shows_a_move(self) -> bool:
        return squared_norm(*self.displacement) > _MOVE_LIMIT


def find_slips(
    last_epoch: PhaseMemory, paired: Paired, noise: Variances, memory_s: float, move: Displacement
) -> Slips:
    """Lock and half-cycle flags, then time differences, then the geometry-free combination."""
    layout = paired.layout
    changes = last_epoch.compare(paired, noise, memory_s, move, _LEAST_CHANGE_M2)
    broken, jumped, unbroken_count, displacement = _slips(
        changes.change_m,
        changes.variances_m2,
        changes.tests,
        layout.bias_steps,
        layout.partner_row,
        layout.combination_index,
        (move.xyz_m, changes.move_root_m),
    )
    return Slips(broken, jumped, unbroken_count, changes, Displacement(*displacement))


@kernel
def _slips(
    change_m: Vector,
    variances_m2: Vector,
    tests: Snooped,
    patterns: Matrix,
    partner: Integers,
    combination: Integers,
    expected_m: tuple[Vector, Matrix],
) -> tuple[Mask, Mask, int, tuple[Vector, Matrix]]:
    rows, is_weak, combinations = len(change_m), False, 0
    broken, jumped, between_m = np.zeros(rows, np.bool_), np.zeros(rows, np.bool_), np.empty(rows)
    for row in range(rows):
        broken[row] = tests.faulty_rows[row] or variances_m2[row] == np.inf
        for k in range(len(patterns)):
            broken[row] |= tests.faulty_patterns[k] and patterns[k, row] != 0
        is_weak |= variances_m2[row] < np.inf and tests.redundancy[row] < _WEAK_REDUNDANCY
        first, combinations = partner[row], max(combinations, combination[row] + 1)
        between_m[row] = np.nan if broken[row] or broken[first] else change_m[row] - change_m[first]
    # With little redundancy the position soaks up a slip, but not its difference between bands.
    if is_weak:
        clock_m = group_medians(between_m, combination, combinations)
        for row in range(rows):
            limit_m2 = _GEOMETRY_FREE_LIMIT**2 * (variances_m2[row] + variances_m2[partner[row]])
            if (between_m[row] - clock_m[combination[row]]) ** 2 > limit_m2:
                broken[row] = broken[partner[row]] = True
    # Where most phases jump, each by its own amount, a few will agree by chance.
    unbroken_count = majority = 0
    for row in range(rows):
        majority += 2 * tests.faulty_rows[row] - (variances_m2[row] < np.inf)
    for row in range(rows):
        broken[row] |= majority > 0
        jumped[row] = broken[row] and variances_m2[row] < np.inf
        unbroken_count += not broken[row]
    xyz_m, root_m = expected_m[0].copy(), expected_m[1]
    for i in range(3):
        for j in range(3):
            xyz_m[i] += root_m[i, j] * tests.estimate[j]
    return broken, jumped, unbroken_count, (xyz_m, propagated(root_m, tests.covariance))
