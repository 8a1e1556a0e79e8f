"""Detection and identification of faults in one least-squares problem (Baarda's w-test)."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Mask, Matrix, Vector
from phasecal.compiled import fast_kernel
from phasecal.estimation.information import add_observations, explained_variances, sweep

# A fault whose squared statistic is this close to the largest has a twelfth of its likelihood.
INSEPARABLE = 5.0


class Snooped(NamedTuple):
    has_faults: bool
    faulty_rows: Mask
    faulty_patterns: Mask
    squares: Vector  # squared residuals over their variances, with the faults taken out
    redundancy: Vector  # what each of those squares is expected to be
    estimate: Vector
    covariance: Matrix


@fast_kernel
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
    rows, parameters, kinds = len(values), len(design), len(patterns)
    size = parameters + kinds + 1
    # The columns are the parameters, the patterns that have been found, and the other patterns.
    equations, weights, pattern_at = (
        np.empty((rows, size)),
        np.empty(rows),
        np.empty(kinds, np.int64),
    )
    for row in range(rows):
        weights[row], equations[row, -1] = 1 / variances[row], values[row]
        for k in range(parameters + kinds):
            equations[row, k] = design[k, row] if k < parameters else patterns[k - parameters, row]
    for k in range(kinds):
        pattern_at[k] = k
    faulty, statistic, solved = np.zeros(rows + kinds, np.bool_), np.zeros(rows + kinds), parameters
    squares, redundancy, full = np.zeros(rows), np.zeros(rows), np.zeros(size)
    has_faults = False
    while True:
        normal = np.zeros((size, size))
        add_observations(normal, equations, weights)
        for k in range(size):
            full[k] = normal[k, k]
            if k < solved:
                normal[k, k] += 1 / prior_variances[k] if k < parameters else 1e-9
        sweep(normal, solved, False)
        estimate, covariance = np.empty(solved), np.empty((solved, solved))
        for i in range(solved):
            estimate[i] = normal[i, -1]
            for j in range(solved):
                covariance[i, j] = -normal[i, j]
        explained, worst = explained_variances(equations, covariance), 0
        for row in range(rows):
            squares[row] = redundancy[row] = statistic[row] = 0.0
            if weights[row] > 0:
                residual = values[row]
                for k in range(solved):
                    residual -= equations[row, k] * estimate[k]
                squares[row] = residual * residual * weights[row]
                redundancy[row] = 1 - explained[row] * weights[row]
                statistic[row] = squares[row] / redundancy[row] if redundancy[row] > 1e-5 else 0.0
        for k in range(parameters, size - 1):
            testable = k >= solved and normal[k, k] > 1e-5 * full[k]
            square = normal[k, -1] ** 2 / normal[k, k] if testable else 0.0
            statistic[rows + pattern_at[k - parameters]] = square
        for k in range(rows + kinds):
            worst = k if statistic[k] > statistic[worst] else worst
        if not statistic[worst] > limit * limit:
            return Snooped(
                has_faults, faulty[:rows], faulty[rows:], squares, redundancy, estimate, covariance
            )
        has_faults = True
        for k in range(rows + kinds):
            faulty[k] |= statistic[k] > statistic[worst] * (1 - 1e-6) - INSEPARABLE
        if worst < rows:
            weights[worst] = 0.0
            continue
        for k in range(solved, size - 1):
            if pattern_at[k - parameters] == worst - rows:
                pattern_at[k - parameters] = pattern_at[solved - parameters]
                pattern_at[solved - parameters] = worst - rows
                for row in range(rows):
                    equations[row, k], equations[row, solved] = (
                        equations[row, solved],
                        equations[row, k],
                    )
                break
        solved += 1
