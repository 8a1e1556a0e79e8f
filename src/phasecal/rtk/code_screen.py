"""Preparing an epoch's codes: known biases off, outliers out."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.code_biases import CodeBiasTable
from phasecal.estimation.grouping import group_medians, median
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.rtk.differences import SingleDifferences
from phasecal.rtk.differencing import Paired
from phasecal.rtk.layout import RowLayout
from phasecal.rtk.weights import Variances

_OUTLIER_LIMIT = 4.0
_UNKNOWN_OFFSET_M2 = 100.0**2
_FREE_M2 = np.full(4, 1e6)  # position and clock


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
    code_m, variances_m2 = differences.code_m - channel_m, noise.code_m2 + channel_m2
    offset_m, offset_m2 = table.bands(layout.bands)
    known = offset_m2 < np.inf
    level_m = group_medians(code_m, layout.band_index, len(layout.bands))
    level_m = np.where(known, offset_m + median((level_m - offset_m)[known]), level_m)
    offset_m2 = np.minimum(offset_m2, _UNKNOWN_OFFSET_M2)
    values_m = code_m - level_m[layout.band_index]
    design = np.concatenate([differences.direction.T, np.ones((1, layout.size)), layout.band_rows])
    priors_m2 = np.concatenate([_FREE_M2, offset_m2])
    tests = snoop(
        values_m,
        variances_m2,
        np.ascontiguousarray(design),
        priors_m2,
        layout.band_rows,
        _OUTLIER_LIMIT,
    )
    moved = tests.faulty_patterns & known
    if moved.any():
        table.forget(layout.bands[moved])
        return screen_codes(differences, layout, noise, table)
    variances_m2[tests.faulty_rows] = np.inf
    return Codes(values_m, level_m, offset_m2, variances_m2, channel_m2, tests)


def code_spread_m(paired: Paired) -> float:
    """Return the typical code residual; it is large where the assumed position is far off."""
    differences, _, layout = paired
    level_m = group_medians(differences.code_m, layout.band_index, len(layout.bands))
    return median(np.abs(differences.code_m - level_m[layout.band_index]))
