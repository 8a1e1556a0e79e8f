"""Preparing an epoch's codes: known biases off, outliers out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix, Vector
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians, median
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import Variances

_OUTLIER_LIMIT = 4.0
_UNKNOWN_OFFSET_M2 = 100.0**2
_FREE_M2 = 1e6


@dataclass(frozen=True, slots=True, eq=False)
class Codes:
    values_m: Vector  # less the channel's bias and the level
    level_m: Vector  # for each band: about the receiver clock plus the band's offset
    offset_m2: Vector  # for each band: the variance of its level against the others
    variances_m2: Vector  # infinite for an outlier
    lasting_m2: Vector  # the part of that which is a constant bias
    tests: Snooped


def screen_codes(
    differences: SingleDifferences, layout: RowLayout, noise: Variances, table: CodeBiasTable
) -> Codes:
    channel_m, channel_m2 = table.channels(differences.band, differences.channel)
    channel_m2 = channel_m2 * noise.code_factor  # the residuals that set it hold these biases too
    offset_m, offset_m2 = table.bands(layout.bands)
    variances_m2 = noise.code_m2 + channel_m2
    values_m, level_m, design, priors_m2 = _code_model(
        differences.code_m - channel_m,
        differences.direction,
        layout.band_index,
        offset_m,
        offset_m2,
    )
    tests = snoop(values_m, variances_m2, design, priors_m2, layout.band_rows, _OUTLIER_LIMIT)
    if np.count_nonzero(tests.faulty_patterns):
        moved = tests.faulty_patterns & (offset_m2 < np.inf)
        if moved.any():
            table.forget(layout.bands[moved])
            return screen_codes(differences, layout, noise, table)
    variances_m2[tests.faulty_rows] = np.inf
    return Codes(values_m, level_m, priors_m2[4:], variances_m2, channel_m2, tests)


def code_spread_m(paired: Paired) -> float:
    """Return the typical code residual; it is large where the assumed position is far off."""
    differences, layout = paired.differences, paired.layout
    level_m = group_medians(differences.code_m, layout.band_index, len(layout.bands))
    return median(np.abs(differences.code_m - level_m[layout.band_index]))


@kernel
def _code_model(
    code_m: Vector, direction: Matrix, band: NDArray[np.int64], offset_m: Vector, offset_m2: Vector
) -> tuple[Vector, Vector, Matrix, Vector]:
    """Take off each band's level. The unknowns are position, clock and each band's offset."""
    bands = len(offset_m)
    level_m, clocks_m = group_medians(code_m, band, bands), np.empty(bands)
    design, priors_m2 = np.zeros((4 + bands, len(band))), np.empty(4 + bands)
    for k in range(bands):
        clocks_m[k] = level_m[k] - offset_m[k] if offset_m2[k] < np.inf else np.nan
    clock_m = group_medians(clocks_m, np.zeros(bands, np.int64), bands)[0]
    for k in range(4 + bands):
        priors_m2[k] = _FREE_M2 if k < 4 else min(offset_m2[k - 4], _UNKNOWN_OFFSET_M2)
        if k >= 4 and offset_m2[k - 4] < np.inf:
            level_m[k - 4] = clock_m + offset_m[k - 4]
    for row in range(len(band)):
        code_m[row] -= level_m[band[row]]
        for axis in range(3):
            design[axis, row] = direction[row, axis]
        design[3, row] = design[4 + band[row], row] = 1.0
    return code_m, level_m, design, priors_m2
