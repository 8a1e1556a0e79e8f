"""The change of each phase since an earlier epoch, which holds no ambiguity."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.layout import RowLayout
from phasecal.rtk.weights import IONOSPHERE_MEMORY_S, Variances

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
        change_m, family = differences.phase_m - self._phase_m[layout.keys], layout.family_index
        change_m -= group_medians(change_m, family, len(layout.family_rows))[family]
        drift = min(2 * self.age_s(differences.time_ns) / IONOSPHERE_MEMORY_S, 2.0)
        variances_m2 = change_m2 + drift * (noise.ionosphere_sigma_m * layout.ionosphere_scale) ** 2
        variances_m2[np.isnan(change_m)] = np.inf
        design = np.empty((6 + len(layout.family_rows), layout.size))
        # An error in the earlier position shows as the satellites move on.
        design[:3] = (differences.direction - self._direction[layout.keys]).T
        design[3:6], design[6:] = differences.direction.T, layout.family_rows
        priors_m2 = np.full(len(design), _FREE_M2)
        priors_m2[:3], priors_m2[3:6] = self._position_m2, move_m2
        tests = snoop(change_m, variances_m2, design, priors_m2, layout.bias_steps, _JUMP_LIMIT)
        return Changes(change_m, variances_m2, tests)
