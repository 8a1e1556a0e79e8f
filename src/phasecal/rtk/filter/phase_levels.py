"""Roughly each phase's ambiguity plus clock. Taking that off leaves the filter small numbers."""

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Mask, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians
from phasecal.gnss.signals import LIGHT_SPEED_MPS
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.layout import RowLayout

_LIGHT_MILLISECOND_M = LIGHT_SPEED_MPS / 1000


class PhaseLevels:
    def __init__(self) -> None:
        self._start_m = np.zeros(ROW_KEYS)
        self._lead_m = 0.0  # of the phase clock over the code clock
        self.clock_jumps_m = 0.0  # by which the phases have parted from the codes

    def levels_m(
        self, phase_m: Vector, code_clock_m: float, layout: RowLayout, broken: Mask
    ) -> Vector:
        levels_m, lead_m, continuous = _levels(
            phase_m - code_clock_m, self._start_m, layout.keys, layout.family_index, broken
        )
        if continuous:
            # Some receivers step their codes by a millisecond and let the phases run on.
            milliseconds = round((lead_m - self._lead_m) / _LIGHT_MILLISECOND_M)
            self.clock_jumps_m += milliseconds * _LIGHT_MILLISECOND_M
        self._lead_m = lead_m
        return levels_m + code_clock_m


@kernel
def _levels(
    phase_m: Vector,
    start_m: Vector,
    keys: Integers,
    family: NDArray[np.int64],
    broken: Mask,
) -> tuple[Vector, float, bool]:
    """Return the levels, the median lead of the unbroken rows, and whether there are any."""
    rows, families, continuous = len(keys), 0, False
    lead_m = np.empty(rows)
    for row in range(rows):
        lead_m[row] = np.nan if broken[row] else phase_m[row] - start_m[keys[row]]
        families, continuous = max(families, family[row] + 1), continuous or not broken[row]
    common_m = group_medians(lead_m, np.zeros(rows, np.int64), families)[0]
    for row in range(rows):
        lead_m[row] -= common_m
    family_m = group_medians(lead_m, family, families)
    for row in range(rows):
        clock_m = common_m + family_m[family[row]]
        if broken[row]:
            start_m[keys[row]] = 0.0 if np.isnan(phase_m[row]) else phase_m[row] - clock_m
        lead_m[row] = start_m[keys[row]] + clock_m
    return lead_m, common_m, continuous
