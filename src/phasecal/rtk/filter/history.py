"""What earlier epochs say of the unknowns that last, given the biases, in information form.

Multipath makes successive epochs repeat their errors, and a filter that counts each in full soon
believes itself far too precise. So the current epoch counts in full, but joins the history only
with the share that it adds. What the history would say of the biases themselves is handed on to
their own filter (Friedland, 1969).
"""

import math

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.estimation.information import add_observations, cholesky, diffuse, sweep
from phasecal.rtk.filter.float_model import FREE_WEIGHT, Equations, Unknowns
from phasecal.rtk.filter.float_solution import ConditionalSolution, FilterEstimate
from phasecal.rtk.filter.motion import Displacement
from phasecal.rtk.weighting.atmosphere import COMMON_MEMORIES_S, OWN_MEMORY_S, Atmosphere

_AGEING_PERIOD_S = 10.0  # the atmosphere changes too slowly to be aged in every epoch


class History:
    def __init__(self, unknowns: Unknowns, air: Atmosphere) -> None:
        self.unknowns, self._air, self._unaged_s = unknowns, air, 0.0
        self._matrix = self._ignorance(unknowns)

    def rearrange(self, new: Unknowns, restarted: Mask) -> None:
        """Make room for new unknowns, and eliminate those that are gone or start afresh."""
        old = self.unknowns
        keys = new.keys.copy()
        keys[: len(new.float_rows)][restarted[new.float_rows]] = -1000
        _, were, are = np.intersect1d(old.keys, keys, return_indices=True)
        border = np.arange(len(self._matrix) - len(old.keys))
        were, are = np.append(were, len(old.keys) + border), np.append(are, len(keys) + border)
        matrix = self._ignorance(new)
        matrix[are[:, None], are] = self._without_others(were)
        self.unknowns, self._matrix = new, matrix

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
        change = np.delete(change, places, axis=1)
        self.unknowns, self._matrix = new, change.T @ self._matrix @ change

    def cut(self, biases: Mask, means: Vector, covariance: Matrix) -> None:
        """Make the unknowns independent of some biases, which take their uncertainty along."""
        count, bordered = len(self.unknowns.keys), np.column_stack([np.eye(len(means)), means])
        self._matrix[count:, count:] += bordered.T @ np.linalg.solve(covariance, bordered)
        places = count + np.flatnonzero(biases)
        kept = np.delete(np.arange(len(self._matrix)), places)
        rest = self._without_others(kept)
        self._matrix[:] = 0.0
        self._matrix[kept[:, None], kept] = rest
        self._take_evidence()  # which the biases' own filter has already

    def free_floats(self, offsets: Matrix) -> None:
        """Forget what is known of these common offsets of the rows' float ambiguities."""
        directions = np.zeros((len(offsets), len(self._matrix)))
        directions[:, : len(self.unknowns.float_rows)] = offsets[:, self.unknowns.float_rows]
        diffuse(self._matrix, directions, np.full(len(offsets), 1 / FREE_WEIGHT))

    def move(self, shift: Displacement) -> None:
        """Add a shift, and its uncertainty, to the position."""
        matrix, position = self._matrix, self._position
        matrix[:, -1] += matrix[:, position] @ shift.xyz_m
        matrix[-1] += shift.xyz_m @ matrix[position]
        if shift.covariance_m2[0, 0] > 0:
            directions = np.zeros((3, len(matrix)))
            directions[:, position] = cholesky(shift.covariance_m2).T
            diffuse(matrix, directions, np.ones(3))

    def place(self, variance_m2: float) -> None:
        """Take it as known that the position is the one that the geometry is computed for."""
        self._matrix[self._position, self._position] += np.eye(3) / variance_m2

    def age(self, interval_s: float, air: Atmosphere) -> None:
        """Let the atmosphere decay, and take its newly learnt sizes."""
        self._unaged_s += interval_s
        if self._unaged_s < _AGEING_PERIOD_S and air.own_variance == self._air.own_variance:
            return
        unknowns, matrix = self.unknowns, self._matrix
        places = unknowns.lasting(slice(unknowns.own_air.start, unknowns.common_air.stop))
        before, self._air = self._air_variances(unknowns), air
        variances = self._air_variances(unknowns)
        matrix[places, places] += 1 / variances - 1 / before
        if np.count_nonzero(variances > before):
            self._take_evidence()  # a wider prior would leave less than none
        own = [math.exp(-self._unaged_s / OWN_MEMORY_S)] * (len(places) - len(COMMON_MEMORIES_S))
        kept = np.array(own + [math.exp(-self._unaged_s / each) for each in COMMON_MEMORIES_S])
        matrix[places] /= kept[:, None]
        matrix[:, places] /= kept
        diffuse(matrix, np.eye(len(matrix))[places], variances * (1 - kept**2))
        self._unaged_s = 0.0

    def solve(self, equations: Equations) -> ConditionalSolution:
        information = self._with(equations, equations.weights, equations.passing_priors)
        self._steady(information, self.unknowns.passing)
        sweep(information, self.unknowns.solved, False)
        return ConditionalSolution(equations, information)

    def position_conflict(self, estimate: FilterEstimate) -> float:
        return estimate.shift_statistic(self._matrix[self._position], self.unknowns.passing)

    def absorb(self, equations: Equations, phase_share: Vector, code_share: Vector) -> Matrix:
        """Add an epoch with these shares of its weights; return what it adds about the biases."""
        unknowns = self.unknowns
        priors, rows = equations.passing_priors.copy(), unknowns.rows
        priors[unknowns.shared] *= phase_share[rows.first_row]
        priors[unknowns.code_offsets] *= code_share.min()
        weights = equations.weights * np.concatenate([phase_share, code_share])
        information = self._with(equations, weights, priors)
        sweep(information, unknowns.passing, True)
        self._matrix = information[unknowns.passing :, unknowns.passing :].copy()
        return self._take_evidence()

    def _take_evidence(self) -> Matrix:
        count, work = len(self.unknowns.keys), self._matrix.copy()
        self._steady(work, 0)
        sweep(work, count, True)
        self._matrix[count:, count:] -= work[count:, count:]
        evidence: Matrix = work[count:, count:].copy()
        return evidence

    @property
    def _position(self) -> slice:
        return slice(len(self.unknowns.keys) - 3, len(self.unknowns.keys))

    def _with(self, equations: Equations, weights: Vector, priors: Vector) -> Matrix:
        size, passing = self.unknowns.size, self.unknowns.passing
        information = np.zeros((size, size))
        information[passing:, passing:] = self._matrix
        information.ravel()[: passing * (size + 1) : size + 1] = priors
        add_observations(information, equations.matrix, weights)
        return information

    def _steady(self, matrix: Matrix, first: int) -> None:
        """Give the lasting unknowns the trace of weight that keeps free ones finite."""
        matrix.ravel()[:: len(matrix) + 1][first : first + len(self.unknowns.keys)] += FREE_WEIGHT

    def _without_others(self, kept: Integers) -> Matrix:
        order = np.concatenate([np.delete(np.arange(len(self._matrix)), kept), kept])
        matrix, count = self._matrix[order[:, None], order], len(order) - len(kept)
        matrix[np.arange(count), np.arange(count)] += FREE_WEIGHT
        sweep(matrix, count, True)
        return np.asarray(matrix[count:, count:])

    def _air_variances(self, unknowns: Unknowns) -> Vector:
        own = [self._air.own_variance] * (unknowns.own_air.stop - unknowns.own_air.start)
        return np.concatenate([own, self._air.common_variances])

    def _ignorance(self, unknowns: Unknowns) -> Matrix:
        weights = np.zeros(unknowns.size - unknowns.passing)
        air = slice(unknowns.own_air.start, unknowns.common_air.stop)
        weights[unknowns.lasting(air)] = 1 / self._air_variances(unknowns)
        return np.diag(weights)
