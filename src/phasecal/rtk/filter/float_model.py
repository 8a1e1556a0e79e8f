"""The unknowns of the float solution, and one epoch's observation equations in them.

Lasting unknowns come first: the position if static, the zenith delay, each satellite's ionosphere
(both scaled to unit variance), and each row's ambiguity in metres. Then come those of one epoch:
the position if moving, a phase clock for each family of bands, the code clock, and each band's code
offset. Bands of a family share their phase clock, so their ambiguities hold the F-ISBs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.information import residuals
from phasecal.gnss.corrections.atmosphere import slant_factor
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS
from phasecal.rtk.observations.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import Variances

_POSITION_KEYS, _TROPOSPHERE_KEY = [-4, -3, -2], -1


class Unknowns:
    def __init__(self, rows: RowLayout, static: bool, with_ionosphere: bool) -> None:
        self.rows, self.with_ionosphere = rows, with_ionosphere
        satellites = rows.satellites if with_ionosphere else rows.satellites[:0]
        leading = [*(_POSITION_KEYS if static else []), _TROPOSPHERE_KEY]
        self.keys: Integers = np.concatenate([leading, ROW_KEYS + satellites, rows.keys])
        self.lasting = len(self.keys)
        self.troposphere = len(leading) - 1
        self.ionosphere = slice(len(leading), len(leading) + len(satellites))
        self.ambiguities = slice(self.ionosphere.stop, self.lasting)
        self.position = slice(0, 3) if static else slice(self.lasting, self.lasting + 3)
        phase_clocks = max(self.lasting, self.position.stop)
        code_clock = phase_clocks + len(rows.family_rows)
        self.size = code_clock + 1 + len(rows.bands)
        self.code_offsets = slice(code_clock + 1, self.size)

        # Phases, then codes. Each has position, troposphere, ionosphere, a clock and a bias.
        columns = np.empty((2, rows.size, 7), np.int64)
        columns[:, :, :3] = np.arange(self.position.start, self.position.stop)
        columns[:, :, 3] = self.troposphere
        columns[:, :, 4] = self.ionosphere.start + rows.satellite_index * with_ionosphere
        columns[0, :, 5] = phase_clocks + rows.family_index
        columns[0, :, 6] = np.arange(self.ambiguities.start, self.lasting)
        columns[1, :, 5] = code_clock
        columns[1, :, 6] = self.code_offsets.start + rows.band_index
        self.columns = columns.reshape(-1, 7)

        # Cycles are counted from the code clock of the family's reference band. A GLONASS band's
        # own code clock defines its IFB rate, and so takes the part that varies with the channel.
        each = np.arange(rows.size)
        self.per_m = 1 / rows.wavelength_m
        self.centre_per_m = CARRIER_HZ[rows.band] / LIGHT_SPEED_MPS
        self.to_cycles = np.zeros((rows.size, self.size))
        self.to_cycles[each, columns[0, :, 5]] = self.to_cycles[each, columns[0, :, 6]] = self.per_m
        self.to_cycles[:, code_clock] = -self.per_m
        self.to_cycles[each, columns[1, :, 6]] = self.centre_per_m - self.per_m
        self.to_cycles[each, self.code_offsets.start + rows.reference_index] -= self.centre_per_m

    def coefficients(self, differences: SingleDifferences, noise: Variances) -> Matrix:
        delay_m = noise.ionosphere_sigma_m * (self.rows.ionosphere_scale * self.with_ionosphere)
        return _coefficients(
            differences.direction, differences.elevation_rad, noise.troposphere_sigma_m, delay_m
        )

    def base_cycles(self, phase_level_m: Vector, code_level_m: Vector) -> Vector:
        """Return the cycles that were taken off the observations before the adjustment."""
        own_m, reference_m = (
            code_level_m[self.rows.band_index],
            code_level_m[self.rows.reference_index],
        )
        cycles: Vector = (phase_level_m - own_m) * self.per_m + (
            own_m - reference_m
        ) * self.centre_per_m
        return cycles


@dataclass(frozen=True, slots=True, eq=False)
class Equations:
    unknowns: Unknowns
    coefficients: Matrix
    values_m: Vector
    weights: Vector  # zero for an absent or rejected observation
    passing_priors: Vector  # inverse variances of the unknowns of this epoch alone
    origin_xyz_m: Vector  # that the position unknowns count from
    base_cycles: Vector
    error_memory_s: Callable[[], float]

    def residuals_m(self, state: Vector) -> Vector:
        return residuals(self.unknowns.columns, self.coefficients, self.values_m, state)


@kernel
def _coefficients(
    direction: Matrix, elevation_rad: Vector, troposphere_m: float, ionosphere_m: Vector
) -> Matrix:
    rows = len(elevation_rad)
    coefficients = np.empty((2 * rows, 7))
    for k in range(2 * rows):
        row = k % rows
        for axis in range(3):
            coefficients[k, axis] = -direction[row, axis]
        coefficients[k, 3] = troposphere_m * slant_factor(elevation_rad[row])
        coefficients[k, 4] = -ionosphere_m[row] if k < rows else ionosphere_m[row]
        coefficients[k, 5] = coefficients[k, 6] = 1.0
    return coefficients
