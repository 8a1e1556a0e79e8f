"""Taking the clocks and whole cycles off each phase, which leaves the filter small numbers."""

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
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
        reduced_m, self._clock_jumps_m = _reduce(
            phase_m,
            code_level_m,
            (layout.keys, layout.band_index, layout.reference_index, layout.family_index),
            layout.wavelength_m,
            layout.clock_shares,
            broken,
            (self._whole_cycles, self._lead_m),
            self._clock_jumps_m,
        )
        return reduced_m

    def add_cycles(self, keys: Integers, integers: Vector) -> None:
        self._whole_cycles[keys] += integers


@kernel
def _reduce(
    phase_m: Vector,
    code_level_m: Vector,
    labels: tuple[Integers, Integers, Integers, Integers],
    wavelength_m: Vector,
    clock_shares: Matrix,
    broken: Mask,
    memory: tuple[Vector, Vector],
    jumps_m: float,
) -> tuple[Vector, float]:
    (keys, band, reference, family), (whole, lead_m) = labels, memory
    rows, families = len(keys), 0
    unbroken, reduced = np.empty(rows), np.empty(rows)
    for row in range(rows):
        now_m = phase_m[row] - code_level_m[band[row]]
        unbroken[row] = np.nan if broken[row] else now_m - lead_m[keys[row]]
        lead_m[keys[row]], families = now_m, max(families, family[row] + 1)
    # Some receivers step their codes by a millisecond and let the phases run on.
    jumps_m += np.rint(median(unbroken) / _LIGHT_MILLISECOND_M) * _LIGHT_MILLISECOND_M
    for row in range(rows):
        clocks_m = (code_level_m[band[row]] + jumps_m) * clock_shares[0, row]
        clocks_m += (code_level_m[reference[row]] + jumps_m) * clock_shares[1, row]
        reduced[row] = (phase_m[row] - clocks_m) / wavelength_m[row]
        unbroken[row] = np.nan if broken[row] else reduced[row] - whole[keys[row]]
    offsets = group_medians(unbroken, family, families)
    for row in range(rows):
        cycles = reduced[row] - offsets[family[row]]
        if broken[row]:
            whole[keys[row]] = 0.0 if np.isnan(cycles) else np.rint(cycles)
        reduced[row] = (cycles - whole[keys[row]]) * wavelength_m[row]
    return reduced, jumps_m
