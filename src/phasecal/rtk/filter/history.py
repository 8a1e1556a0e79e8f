"""What earlier epochs say of the unknowns that last, given the biases, in information form.

Multipath makes successive epochs repeat their errors, and a filter that counts each in full soon
believes itself far too precise. So the current epoch counts in full, but joins the history only
with the share that it adds. What the history would say of the biases themselves is handed on to
their own filter (Friedland, 1969).
"""

import math

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import fast_kernel
from phasecal.estimation.information import (
    FREE_M2,
    add_observations,
    cholesky,
    diagonal_block,
    diffuse,
    sweep,
)
from phasecal.rtk.filter.float_model import FREE_WEIGHT, Equations, Unknowns
from phasecal.rtk.filter.float_solution import ConditionalSolution, FilterEstimate
from phasecal.rtk.weighting.atmosphere import MEMORIES_S, Atmosphere

_AGEING_PERIOD_S = 10.0  # the atmosphere changes too slowly to be aged in every epoch
_NO_KEY = -1000


class History:
    def __init__(self, unknowns: Unknowns, air: Atmosphere) -> None:
        self.unknowns, self._air, self._unaged_s = unknowns, air, 0.0
        self._matrix = self._ignorance(unknowns)

    def rearrange(self, new: Unknowns, restarted: Mask) -> None:
        """Make room for new unknowns, and eliminate those that are gone or start afresh."""
        keys = new.keys.copy()
        keys[: len(new.float_rows)][restarted[new.float_rows]] = _NO_KEY
        places = _places(self.unknowns.keys, keys, len(self._matrix))
        self.unknowns, self._matrix = new, _carry(self._matrix, places, self._ignorance(new))

    def add_biases(self, earlier: Integers) -> None:
        """Make room for new biases. `earlier` is each one's index so far, or -1."""
        count, size = len(self.unknowns.keys), len(self._matrix)
        places = [*range(count), *np.where(earlier < 0, size, count + earlier), size - 1]
        self._matrix = np.pad(self._matrix, (0, 1))[np.ix_(places, places)].copy()

    def hold(self, rows: Integers, integers: Vector, new: Unknowns) -> None:
        """Replace these rows' ambiguities by their integers plus the biases."""
        old = self.unknowns
        places, count = np.searchsorted(old.float_rows, rows), len(old.keys)
        change = np.eye(len(self._matrix))
        change[places, count:-1], change[places, -1] = old.biases.matrix[rows], -integers
        change[places, places] = 0.0
        change = change.compress(change.diagonal() > 0, axis=1)
        self.unknowns, self._matrix = new, change.T @ self._matrix @ change

    def cut(self, biases: Mask, means: Vector, covariance: Matrix) -> None:
        """Make the unknowns independent of some biases, which take their uncertainty along."""
        count, bordered = len(self.unknowns.keys), np.column_stack([np.eye(len(means)), means])
        self._matrix[count:, count:] += bordered.T @ np.linalg.solve(covariance, bordered)
        places = np.arange(len(self._matrix))
        places[count:-1][biases] = -1
        rest = _carry(self._matrix, places, np.zeros_like(self._matrix))
        self._matrix, _ = _split(rest, 0, count)  # the biases' own filter has that evidence already

    def free_floats(self, offsets: Matrix) -> None:
        """Forget what is known of these common offsets of the rows' float ambiguities."""
        directions = np.zeros((len(offsets), len(self._matrix)))
        directions[:, : len(self.unknowns.float_rows)] = offsets[:, self.unknowns.float_rows]
        diffuse(self._matrix, directions, np.full(len(offsets), FREE_M2))

    def move(self, shift_m: Vector, covariance_m2: Matrix) -> None:
        """Add a shift, and its uncertainty, to the position."""
        _move(self._matrix, len(self.unknowns.keys) - 3, shift_m, covariance_m2)

    def place(self, variance_m2: float) -> None:
        """Take it as known that the position is the one that the geometry is computed for."""
        self._matrix[self._position, self._position] += np.eye(3) / variance_m2

    def age(self, interval_s: float, air: Atmosphere) -> None:
        """Let the atmosphere decay, and take its newly learnt sizes."""
        self._unaged_s += interval_s
        if self._unaged_s < _AGEING_PERIOD_S and air.variances is self._air.variances:
            return
        ends = self._air_ends(self.unknowns)
        if air.variances is not self._air.variances:
            _weigh_air(self._matrix, ends, 1 / air.variances - 1 / self._air.variances)
            # A wider prior would leave less than no evidence of the biases.
            self._matrix, _ = _split(self._matrix, 0, len(self.unknowns.keys))
        _decay_air(self._matrix, ends, air.variances, self._unaged_s)
        self._air, self._unaged_s = air, 0.0

    def solve(self, equations: Equations) -> ConditionalSolution:
        _, matrix, weights, priors = equations
        information = _joined(self._matrix, matrix, weights, priors, len(self.unknowns.keys))
        sweep(information, self.unknowns.solved, False)
        return ConditionalSolution(equations, information)

    def position_conflict(self, estimate: FilterEstimate) -> float:
        return estimate.shift_statistic(self._matrix[self._position], self.unknowns.passing)

    def absorb(self, equations: Equations, shares: Vector) -> Matrix:
        """Add an epoch with these shares of its weights; return what it adds about the biases."""
        unknowns, matrix, weights, priors = equations
        priors = _shared_out(priors, shares, unknowns.rows.first_row, unknowns.starts)
        information = _joined(self._matrix, matrix, weights * shares, priors, 0)
        self._matrix, evidence = _split(information, unknowns.passing, len(unknowns.keys))
        return evidence

    @property
    def _position(self) -> slice:
        return slice(len(self.unknowns.keys) - 3, len(self.unknowns.keys))

    @staticmethod
    def _air_ends(unknowns: Unknowns) -> tuple[int, int]:
        """Return where the satellites' own ionosphere starts and ends; the common parts follow."""
        return len(unknowns.float_rows), unknowns.own_air.stop - unknowns.passing

    def _ignorance(self, unknowns: Unknowns) -> Matrix:
        matrix = np.zeros((unknowns.size - unknowns.passing,) * 2)
        _weigh_air(matrix, self._air_ends(unknowns), 1 / self._air.variances)
        return matrix


@fast_kernel
def _places(old_keys: Integers, new_keys: Integers, size: int) -> Integers:
    """Return the new place of each old unknown, or -1. The biases and the values stay last."""
    places = np.empty(size, np.int64)
    for k in range(size):
        places[k] = -1 if k < len(old_keys) else k + len(new_keys) - len(old_keys)
        for place in range(len(new_keys) if k < len(old_keys) else 0):
            places[k] = place if new_keys[place] == old_keys[k] else places[k]
    return places


@fast_kernel
def _carry(old: Matrix, places: Integers, new: Matrix) -> Matrix:
    """Write information to its new places, with the unknowns that have none eliminated."""
    size, line = len(old), np.empty(len(old))
    for k in range(size):
        if places[k] < 0:
            for j in range(size):
                line[j] = old[k, j]
            for i in range(size):
                share = line[i] / (line[k] + FREE_WEIGHT)
                for j in range(size):
                    old[i, j] -= share * line[j]
    for i in range(size):
        for j in range(size):
            if places[i] >= 0 and places[j] >= 0:
                new[places[i], places[j]] = old[i, j]
    return new


@fast_kernel
def _move(matrix: Matrix, position: int, shift_m: Vector, covariance_m2: Matrix) -> None:
    directions, last = np.zeros((3, len(matrix))), len(matrix) - 1
    for axis in range(3):
        for i in range(len(matrix)):
            matrix[i, last] += matrix[i, position + axis] * shift_m[axis]
        for j in range(len(matrix)):
            matrix[last, j] += matrix[position + axis, j] * shift_m[axis]
    if covariance_m2[0, 0] > 0:
        root_m, variances = cholesky(covariance_m2), np.empty(3)
        for k in range(3):
            variances[k] = 1.0
            for axis in range(3):
                directions[k, position + axis] = root_m[axis, k]
        diffuse(matrix, directions, variances)


@fast_kernel
def _weigh_air(matrix: Matrix, own: tuple[int, int], weights: Vector) -> None:
    for k in range(own[0], own[1] + len(weights) - 1):
        matrix[k, k] += weights[max(k - own[1] + 1, 0)]


@fast_kernel
def _decay_air(matrix: Matrix, own: tuple[int, int], variances: Vector, interval_s: float) -> None:
    count = own[1] - own[0] + len(variances) - 1
    directions, noise = np.zeros((count, len(matrix))), np.empty(count)
    for k in range(count):
        place = own[0] + k
        process = max(place - own[1] + 1, 0)
        growth = math.exp(interval_s / MEMORIES_S[process])
        for j in range(len(matrix)):
            matrix[place, j] *= growth
            matrix[j, place] *= growth
        directions[k, place], noise[k] = 1.0, variances[process] * (1 - growth**-2)
    diffuse(matrix, directions, noise)


@fast_kernel
def _shared_out(
    priors: Vector, shares: Vector, first_row: Integers, starts: tuple[int, ...]
) -> Vector:
    """Return the weights of an epoch's own unknowns, with the shares of their observations."""
    priors, least = priors.copy(), np.inf
    for k in range(len(first_row)):
        priors[k] *= shares[first_row[k]]
    for row in range(len(shares) // 2, len(shares)):
        least = min(least, shares[row])
    for k in range(starts[2], starts[3]):
        priors[k] *= least
    return priors


@fast_kernel
def _joined(
    history: Matrix, equations: Matrix, weights: Vector, priors: Vector, steadied: int
) -> Matrix:
    """Add an epoch. The `steadied` unknowns get the trace of weight that keeps free ones finite."""
    passing, size = len(priors), len(priors) + len(history)
    information = np.zeros((size, size))
    for i in range(len(history)):
        for j in range(len(history)):
            information[passing + i, passing + j] = history[i, j]
    for k in range(passing + steadied):
        information[k, k] += priors[k] if k < passing else FREE_WEIGHT
    add_observations(information, equations, weights)
    return information


@fast_kernel
def _split(information: Matrix, passing: int, lasting: int) -> tuple[Matrix, Matrix]:
    """Return what is known of the lasting unknowns given the biases, and what of the biases."""
    sweep(information, passing, True)
    size = len(information) - passing
    history = diagonal_block(information, passing, len(information))
    work = history.copy()
    for k in range(lasting):
        work[k, k] += FREE_WEIGHT
    sweep(work, lasting, True)
    for i in range(lasting, size):
        for j in range(lasting, size):
            history[i, j] -= work[i, j]
    return history, diagonal_block(work, lasting, size)
