"""The change of each phase since an earlier epoch, which holds no ambiguity."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import IONOSPHERE_MEMORY_S, Variances

_JUMP_LIMIT = 4.5
_FREE_M2 = 1e6


class Changes(NamedTuple):
    change_m: Vector  # NaN where lock was lost
    variances_m2: Vector  # infinite there
    tests: Snooped


class PhaseMemory:
    def __init__(self) -> None:
        self._phase_m, self._direction = np.full(ROW_KEYS, np.nan), np.zeros((ROW_KEYS, 3))
        self._keys: Integers = np.zeros(0, np.int64)
        self._time_ns, self._position_m2 = 0, 0.0

    def age_s(self, time_ns: int) -> float:
        return abs(time_ns - self._time_ns) / SECOND_NS

    def remember(
        self,
        differences: SingleDifferences,
        layout: RowLayout,
        xyz_m: Vector,
        covariance_m2: Matrix,
    ) -> None:
        """Keep this epoch's phases, as seen from its solved position."""
        self._phase_m[self._keys] = np.nan
        self._keys, self._time_ns = layout.keys, differences.time_ns
        self._position_m2 = float(covariance_m2.trace()) + 1e-6
        moved_m = differences.direction @ (xyz_m - differences.rover_xyz_m)
        self._phase_m[self._keys] = differences.phase_m + moved_m
        self._direction[self._keys] = differences.direction

    def forget(self, keys: Integers | Mask | slice = slice(None)) -> None:
        self._phase_m[keys] = np.nan

    def compare(
        self,
        differences: SingleDifferences,
        layout: RowLayout,
        noise: Variances,
        change_m2: Vector,
        move_m2: float = _FREE_M2,
    ) -> Changes:
        """Fit the rover's move and the clocks to the changes, whose noise is `change_m2`."""
        drift = min(2 * self.age_s(differences.time_ns) / IONOSPHERE_MEMORY_S, 2.0)
        change_m, variances_m2, design, priors_m2 = _change_model(
            differences.phase_m - self._phase_m[layout.keys],
            change_m2 + drift * (noise.ionosphere_sigma_m * layout.ionosphere_scale) ** 2,
            differences.direction,
            self._direction.take(layout.keys, axis=0),
            layout.family_index,
            len(layout.family_rows),
            self._position_m2,
            move_m2,
        )
        tests = snoop(change_m, variances_m2, design, priors_m2, layout.bias_steps, _JUMP_LIMIT)
        return Changes(change_m, variances_m2, tests)


@kernel
def _change_model(
    change_m: Vector,
    variances_m2: Vector,
    direction: Matrix,
    earlier_direction: Matrix,
    family: NDArray[np.int64],
    families: int,
    position_m2: float,
    move_m2: float,
) -> tuple[Vector, Vector, Matrix, Vector]:
    """The unknowns are the error of the earlier position, the move, and each family's clock."""
    clock_m = group_medians(change_m, family, families)
    design, priors_m2 = np.zeros((6 + families, len(family))), np.empty(6 + families)
    for row in range(len(family)):
        change_m[row] -= clock_m[family[row]]
        if np.isnan(change_m[row]):
            variances_m2[row] = np.inf
        for axis in range(3):
            design[axis, row] = direction[row, axis] - earlier_direction[row, axis]
            design[3 + axis, row] = direction[row, axis]
        design[6 + family[row], row] = 1.0
    for k in range(len(priors_m2)):
        priors_m2[k] = position_m2 if k < 3 else move_m2 if k < 6 else _FREE_M2
    return change_m, variances_m2, design, priors_m2
