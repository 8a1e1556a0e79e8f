"""The change of each phase since an earlier epoch, which holds no ambiguity."""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.information import FREE_M2, cholesky
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.filter.motion import Displacement
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.weighting.atmosphere import drift_factor
from phasecal.rtk.weighting.correlation import change_factor
from phasecal.rtk.weighting.weights import Variances

_JUMP_LIMIT = 4.5  # sigmas; one false alarm in 150,000 phases
_WIND_UP_CYCLES_PER_S = 0.5
FREE_MOVE = Displacement(np.zeros(3), FREE_M2 * np.eye(3))


class Changes(NamedTuple):
    change_m: Vector  # NaN where lock was lost
    variances_m2: Vector  # infinite there
    noise_m2: Vector  # the part of that which is the receivers' noise and multipath
    tests: Snooped
    move_root_m: Matrix  # times the tests' first three unknowns, the move beyond that expected


class _Phases(NamedTuple):
    keys: Integers
    arc: Integers
    phase_m: Vector
    direction: Matrix
    noise_m2: tuple[Vector, Vector]  # each row's own, and that which its bands share
    stale_m2: Vector


def _phases_of(paired: Paired, noise: Variances) -> _Phases:
    return _Phases(
        paired.layout.keys,
        paired.arc,
        paired.differences.phase_m,
        paired.differences.direction,
        (noise.phase_m2, noise.shared_m2),
        noise.stale_m2,
    )


class PhaseMemory:
    def __init__(self) -> None:
        self._earlier: _Phases | None = None
        self._time_ns, self._position_m2 = 0, FREE_M2
        self._places_m = np.zeros(3), np.zeros(3)  # of its geometry, and as solved

    def age_s(self, time_ns: int) -> float:
        return abs(time_ns - self._time_ns) / SECOND_NS

    def remember(self, paired: Paired, noise: Variances, xyz_m: Vector, variance_m2: float) -> None:
        """Keep this epoch's phases, and its solved position with the variance over all axes."""
        self._earlier, self._time_ns = _phases_of(paired, noise), paired.differences.time_ns
        self._places_m = paired.differences.rover_xyz_m, xyz_m
        self._position_m2 = variance_m2 + 1e-6

    def forget(self, keys: Integers | None = None) -> None:
        if keys is None or self._earlier is None:
            self._earlier = None
        else:
            self._earlier = self._earlier._replace(arc=_ended(*self._earlier[:2], keys))

    def compare(
        self,
        paired: Paired,
        noise: Variances,
        memory_s: float,
        expected: Displacement = FREE_MOVE,
        least_m2: float = 0.0,
        drift_scale: float = 1.0,
    ) -> Changes:
        """Fit the rover's move, the clocks and the wind-up to the changes."""
        layout, air, now = paired.layout, noise.atmosphere, _phases_of(paired, noise)
        age_s = self.age_s(paired.differences.time_ns)
        drift = drift_scale * drift_factor(age_s) * air.ionosphere_variance
        change_m, variances_m2, noise_m2, root_m, design, priors_m2 = _changes(
            self._earlier or now._replace(keys=now.keys[:0]),
            now,
            (*self._places_m, expected.xyz_m, paired.differences.rover_xyz_m),
            (air.own_m, layout.wavelength_m, layout.family_index),
            (expected.covariance_m2, self._position_m2, _WIND_UP_CYCLES_PER_S * math.sqrt(age_s)),
            (change_factor(age_s, memory_s) / 2, drift, least_m2),
        )
        tests = snoop(change_m, variances_m2, design, priors_m2, layout.bias_steps, _JUMP_LIMIT)
        return Changes(change_m, variances_m2, noise_m2, tests, root_m)


def _ended(keys: Integers, arc: Integers, ended: Integers) -> Integers:
    is_ended = np.zeros(ROW_KEYS, np.bool_)
    is_ended[ended] = True
    return np.where(is_ended[keys], -1, arc)


@kernel
def _changes(
    earlier: _Phases,
    now: _Phases,
    places_m: tuple[Vector, Vector, Vector, Vector],
    of_rows: tuple[Vector, Vector, Integers],
    priors: tuple[Matrix, float, float],
    scales: tuple[float, float, float],
) -> tuple[Vector, Vector, Vector, Matrix, Matrix, Vector]:
    """Return the arrays of Changes, then the design and the prior variances for its tests."""
    (air_m, wavelength_m, family), (move_m2, position_m2, wind_up_cycles) = of_rows, priors
    earlier_origin_m, solved_m, moved_m, origin_m = places_m
    of_noise, of_air, least_m2 = scales
    rows, old = len(now.keys), 0
    change_m, variances_m2, noise_m2 = np.empty(rows), np.empty(rows), np.zeros(rows)
    turn, root_m = np.zeros((rows, 3)), cholesky(move_m2)  # `turn` is that of each line of sight
    for row in range(rows):
        while old < len(earlier.keys) and earlier.keys[old] < now.keys[row]:
            old += 1
        change_m[row], variances_m2[row] = np.nan, np.inf
        if old == len(earlier.keys) or earlier.keys[old] != now.keys[row]:
            continue
        change = now.phase_m[row] - earlier.phase_m[old]
        if earlier.arc[old] != now.arc[row] or np.isnan(change):
            continue
        for axis in range(3):
            turn[row, axis] = now.direction[row, axis] - earlier.direction[old, axis]
            change += now.direction[row, axis] * (solved_m[axis] + moved_m[axis] - origin_m[axis])
            change -= earlier.direction[old, axis] * (solved_m[axis] - earlier_origin_m[axis])
        for part in range(2):
            noise_m2[row] += of_noise * (now.noise_m2[part][row] + earlier.noise_m2[part][old])
        aged_m2 = abs(now.stale_m2[row] - earlier.stale_m2[old]) + of_air * air_m[row] ** 2
        change_m[row], variances_m2[row] = change, noise_m2[row] + aged_m2 + least_m2
    design, priors_m2 = _change_model(
        change_m, now.direction, turn, root_m, family, wavelength_m, wind_up_cycles, position_m2
    )
    return change_m, variances_m2, noise_m2, root_m, design, priors_m2


@kernel
def _change_model(
    change_m: Vector,
    direction: Matrix,
    turn: Matrix,
    move_root_m: Matrix,
    family: Integers,
    wavelength_m: Vector,
    wind_up_cycles: float,
    position_m2: float,
) -> tuple[Matrix, Vector]:
    """The unknowns are the move, the earlier position's error, wind-up, and each family's clock."""
    rows, families = len(family), 0
    for row in range(rows):
        families = max(families, family[row] + 1)
    clock_m = group_medians(change_m, family, families)
    design, priors_m2 = np.zeros((7 + families, rows)), np.empty(7 + families)
    for row in range(rows):
        change_m[row] -= clock_m[family[row]]
        for axis in range(3):
            design[3 + axis, row] = turn[row, axis]
            for k in range(3):
                design[axis, row] -= direction[row, k] * move_root_m[k, axis]
        design[6, row], design[7 + family[row], row] = wavelength_m[row] * wind_up_cycles, 1.0
    for k in range(len(priors_m2)):
        priors_m2[k] = position_m2 if 3 <= k < 6 else 1.0 if k < 7 else FREE_M2
    return design, priors_m2
