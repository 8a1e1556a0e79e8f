"""The change of each phase since an earlier epoch, which holds no ambiguity."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.information import cholesky
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.filter.motion import Displacement
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.weighting.atmosphere import drift_factor
from phasecal.rtk.weighting.correlation import change_factor
from phasecal.rtk.weighting.weights import Variances

_JUMP_LIMIT = 4.5  # sigmas; one false alarm in 150,000 phases
_FREE_M2 = 1e6
_WIND_UP_CYCLES_PER_S = 0.5
FREE_MOVE = Displacement(np.zeros(3), _FREE_M2 * np.eye(3))


class Changes(NamedTuple):
    change_m: Vector  # NaN where lock was lost
    variances_m2: Vector  # infinite there
    noise_m2: Vector  # the part of that which is the receivers' noise and multipath
    tests: Snooped
    displacement: Displacement


class PhaseMemory:
    def __init__(self) -> None:
        # By row key: phase, noise variance, variance of the base's age, and direction.
        self._rows = np.full((ROW_KEYS, 6), np.nan)
        self._keys: Integers = np.zeros(0, np.int64)
        self._time_ns, self._position_m2, self._xyz_m = 0, 0.0, np.zeros(3)

    def age_s(self, time_ns: int) -> float:
        return abs(time_ns - self._time_ns) / SECOND_NS

    def remember(
        self, paired: Paired, noise: Variances, xyz_m: Vector, covariance_m2: Matrix
    ) -> None:
        """Keep this epoch's phases, as seen from its solved position."""
        differences = paired.differences
        self.forget(self._keys)
        self._keys, self._time_ns = paired.layout.keys, differences.time_ns
        self._position_m2, self._xyz_m = float(covariance_m2.trace()) + 1e-6, xyz_m
        phase_m = differences.phase_m + differences.direction @ (xyz_m - differences.rover_xyz_m)
        rows = np.empty((len(phase_m), 6))
        rows[:, 0], rows[:, 1] = phase_m, noise.phase_m2 + noise.shared_m2
        rows[:, 2], rows[:, 3:] = noise.stale_m2, differences.direction
        self._rows[self._keys] = rows

    def forget(self, keys: Integers | Mask | slice = slice(None)) -> None:
        self._rows[keys, 0] = np.nan

    def compare(
        self,
        paired: Paired,
        noise: Variances,
        memory_s: float,
        expected: Displacement = FREE_MOVE,
        least_m2: float = 0.0,
    ) -> Changes:
        """Fit the rover's move, the clocks and the wind-up to the changes."""
        differences, layout, air = paired.differences, paired.layout, noise.atmosphere
        earlier, age_s = self._rows.take(layout.keys, axis=0), self.age_s(differences.time_ns)
        noise_m2 = (noise.phase_m2 + noise.shared_m2 + earlier[:, 1]) * (
            change_factor(age_s, memory_s) / 2
        )
        drift = drift_factor(age_s) * (air.own_variance + air.common_variances[1])
        root_m = cholesky(expected.covariance_m2)
        offset_m = self._xyz_m + expected.xyz_m - differences.rover_xyz_m
        change_m, variances_m2, design, priors_m2 = _change_model(
            differences.phase_m + differences.direction @ offset_m,
            noise_m2 + np.abs(noise.stale_m2 - earlier[:, 2]) + drift * air.own_m**2 + least_m2,
            differences.direction,
            earlier,
            root_m,
            layout.family_index,
            layout.wavelength_m * (_WIND_UP_CYCLES_PER_S * math.sqrt(age_s)),
            self._position_m2,
        )
        tests = snoop(change_m, variances_m2, design, priors_m2, layout.bias_steps, _JUMP_LIMIT)
        displacement = Displacement(
            expected.xyz_m + root_m @ tests.estimate[:3],
            root_m @ tests.covariance[:3, :3] @ root_m.T,
        )
        return Changes(change_m, variances_m2, noise_m2, tests, displacement)


@kernel
def _change_model(
    phase_m: Vector,
    variances_m2: Vector,
    direction: Matrix,
    earlier: Matrix,
    move_root_m: Matrix,
    family: Integers,
    wind_up_m: Vector,
    position_m2: float,
) -> tuple[Vector, Vector, Matrix, Vector]:
    """The unknowns are the move, the earlier position's error, wind-up, and each family's clock."""
    rows, families = len(family), 0
    for row in range(rows):
        phase_m[row] -= earlier[row, 0]
        families = max(families, family[row] + 1)
    clock_m = group_medians(phase_m, family, families)
    design, priors_m2 = np.zeros((7 + families, rows)), np.empty(7 + families)
    for row in range(rows):
        phase_m[row] -= clock_m[family[row]]
        if np.isnan(phase_m[row]):
            variances_m2[row] = np.inf
        for axis in range(3):
            design[3 + axis, row] = direction[row, axis] - earlier[row, 3 + axis]
            for k in range(3):
                design[axis, row] -= direction[row, k] * move_root_m[k, axis]
        design[6, row], design[7 + family[row], row] = wind_up_m[row], 1.0
    for k in range(len(priors_m2)):
        priors_m2[k] = position_m2 if 3 <= k < 6 else 1.0 if k < 7 else _FREE_M2
    return phase_m, variances_m2, design, priors_m2
