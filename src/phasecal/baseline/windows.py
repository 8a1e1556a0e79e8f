"""Consecutive parts of a session, each adjusted alone, and how well they agree."""

from collections.abc import Iterator, Sequence

import numpy as np

from phasecal.arrays import Vector
from phasecal.baseline.adjustment import Adjustment
from phasecal.estimation.grouping import members
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import SingleDifferences

_TAG_JITTER_NS = 20_000_000


def split_windows(
    epochs: Sequence[SingleDifferences], window_s: float
) -> Iterator[Sequence[SingleDifferences]]:
    """Yield the epochs of each window. One with under half the epochs of most is left out."""
    since_start_ns = np.array([epoch.time_ns - epochs[0].time_ns for epoch in epochs])
    windows = members(((since_start_ns + _TAG_JITTER_NS) / SECOND_NS // window_s).astype(np.int64))
    fullest = max(map(len, windows))
    for window in windows:
        if 2 * len(window) >= fullest:
            yield epochs[window[0] : window[-1] + 1]


def repeatability_enu_m(windows: Sequence[Adjustment], truth_xyz_m: Vector | None = None) -> Vector:
    """Return the weighted RMS about the truth (Yu eq. 23b), or else about the weighted mean."""
    origin_m = windows[0].xyz_m if truth_xyz_m is None else truth_xyz_m
    errors_m = np.array([enu_axes(origin_m) @ (window.xyz_m - origin_m) for window in windows])
    weights = [window.sigma_enu_m**-2 for window in windows]
    if truth_xyz_m is None:
        errors_m -= np.average(errors_m, axis=0, weights=weights)
        errors_m *= np.sqrt(len(windows) / (len(windows) - 1))
    return np.asarray(np.sqrt(np.average(errors_m**2, axis=0, weights=weights)))
