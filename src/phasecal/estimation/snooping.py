"""Detection and identification of faults in one least-squares problem (Baarda's w-test)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.compiled import fast_kernel

# A fault whose squared statistic is this close to the largest explains the data about as well.
_INSEPARABLE = 5.0


class Snooped(NamedTuple):
    faulty_rows: Mask
    faulty_patterns: Mask
    squares: Vector  # squared residuals over their variances, with the faults taken out
    redundancy: Vector  # what each of those squares is expected to be


def snoop(
    values: Vector,
    variances: Vector,
    design: Matrix,
    prior_variances: Vector,
    patterns: Matrix,
    limit: float,
) -> Snooped:
    """Take out faults one by one until no statistic passes `limit`.

    `design` has one row for each parameter, and `patterns` one for each fault that strikes many
    observations at once. An observation of infinite variance takes no part.
    """
    faulty, squares, redundancy = _snoop(
        values, variances, design, prior_variances, patterns, limit
    )
    return Snooped(faulty[: len(values)], faulty[len(values) :], squares, redundancy)


@fast_kernel
def _snoop(
    values: Vector,
    variances: Vector,
    design: Matrix,
    prior_variances: Vector,
    patterns: Matrix,
    limit: float,
) -> tuple[NDArray[np.bool_], Vector, Vector]:
    rows, faults = len(values), len(values) + len(patterns)
    weight = np.zeros((rows, rows))  # of the residuals; it loses a rank with each parameter
    weighted, image, unit = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for i in range(rows):
        weight[i, i] = 1 / variances[i]
        if weight[i, i] > 0:
            weighted[i] = values[i] / variances[i]
    for k in range(len(design)):
        _absorb(weight, weighted, design[k], prior_variances[k], image)
    faulty, statistic = np.zeros(faults, np.bool_), np.zeros(faults)
    for _ in range(rows):
        worst = 0
        for k in range(faults):
            if k < rows:
                pull, strength, full = weighted[k], weight[k, k], 1 / variances[k]
            else:
                pull, strength = _project(weight, weighted, patterns[k - rows], image)
                full = 0.0
                for i in range(rows):
                    full += patterns[k - rows, i] ** 2 / variances[i]
            statistic[k] = pull * pull / strength if strength > 1e-6 * full else 0.0
            if statistic[k] > statistic[worst]:
                worst = k
        if not statistic[worst] > limit * limit:
            break
        for k in range(faults):
            if statistic[k] > statistic[worst] * (1 - 1e-6) - _INSEPARABLE:
                faulty[k] = True
        for i in range(rows):
            unit[i] = (i == worst) if worst < rows else patterns[worst - rows, i]
        _absorb(weight, weighted, unit, np.inf, image)
    squares, redundancy = np.zeros(rows), np.zeros(rows)
    for i in range(rows):
        if variances[i] < np.inf:
            squares[i], redundancy[i] = weighted[i] ** 2 * variances[i], weight[i, i] * variances[i]
    return faulty, squares, redundancy


@fast_kernel
def _project(
    weight: Matrix, weighted: Vector, column: Vector, image: Vector
) -> tuple[float, float]:
    """Set `image` to weight @ column; return the column's pull on the residuals and its weight."""
    pull = strength = 0.0
    for i in range(len(column)):
        image[i] = 0.0
    for k in range(len(column)):
        if column[k] != 0.0:
            pull += column[k] * weighted[k]
            for i in range(len(column)):
                image[i] += column[k] * weight[k, i]
    for i in range(len(column)):
        strength += column[i] * image[i]
    return pull, strength


@fast_kernel
def _absorb(
    weight: Matrix, weighted: Vector, column: Vector, prior_variance: float, image: Vector
) -> None:
    """Let one more parameter take its share of the residuals."""
    pull, strength = _project(weight, weighted, column, image)
    strength += 1 / prior_variance
    if strength > 1e-9:
        for i in range(len(column)):
            share = image[i] / strength
            weighted[i] -= share * pull
            for j in range(len(column)):
                weight[i, j] -= share * image[j]
