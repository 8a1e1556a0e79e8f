"""The delays that differ between two antennas, as Gauss-Markov processes.

The ionosphere has a gradient that all satellites share, which changes across the sky, and a part
of each satellite's own. Both grow with the baseline, and their sizes are learnt.
"""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import kernel
from phasecal.gnss.corrections.atmosphere import slant_factor
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS, band_id

OWN_MEMORY_S = 900.0  # travelling disturbances have periods of 15 to 60 minutes
# The zenith troposphere; the ionosphere's gradient, and its change to the east and to the north.
# Wind carries the wet air from one antenna to the other in about half an hour.
COMMON_MEMORIES_S = (1800.0, 3600.0, 3600.0, 3600.0)
MEMORIES_S = (OWN_MEMORY_S, *COMMON_MEMORIES_S)

_TURNING_S = 400.0  # those waves are smooth, and move by one radian in about this time
L1_WAVELENGTH_M = LIGHT_SPEED_MPS / float(CARRIER_HZ[band_id("G1")])
_GRADIENT_UNIT = 1e-6  # the ionosphere's unknowns are in mm/km, at the zenith and on L1
_TROPOSPHERE_PER_M, _TROPOSPHERE_PER_HEIGHT = 5e-7, 5e-5
_SHELL_RATIO = 6371 / (6371 + 350)  # of a thin ionosphere at 350 km
_CHANGE_PER_RAD = 4.0  # of the gradient, over the angle at the earth's centre to the pierce point


class Atmosphere(NamedTuple):
    """What one unit of each process adds to each row's phase. Codes get the ionosphere reversed."""

    own_m: Vector
    common_m: Matrix  # a column for each of COMMON_MEMORIES_S
    variances: Vector  # one for each of MEMORIES_S
    mean_own_m2: float  # the mean square of `own_m`

    @property
    def own_variance(self) -> float:
        return self.variances.item(0)

    @property
    def common_variances(self) -> Vector:
        return self.variances[1:]

    @property
    def ionosphere_variance(self) -> float:
        """Return that of a satellite's own part and the common gradient together."""
        return self.variances.item(0) + self.variances.item(2)


def drift_factor(interval_s: float) -> float:
    """Return the variance of the ionosphere's change over a short time, in units of its own."""
    return min((interval_s / _TURNING_S) ** 2, 2.0)


@kernel
def unit_delays_m(
    elevation_rad: Vector,
    azimuth_rad: Vector,
    wavelength_m: Vector,
    length_m: float,
    climb_m: float,
) -> tuple[Vector, Matrix, float]:
    """Return the fields of Atmosphere, but for the variances, on a baseline of this size."""
    troposphere_m = math.hypot(_TROPOSPHERE_PER_M * length_m, _TROPOSPHERE_PER_HEIGHT * climb_m)
    ionosphere_m, mean_m2 = _GRADIENT_UNIT * length_m, 0.0
    own_m, delays_m = np.empty(len(wavelength_m)), np.empty((len(wavelength_m), 4))
    for row in range(len(wavelength_m)):
        at_shell_rad = math.asin(_SHELL_RATIO * math.cos(elevation_rad[row]))
        reach = _CHANGE_PER_RAD * (math.pi / 2 - elevation_rad[row] - at_shell_rad)
        advance_m = -ionosphere_m * (wavelength_m[row] / L1_WAVELENGTH_M) ** 2
        delays_m[row, 0] = troposphere_m * slant_factor(elevation_rad[row])
        delays_m[row, 1] = own_m[row] = advance_m / math.cos(at_shell_rad)
        delays_m[row, 2] = delays_m[row, 1] * reach * math.sin(azimuth_rad[row])
        delays_m[row, 3] = delays_m[row, 1] * reach * math.cos(azimuth_rad[row])
        mean_m2 += own_m[row] ** 2 / len(own_m)
    return own_m, delays_m, mean_m2
