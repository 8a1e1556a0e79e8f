"""The unknowns of the filter, and one epoch's observation equations in them.

    code  = geometry + air + clock + offset of the band
    phase = geometry + air + error shared by the satellite's bands + shares of the code clocks
            + wavelength · (offset of the family + float ambiguity, or biases where it is held)

A family's offset is free in each epoch, so it takes the phase clock and the wind-up, which is equal
in cycles. The code clocks enter only between unlike wavelengths; that defines the IFB rate.

The unknowns of one epoch come first, then those that last, then the biases, then the values.
"""

import math
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.terms import BiasDesign
from phasecal.compiled import kernel
from phasecal.estimation.information import FREE_M2
from phasecal.rtk.filter.code_screen import Codes
from phasecal.rtk.observations.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.atmosphere import COMMON_MEMORIES_S
from phasecal.rtk.weighting.weights import Variances

FREE_WEIGHT = 1 / FREE_M2

_COMMON = len(COMMON_MEMORIES_S)
_FIXED_KEYS = np.arange(-_COMMON - 3, 0)  # of the common atmosphere, and the position


class Unknowns:
    def __init__(
        self, rows: RowLayout, biases: BiasDesign, held: Mask, with_ionosphere: bool
    ) -> None:
        self.rows, self.biases, self.held = rows, biases, held
        self.with_ionosphere = with_ionosphere
        (self.float_rows,) = (~held).nonzero()
        satellites = rows.satellites if with_ionosphere else rows.satellites[:0]
        self.keys: Integers = np.concatenate(
            [rows.keys[self.float_rows], ROW_KEYS + satellites, _FIXED_KEYS]
        )
        counts = (
            *(len(rows.satellites), len(rows.families), len(rows.bands), 1),
            *(len(self.float_rows), len(satellites), _COMMON, 3),
            biases.matrix.shape[1],
        )
        self.starts = tuple(accumulate(counts, initial=0))
        parts = [slice(*ends) for ends in pairwise(self.starts)]
        self.shared, _, self.code_offsets, clock = parts[:4]
        self.floats, self.own_air, self.common_air, self.position, self.bias_columns = parts[4:]
        self.passing, self.solved, self.size = clock.stop, self.position.stop, self.starts[-1] + 1

    @cached_property
    def held_satellites(self) -> int:
        return len(set(self.rows.satellite[self.held].tolist()))

    def float_columns(self, rows: Integers) -> Integers:
        """Return the places of these rows' float ambiguities among all unknowns."""
        columns: Integers = self.floats.start + np.searchsorted(self.float_rows, rows)
        return columns


class Equations(NamedTuple):
    unknowns: Unknowns
    matrix: Matrix  # the phases, then the codes
    weights: Vector  # zero for an absent or rejected observation
    passing_priors: Vector  # inverse variances of the unknowns of this epoch alone


def form_equations(
    unknowns: Unknowns,
    differences: SingleDifferences,
    phase_m: Vector,
    codes: Codes,
    noise: Variances,
) -> Equations:
    rows = unknowns.rows
    matrix, weights, priors = _equations(
        unknowns.starts,
        (rows.satellite_index, rows.family_index, rows.band_index, rows.reference_index),
        unknowns.held,
        (differences.direction, noise.atmosphere.common_m, unknowns.biases.matrix),
        rows.wavelength_m,
        rows.clock_shares,
        (phase_m, codes.values_m),
        (noise.phase_m2, noise.shared_m2, noise.stale_m2, codes.variances_m2, codes.offset_m2),
    )
    return Equations(unknowns, matrix, weights, priors)


@kernel
def _equations(
    starts: tuple[int, ...],
    labels: tuple[Integers, Integers, Integers, Integers],
    held: Mask,
    designs: tuple[Matrix, Matrix, Matrix],
    wavelength_m: Vector,
    clock_shares: Matrix,
    values_m: tuple[Vector, Vector],
    variances_m2: tuple[Vector, Vector, Vector, Vector, Vector],
) -> tuple[Matrix, Vector, Vector]:
    _, families, offsets, clock, floats, own_air, common_air, position, biases, values = starts
    satellite, family, band, reference = labels
    direction, air_m, bias_cycles = designs
    phase_m2, shared_m2, stale_m2, code_m2, offset_m2 = variances_m2
    rows = len(held)
    matrix, weights, priors = np.zeros((2 * rows, values + 1)), np.zeros(2 * rows), np.empty(floats)
    for k in range(floats):
        is_offset = offsets <= k < clock
        priors[k] = (
            1.0 if k < families else 1 / offset_m2[k - offsets] if is_offset else FREE_WEIGHT
        )
    for row in range(rows):
        phase, code = matrix[row], matrix[rows + row]
        phase[satellite[row]] = math.sqrt(shared_m2[row] + stale_m2[row])
        phase[families + family[row]] = wavelength_m[row]
        phase[offsets + band[row]] = clock_shares[0, row]
        phase[offsets + reference[row]] += clock_shares[1, row]
        phase[clock] = clock_shares[0, row] + clock_shares[1, row]
        code[offsets + band[row]] = code[clock] = 1.0
        if held[row]:
            for k in range(values - biases):
                phase[biases + k] = bias_cycles[row, k] * wavelength_m[row]
        else:
            phase[floats], floats = wavelength_m[row], floats + 1
        for axis in range(3):
            phase[position + axis] = code[position + axis] = -direction[row, axis]
        phase[common_air] = code[common_air] = air_m[row, 0]
        if own_air < common_air:
            for k in range(1, _COMMON):
                phase[common_air + k], code[common_air + k] = air_m[row, k], -air_m[row, k]
            own = own_air + satellite[row]
            phase[own], code[own] = air_m[row, 1], -air_m[row, 1]
        code[values], weights[rows + row] = values_m[1][row], 1 / code_m2[row]
        if not np.isnan(values_m[0][row]):
            phase[values], weights[row] = values_m[0][row], 1 / phase_m2[row]
    return matrix, weights, priors
