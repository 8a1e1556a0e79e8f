"""Taking the clocks and whole cycles off each phase, which leaves the filter small numbers."""

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians, median
from phasecal.gnss.signals import LIGHT_SPEED_MPS
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.layout import RowLayout

_LIGHT_MILLISECOND_M = LIGHT_SPEED_MPS / 1000


class PhaseLevels:
    def __init__(self) -> None:
        self._whole_cycles = np.zeros(ROW_KEYS)
        self._lead_m = np.zeros(ROW_KEYS)  # of each phase over its band's codes
        self._clock_jumps_m = 0.0  # by which the phases have parted from the codes

    def reduce(
        self, phase_m: Vector, code_level_m: Vector, layout: RowLayout, broken: Mask
    ) -> Vector:
        """Return the phases less the code clocks, the arcs' whole cycles and families' offsets."""
        own_m, keys = code_level_m[layout.band_index], layout.keys
        lead_m = phase_m - own_m
        # Some receivers step their codes by a millisecond and let the phases run on.
        jump_m = median((lead_m - self._lead_m[keys])[~broken])
        self._clock_jumps_m += round(jump_m / _LIGHT_MILLISECOND_M) * _LIGHT_MILLISECOND_M
        self._lead_m[keys] = lead_m
        reference_m = code_level_m[layout.reference_index]
        clocks_m = (own_m + self._clock_jumps_m) * layout.own_clock_share
        clocks_m += (reference_m + self._clock_jumps_m) * layout.reference_clock_share
        cycles = (phase_m - clocks_m) / layout.wavelength_m
        return layout.wavelength_m * _reduce(
            cycles, self._whole_cycles, keys, layout.family_index, broken
        )

    def add_cycles(self, keys: Integers, integers: Vector) -> None:
        self._whole_cycles[keys] += integers


@kernel
def _reduce(
    cycles: Vector, whole: Vector, keys: Integers, family: Integers, broken: Mask
) -> Vector:
    rows, families = len(keys), 0
    kept = np.empty(rows)
    for row in range(rows):
        kept[row] = np.nan if broken[row] else cycles[row] - whole[keys[row]]
        families = max(families, family[row] + 1)
    offsets = group_medians(kept, family, families)
    for row in range(rows):
        cycles[row] -= offsets[family[row]]
        if broken[row]:
            whole[keys[row]] = 0.0 if np.isnan(cycles[row]) else np.rint(cycles[row])
        cycles[row] -= whole[keys[row]]
    return cycles
