"""Which of several scales turns one signal's phases or Dopplers into the metres of its codes.

Over a few seconds the ranges to different satellites change by amounts that differ by kilometres,
so even the 0.8 % between neighbouring bands shows. What all satellites share is the receiver's
clock, which code and phase need not have in common, and it is left out.
"""

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.estimation.grouping import median

UNDECIDED, NONE_FITS = -1, -2

ALIGNED_M = 150.0  # how near the code a phase stays, if the receiver has started it there
LEAST_SATELLITES = 4
_LEAST_SPREAD_M = 100.0
_LEAST_GAIN = 4.0  # in misfit, of the best scale over the next
WORST_CODE_M = 30.0  # reflections under trees and in phones
_CODE_NOISE_M = 1.0


def scale_at_start(code_m: Vector, cycles: Vector, scales_m: Matrix) -> int:
    """Return the scale that makes most phases equal their codes, as most receivers start them."""
    aligned = (np.abs(cycles * scales_m - code_m) < ALIGNED_M).sum(axis=1)
    return (
        int(aligned.argmax())
        if 2 * aligned.max() > np.isfinite(cycles + code_m).sum()
        else UNDECIDED
    )


def scale_of_motion(change_m: Vector, cycles: Vector, scales_m: Matrix, tolerance: float) -> int:
    """Return the index of the row of `scales_m` that fits, UNDECIDED or NONE_FITS.

    `tolerance` is the share of the motion that a right scale may leave unexplained.
    """
    known = np.isfinite(change_m + cycles)
    if known.sum() < LEAST_SATELLITES:
        return UNDECIDED
    change_m, moved_m = change_m[known], cycles[known] * scales_m[:, known]
    deviations_m = _deviations(np.vstack([moved_m - change_m, change_m, moved_m[0]]))
    # A scale must suit three quarters of the satellites. To leave a signal out, most must miss.
    of_most_m, of_half_m = deviations_m[:, [-1 - len(change_m) // 4, len(change_m) // 2]].T
    if of_most_m[-2:].max() < _LEAST_SPREAD_M:
        return UNDECIDED
    excess_m = of_half_m[:-2].min() - tolerance * of_half_m[-2]
    if excess_m > _CODE_NOISE_M and len(change_m) > LEAST_SATELLITES:
        noise_m = _misfit_of_any_scale(change_m, moved_m[0])
        if excess_m > min(WORST_CODE_M, _CODE_NOISE_M + 2 * _LEAST_GAIN * noise_m):
            return NONE_FITS
    best, second = np.argsort(of_most_m[:-2])[:2].tolist()
    return int(best) if _LEAST_GAIN * of_most_m[best] < of_most_m[second] else UNDECIDED


def _deviations(values: Matrix) -> Matrix:
    """Return how far the values of each row are from its median, in rising order."""
    medians = np.sort(values, axis=1)[:, values.shape[1] // 2, None]
    return np.sort(np.abs(values - medians), axis=1)


def _misfit_of_any_scale(change_m: Vector, moved_m: Vector) -> float:
    """Fit a line by Theil and Sen's median of slopes."""
    one, other = np.triu_indices(len(change_m), 1)
    run_m, rise_m = change_m[one] - change_m[other], moved_m[one] - moved_m[other]
    apart = np.abs(run_m) > _CODE_NOISE_M
    slope = median(rise_m[apart] / run_m[apart])
    return float(_deviations((moved_m - slope * change_m)[None])[0, -1 - len(change_m) // 4])
