"""Preparing an epoch's codes: known biases off, outliers out."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.code_biases import CodeBiasTable, band_offset, channel_bias
from phasecal.compiled import kernel
from phasecal.estimation.grouping import group_medians, median
from phasecal.estimation.information import FREE_M2
from phasecal.estimation.snooping import Snooped, snoop
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import Variances

_OUTLIER_LIMIT = 4.0
_UNKNOWN_OFFSET_M2 = 100.0**2


class Codes(NamedTuple):
    values_m: Vector  # less the channel's bias and the level
    level_m: Vector  # for each band: about the receiver clock plus the band's offset
    offset_m2: Vector  # for each band: the variance of its level against the others
    variances_m2: Vector  # infinite for an outlier
    lasting_m2: Vector  # the part of that which is a constant bias
    tests: Snooped


def screen_codes(
    differences: SingleDifferences, layout: RowLayout, noise: Variances, table: CodeBiasTable
) -> Codes:
    values_m, variances_m2, lasting_m2, level_m, design, priors_m2 = _code_model(
        differences.code_m,
        differences.direction,
        (layout.bands, layout.band_index, layout.channel),
        noise.code_m2,
        noise.code_factor,
        table.of_bands,
        table.of_channels,
    )
    tests = snoop(values_m, variances_m2, design, priors_m2, layout.band_rows, _OUTLIER_LIMIT)
    if tests.has_faults:
        # A reflection lengthens all of a satellite's codes, which then vouch for each other.
        shared = layout.satellite == layout.satellites[:, None]
        shared = shared[(shared.sum(axis=1) > 1)]
        patterns = np.concatenate([layout.band_rows, shared])
        tests = snoop(values_m, variances_m2, design, priors_m2, patterns, _OUTLIER_LIMIT)
        of_bands, of_satellites = np.split(tests.faulty_patterns, [len(layout.bands)])
        tests.faulty_rows[shared[of_satellites].any(axis=0)] = True
        moved = of_bands & (priors_m2[4:] < _UNKNOWN_OFFSET_M2)
        if moved.any():
            table.forget(layout.bands[moved])
            return screen_codes(differences, layout, noise, table)
        variances_m2[tests.faulty_rows] = np.inf
    return Codes(values_m, level_m, priors_m2[4:], variances_m2, lasting_m2, tests)


@kernel
def _code_model(
    code_m: Vector,
    direction: Matrix,
    labels: tuple[Integers, Integers, Integers],
    noise_m2: Vector,
    noise_factor: Vector,
    of_bands: Matrix,
    of_channels: Matrix,
) -> tuple[Vector, Vector, Vector, Vector, Matrix, Vector]:
    """Take off biases and levels. The unknowns are position, clock and each band's offset."""
    bands, band_index, channel = labels
    rows = len(code_m)
    values_m, variances_m2, lasting_m2 = np.empty(rows), np.empty(rows), np.empty(rows)
    for row in range(rows):
        bias_m, bias_m2 = channel_bias(of_channels, bands[band_index[row]], channel[row])
        # The residuals that set the noise's factor hold these biases too.
        values_m[row], lasting_m2[row] = code_m[row] - bias_m, bias_m2 * noise_factor[row]
        variances_m2[row] = noise_m2[row] + lasting_m2[row]
    level_m, clocks_m = group_medians(values_m, band_index, len(bands)), np.empty(len(bands))
    design, priors_m2 = np.zeros((4 + len(bands), rows)), np.empty(4 + len(bands))
    priors_m2[:4] = FREE_M2
    for k in range(len(bands)):
        offset_m, offset_m2 = band_offset(of_bands, bands[k])
        clocks_m[k] = level_m[k] - offset_m if offset_m2 < np.inf else np.nan
        priors_m2[4 + k] = min(offset_m2, _UNKNOWN_OFFSET_M2)
    clock_m = median(clocks_m)
    for k in range(len(bands)):
        level_m[k] += 0.0 if np.isnan(clocks_m[k]) else clock_m - clocks_m[k]
    for row in range(rows):
        values_m[row] -= level_m[band_index[row]]
        for axis in range(3):
            design[axis, row] = direction[row, axis]
        design[3, row] = design[4 + band_index[row], row] = 1.0
    return values_m, variances_m2, lasting_m2, level_m, design, priors_m2
