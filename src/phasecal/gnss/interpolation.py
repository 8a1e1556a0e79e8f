"""A position between the epochs of a track."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, Solution, Status
from phasecal.gnss.time import SECOND_NS

REACH = 3  # epochs on either side that can count

_RANK: tuple[Status, ...] = get_args(Status)  # the best first
_SAME_INSTANT_S = 0.0005
_LONGEST_GAP_S = 60.0
# Accelerations that the epochs do not show: with neighbours to give the curve, and without.
_UNSEEN_MPS2, _UNKNOWN_MPS2 = 0.1, 2.0
# A rover stands still if its positions stay within this many of their sigmas.
_STILL_SIGMAS = 4.0


def interpolate(before: Sequence[Solution], after: Sequence[Solution], time_ns: int) -> Solution:
    """Return the solution at an instant, from those up to it and those after it, in time order.

    The position is a cubic through the four nearest epochs, or a lower polynomial where there are
    fewer. Its error is put at its distance from the polynomials of the next degree, together with
    what an unseen acceleration does over the gap. That joins the covariance, and a fix that it
    takes beyond the promise of `fixed` becomes `float`. Nothing is extrapolated.
    """
    sides = [[each for each in side if each.xyz_m is not None] for side in (before[::-1], after)]

    def offset_s(solution: Solution) -> float:
        return (solution.gps_time_ns - time_ns) / SECOND_NS

    ends = sorted((side[0] for side in sides if side), key=lambda each: abs(offset_s(each)))
    if ends and abs(offset_s(ends[0])) <= _SAME_INSTANT_S:
        return replace(ends[0], time_ns=time_ns, clock_offset_s=None)
    if len(ends) < 2 or abs(offset_s(ends[0]) - offset_s(ends[1])) > _LONGEST_GAP_S:
        return Solution(time_ns, "none")
    worse = max(ends, key=lambda each: _RANK.index(each.status))
    # A neighbour of another status lies on another curve, decimetres or metres aside.
    outer = [each for side in sides for each in side[1:REACH] if each.status == worse.status]
    nodes = ends + sorted(outer, key=lambda each: abs(offset_s(each)))
    times_s = np.array([offset_s(node) for node in nodes])
    if len(np.unique(times_s)) < len(nodes):
        nodes, times_s = ends, times_s[:2]
    origin_m = np.array(ends[0].xyz_m)
    places_m = np.array([node.xyz_m for node in nodes]) - origin_m
    assert worse.covariance_m2 is not None
    if np.abs(places_m).max() < _STILL_SIGMAS * math.sqrt(worse.covariance_m2.trace()):
        place_m, velocity_mps = _polynomial(times_s[:2], places_m[:2])
        error_m = 0.0
    else:
        place_m, velocity_mps = _polynomial(times_s[:4], places_m[:4])
        error_m = _curve_error_m(times_s, places_m, place_m)
    # The promise holds at two sigmas.
    is_demoted = worse.status == "fixed" and 2 * error_m > FIXED_HORIZONTAL_M
    return replace(
        worse,
        time_ns=time_ns,
        clock_offset_s=None,
        status="float" if is_demoted else worse.status,
        xyz_m=origin_m + place_m,
        covariance_m2=worse.covariance_m2 + error_m**2 / 3 * np.eye(3),
        velocity_mps=velocity_mps,
    )


def _curve_error_m(times_s: Vector, places_m: Matrix, place_m: Vector) -> float:
    bow_s2 = abs(float(times_s[0] * times_s[1])) / 2  # times an acceleration: the chord's error
    if len(times_s) == 2:
        return _UNKNOWN_MPS2 * bow_s2
    if len(times_s) > 4:
        rivals = [[0, 1, 2, 3, extra] for extra in range(4, len(times_s))]
    else:
        rivals = [list(range(len(times_s) - 1))]
    apart_m = max(math.dist(place_m, _polynomial(times_s[k], places_m[k])[0]) for k in rivals)
    return math.hypot(apart_m, _UNSEEN_MPS2 * bow_s2)


def _polynomial(times_s: Vector, places_m: Matrix) -> tuple[Vector, Vector]:
    """Return the value and the slope, at time zero, of the polynomial through these points."""
    terms = np.linalg.solve(np.vander(times_s, increasing=True), places_m)
    return terms[0], terms[1]
