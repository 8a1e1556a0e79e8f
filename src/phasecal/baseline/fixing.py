"""Fixing the ambiguities of a session, a block at a time with the best determined first.

A day has hundreds, and one search over all would fail on its weakest arc.
"""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.baseline.phase_fit import PhaseFit
from phasecal.estimation.acceptance import fix_integers, ratio
from phasecal.estimation.grouping import group_means
from phasecal.estimation.integer_search import Decorrelation, decorrelate
from phasecal.rtk.weighting.noise_model import floored_sine

_BLOCK = 60
_SMALLEST_FIRST_BLOCK = 4
_MISFIT_CYCLES = 0.25  # an ambiguity this far from its integer, given all others, stays float
_WEAKEST_CYCLES = 0.15  # with a larger sigma, rounding fails more than once in a thousand
_MOST_MISFITS_SHARE = 0.15  # leaving out more could make wrong integers look right
# The mean error of an arc passes into its ambiguity, and no residual shows it.
_ARC_ERROR_M = 0.003


@dataclass(frozen=True, slots=True, eq=False)
class Fixing:
    fixed_cycles: Vector  # as in Problem
    count: int
    ratio: float  # of the first block, on which the others rest


@dataclass(frozen=True, slots=True, eq=False)
class _Block:
    accepted: Integers
    integers: Vector
    misfits: list[int]
    ratio: float


def fix_arcs(fit: PhaseFit) -> Fixing:
    problem = fit.problem
    arcs, cycles = problem.float_arcs, problem.fixed_cycles.copy()
    floats, covariance = fit.ambiguities()
    covariance = covariance + _arc_error_covariance(fit)
    waiting = np.flatnonzero(problem.phases.of_arcs(problem.phases.biases.integer)[arcs])
    count, first_ratio = 0, 0.0
    while len(waiting):
        best = _best_determined(covariance, waiting)
        block = _fix_block(floats, covariance, best, first=not count)
        fixed = block.accepted
        first_ratio = first_ratio if count else block.ratio
        if not len(fixed):
            if not count or covariance[best[0], best[0]] > _WEAKEST_CYCLES**2:
                break
            waiting = np.setdiff1d(waiting, [best[0], *block.misfits])  # precise, yet no integer
            continue
        gain = np.linalg.solve(covariance[np.ix_(fixed, fixed)], covariance[fixed]).T
        floats = floats - gain @ (floats[fixed] - block.integers)
        covariance = covariance - gain @ covariance[fixed]
        cycles[arcs[fixed]] = block.integers
        count += len(fixed)
        waiting = np.setdiff1d(waiting, [*fixed, *block.misfits])
    return Fixing(cycles, count, first_ratio)


def _best_determined(covariance: Matrix, waiting: Integers) -> Integers:
    """Return a block in which each is the most precise, given those before it.

    That keeps a satellite's bands together, whose differences the ionosphere leaves precise.
    """
    variance, order = covariance.diagonal()[waiting], []
    root = np.zeros((len(waiting), min(len(waiting), _BLOCK)))
    for step in range(root.shape[1]):
        order.append(best := int(variance.argmin()))
        root[:, step] = (covariance[waiting, waiting[best]] - root @ root[best]) / variance[
            best
        ] ** 0.5
        variance -= root[:, step] ** 2
        variance[best] = np.inf
    return waiting[order]


def _fix_block(floats: Vector, covariance: Matrix, chosen: Integers, first: bool) -> _Block:
    """Leave out misfits, or else the weakest of `chosen`, until the rest are accepted."""
    misfits: list[int] = []
    ratios = []
    most_misfits = int(_MOST_MISFITS_SHARE * len(chosen)) if first else len(chosen)
    while len(chosen) >= (_SMALLEST_FIRST_BLOCK if first else 1):
        decorrelation = decorrelate(covariance[np.ix_(chosen, chosen)])
        fix = fix_integers(floats[chosen], decorrelation)
        ratios.append(_ratio(floats[chosen], decorrelation) if first else 0.0)
        # How far each float is from its integer once all the others are fixed.
        off_cycles = np.abs(fix.misfit @ fix.whitening) / np.sum(fix.whitening**2, axis=0)
        worst = int(off_cycles.argmax())
        if off_cycles[worst] > _MISFIT_CYCLES and len(misfits) < most_misfits:
            misfits.append(int(chosen[worst]))
            chosen = np.delete(chosen, worst)
        elif fix.accepted and off_cycles[worst] <= _MISFIT_CYCLES:
            integers = np.rint(floats[chosen] - np.linalg.solve(fix.whitening, fix.misfit))
            return _Block(chosen, integers, misfits, ratios[-1])
        else:
            chosen = chosen[: len(chosen) - max(len(chosen) // 8, 1)]
    return _Block(chosen[:0], np.empty(0), misfits, ratios[0] if ratios else 0.0)


def _ratio(floats: Vector, decorrelation: Decorrelation) -> float:
    """Find the second best integers however far off; acceptance looks only as far as it must."""
    found = decorrelation.search((decorrelation.transform @ floats)[None], 2)
    return ratio(*found.distances[0]) if found.complete[0] else 0.0


def _arc_error_covariance(fit: PhaseFit) -> Matrix:
    phases, arcs = fit.problem.phases, fit.problem.float_arcs
    rows = phases.rows
    sine = group_means(phases.arc, floored_sine(rows.elevation_rad), 1 / rows.phase_variance_m2)
    variance = phases.of_arcs((_ARC_ERROR_M / rows.wavelength_m) ** 2 / sine)
    pivot = phases.pivot[arcs]
    return np.asarray(np.diag(variance[arcs]) + (pivot[:, None] == pivot) * variance[pivot])
