"""The unknowns of the filter, and one epoch's observation equations in them.

    code  = geometry + air + clock + offset of the band
    phase = geometry + air + error shared by the satellite's bands + shares of the code clocks
            + wavelength · (offset of the family + float ambiguity, or biases where it is held)

A family's offset is free in each epoch, so it takes the phase clock and the wind-up, which is equal
in cycles. The code clocks enter only between unlike wavelengths; that defines the IFB rate.

The unknowns of one epoch come first, then those that last, then the biases, then the values.
"""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.terms import BiasDesign
from phasecal.compiled import kernel
from phasecal.rtk.filter.code_screen import Codes
from phasecal.rtk.observations.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.atmosphere import COMMON_MEMORIES_S
from phasecal.rtk.weighting.weights import Variances

FREE_WEIGHT = 1e-6  # of an unknown in metres or cycles of which nothing is known

_COMMON = len(COMMON_MEMORIES_S)
_FIXED_KEYS = np.arange(-_COMMON - 3, 0)  # of the common atmosphere, and the position


class Unknowns:
    def __init__(
        self, rows: RowLayout, biases: BiasDesign, held: Mask, with_ionosphere: bool
    ) -> None:
        self.rows, self.biases, self.held, self.with_ionosphere = (
            rows,
            biases,
            held,
            with_ionosphere,
        )
        self.float_rows = np.flatnonzero(~held)
        satellites = rows.satellites if with_ionosphere else rows.satellites[:0]
        self.keys: Integers = np.concatenate(
            [rows.keys[self.float_rows], ROW_KEYS + satellites, _FIXED_KEYS]
        )
        counts = (
            *(len(rows.satellites), len(rows.family_rows), len(rows.bands), 1),
            *(len(self.float_rows), len(satellites), _COMMON, 3),
            biases.matrix.shape[1],
        )
        stops = np.cumsum(counts).tolist()
        parts = [slice(stop - count, stop) for stop, count in zip(stops, counts, strict=True)]
        self.shared, families, self.code_offsets, clock = parts[:4]
        self.floats, self.own_air, self.common_air, self.position, self.bias_columns = parts[4:]
        self.passing, self.solved, self.size = clock.stop, self.position.stop, stops[-1] + 1

        each = np.arange(rows.size)
        self.template = np.zeros((2 * rows.size, self.size))
        phase, code = self.template[: rows.size], self.template[rows.size :]
        phase[each, families.start + rows.family_index] = rows.wavelength_m
        phase[each, self.code_offsets.start + rows.band_index] = rows.own_clock_share
        phase[each, self.code_offsets.start + rows.reference_index] += rows.reference_clock_share
        phase[:, clock.start] = rows.own_clock_share + rows.reference_clock_share
        phase[:, self.floats][self.float_rows, each[: len(self.float_rows)]] = rows.wavelength_m[
            ~held
        ]
        phase[:, self.bias_columns] = biases.matrix * (rows.wavelength_m * held)[:, None]
        code[each, self.code_offsets.start + rows.band_index] = code[:, clock.start] = 1.0

    def float_columns(self, rows: Integers) -> Integers:
        """Return the places of these rows' float ambiguities among all unknowns."""
        columns: Integers = self.floats.start + np.searchsorted(self.float_rows, rows)
        return columns

    def lasting(self, part: slice) -> Integers:
        """Return the places of some unknowns among those that last."""
        return np.arange(part.start - self.passing, part.stop - self.passing)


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
    air, matrix = noise.atmosphere, unknowns.template.copy()
    own_air = unknowns.own_air.start if unknowns.with_ionosphere else -1
    present = phase_m == phase_m
    _fill_in(
        matrix,
        (own_air, unknowns.common_air.start, unknowns.position.start),
        unknowns.rows.satellite_index,
        differences.direction,
        air.common_m,
        np.sqrt(noise.shared_m2 + noise.stale_m2),
        phase_m,
        codes.values_m,
    )
    priors = np.full(unknowns.passing, FREE_WEIGHT)
    priors[unknowns.shared], priors[unknowns.code_offsets] = 1.0, 1 / codes.offset_m2
    weights = np.concatenate([present / noise.phase_m2, 1 / codes.variances_m2])
    return Equations(unknowns, matrix, weights, priors)


@kernel
def _fill_in(
    matrix: Matrix,
    starts: tuple[int, int, int],
    satellite: Integers,
    direction: Matrix,
    air_m: Matrix,
    shared_m: Vector,
    phase_m: Vector,
    code_m: Vector,
) -> None:
    """Write what changes with the epoch. The own ionosphere starts at -1 if there is none."""
    own_air, common_air, position = starts
    for row in range(len(satellite)):
        phase, code = matrix[row], matrix[len(satellite) + row]
        for axis in range(3):
            phase[position + axis] = code[position + axis] = -direction[row, axis]
        phase[common_air] = code[common_air] = air_m[row, 0]
        if own_air >= 0:
            for k in range(1, _COMMON):
                phase[common_air + k], code[common_air + k] = air_m[row, k], -air_m[row, k]
            own = own_air + satellite[row]
            phase[own], code[own] = air_m[row, 1], -air_m[row, 1]
        phase[satellite[row]] = shared_m[row]
        phase[-1], code[-1] = 0.0 if np.isnan(phase_m[row]) else phase_m[row], code_m[row]
