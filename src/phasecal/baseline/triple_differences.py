"""Triple differences, which hold no ambiguity and so show where one changes (Xu 2016, 2.5).

Following eq. 2.66, each single difference is first differenced in time. Eliminating the change of
the receivers' clocks then equals differencing between satellites. For two epochs the solution is
that of the undifferenced phases. Over more, the correlation between successive steps is left out.
"""

from dataclasses import replace

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.baseline.session import Rows
from phasecal.estimation.grouping import long_group_medians
from phasecal.estimation.normal_equations import NormalEquations, without_clocks

_JUMP_CYCLES = 0.25  # half of the smallest slip
_START_NORMAL = np.eye(3) / 3.0**2  # a position from code is good to some metres
_REWEIGHTINGS = 4


def triple_difference_equations(
    rows: Rows, later: Integers, weight: Vector | float = 1.0
) -> NormalEquations:
    """Return the position's equations from the step to each `later` row from the row before it."""
    earlier = later - 1
    design = rows.direction[earlier] - rows.direction[later]
    weight = weight / (rows.phase_variance_m2[earlier] + rows.phase_variance_m2[later])
    step_m = rows.phase_m[later] - rows.phase_m[earlier]
    equivalent = without_clocks(design, step_m, weight, rows.epoch[later])
    return NormalEquations.of_observations(*equivalent, weight)


def find_jumps(rows: Rows, continued: Mask, epochs: int) -> Mask:
    """Return where a phase leaps from its last value by more than clocks and geometry explain."""
    previous = np.roll(rows.epoch, 1)
    later = np.flatnonzero(continued & (rows.epoch == previous + 1))

    def leaps(offset_m: Vector) -> Vector:
        step_m = np.diff(rows.phase_m + rows.direction @ offset_m, prepend=0.0)
        clock_m = np.cumsum(long_group_medians(rows.epoch[later], step_m[later], epochs))
        leap_m = step_m - (clock_m[rows.epoch] - clock_m[previous])
        return np.asarray(leap_m / (_JUMP_CYCLES * rows.wavelength_m))

    offset_m: Vector = np.zeros(3)
    for _ in range(_REWEIGHTINGS):
        equations = triple_difference_equations(
            rows, later, (1 + leaps(offset_m)[later] ** 2) ** -2
        )
        offset_m = replace(equations, matrix=equations.matrix + _START_NORMAL).solve().values
    return np.asarray(continued & (np.abs(leaps(offset_m)) > 1))
