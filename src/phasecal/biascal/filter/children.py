"""The children of a cloud of particles: one for each particle and each likely integer vector."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.ambiguities import HELD, Groups, differences
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES, MAX_RATE_M, Posterior
from phasecal.compiled import fast_kernel, kernel
from phasecal.estimation.information import diagonal_block, propagated, sweep, times_transposed
from phasecal.estimation.integer_search import decorrelate_combinations
from phasecal.estimation.lattice_sum import sum_lattice

_CHILDREN, _LEAST_CHILDREN, _MOST_CHILDREN = 1600, 8, 64  # of a cloud; of each of its particles
_HOPELESS_CYCLES = 0.5  # if the best combination is no more precise, the floats say nothing
_NEGLIGIBLE_LOG_ODDS = 16.0


class Floats(NamedTuple):
    """FloatAmbiguities as kernels take them."""

    cycles: Vector
    covariance: Matrix
    bias_design: Matrix
    groups: Groups
    freedom: int


class Children(NamedTuple):
    """The first five have an entry for each child. A parent's children come best first."""

    parent: Integers  # among all particles of the prior
    log_weights: Vector
    distances: Vector  # squared, of the floats from the integers
    integers: Matrix
    means: Matrix
    covariance: Matrix  # of the biases
    pivots: Integers  # the float that each float is counted from
    size: int  # how many differences that makes
    weight: Matrix  # of the floats' misfit
    beyond: float  # how far, squared, the nearest integers without a child may be


@fast_kernel
def children_of(
    floats: Floats, prior: Posterior, cloud: int, turns: tuple[Mask, Vector], rest: Vector
) -> Children:
    """Also set `rest`, for the cloud's particles, to the density of the childless integers.

    `turns` are the biases that may be moved by whole cycles, and the values to keep them near.
    """
    design, before = floats.bias_design, prior.covariances[cloud]
    spread = times_transposed(design, before)
    of_biases = times_transposed(spread, design)
    joint = _joint_covariance(floats.covariance, 1.0, of_biases, spread, before)
    count, covariance = len(design), diagonal_block(joint, 0, len(design))
    combinations, pivots = differences(floats.groups, before)
    parent, log_weights, distances, fitted, weight, beyond = _nearest_integers(
        floats, covariance, combinations, prior, cloud, rest
    )
    sweep(joint, count, False)
    integers, means = np.empty((len(parent), count)), np.empty((len(parent), len(before)))
    least = np.inf
    for k in range(len(parent)):
        least, of_parent = min(least, distances[k]), prior.means[parent[k]]
        for i in range(len(before)):
            means[k, i] = of_parent[i]
        for row in range(count):
            # A pivot's own integer is a matter of choice, so it is the nearest.
            offset = 0.0 if pivots[row] == HELD else fitted[k, pivots[row]]
            integers[k, row] = np.rint(fitted[k, row] - offset) + np.rint(offset)
            misfit = _given(floats, row, of_parent) - integers[k, row]
            for i in range(len(before)):
                means[k, i] += misfit * joint[row, count + i]
    _turn_back(integers, means, design, pivots, before, turns)
    # Under Student's law a misfit shows that the noise is larger.
    scale = (floats.freedom + least) / (floats.freedom + len(combinations))
    if 1 < scale < np.inf:
        joint = _joint_covariance(floats.covariance, scale, of_biases, spread, before)
        sweep(joint, count, True)
    after = diagonal_block(joint, count, len(joint))
    _bound_rates(log_weights, means, after, prior.circular)
    size = len(combinations)
    return Children(
        parent, log_weights, distances, integers, means, after, pivots, size, weight, beyond
    )


@fast_kernel
def _nearest_integers(
    floats: Floats,
    covariance: Matrix,
    combinations: Matrix,
    prior: Posterior,
    cloud: int,
    rest: Vector,
) -> tuple[Integers, Vector, Vector, Matrix, Matrix, float]:
    """Return fields of Children, with the floats that fit the integers in the place of those."""
    members, parents, count = np.empty(len(rest), np.int64), 0, len(covariance)
    for k in range(len(rest)):
        members[parents], parents = k, parents + (prior.cloud[k] == cloud)
    cycles = np.empty((parents, count))
    for k in range(parents):
        for row in range(count):
            cycles[k, row] = _given(floats, row, prior.means[members[k]])
    decorrelation = decorrelate_combinations(covariance, combinations)
    transform, size = decorrelation.transform, len(combinations)
    transformed = times_transposed(cycles, transform)
    # With no difference each particle has one child, which is itself.
    integers, distances = np.zeros((parents, 1, size)), np.zeros((parents, 1))
    logs, left, beyond = np.zeros((parents, 1)), np.zeros(parents), np.zeros(parents)
    if size and decorrelation.variances[0] > _HOPELESS_CYCLES**2:
        for k in range(parents):
            logs[k, 0], left[k] = -np.inf, 1.0
    elif size:
        each = min(max(_CHILDREN // parents, _LEAST_CHILDREN), _MOST_CHILDREN)
        integers, distances, logs, left, beyond = sum_lattice(
            transformed, decorrelation, each, floats.freedom
        )
    heaviest, nearest = -np.inf, np.inf
    for k in range(parents):
        heaviest = max(heaviest, logs[k, 0] + prior.log_weights[members[k]])
        rest[members[k]], nearest = left[k], min(nearest, beyond[k])
    parent, born = np.empty(logs.size, np.int64), 0
    log_weights, squares = np.empty(logs.size), np.empty(logs.size)
    gain, weight = _gain_and_weight(covariance, transform)
    fitted, misfit = np.empty((logs.size, count)), np.empty(size)
    for k in range(parents):
        for rank in range(logs.shape[1]):
            log_weights[born] = logs[k, rank] + prior.log_weights[members[k]]
            if log_weights[born] > heaviest - _NEGLIGIBLE_LOG_ODDS:
                parent[born], squares[born] = members[k], distances[k, rank]
                for i in range(size):
                    misfit[i] = transformed[k, i] - integers[k, rank, i]
                for row in range(count):
                    value = cycles[k, row]
                    for i in range(size):
                        value -= gain[row, i] * misfit[i]
                    fitted[born, row] = value
                born += 1
    return parent[:born], log_weights[:born], squares[:born], fitted, weight, nearest


@fast_kernel
def _given(floats: Floats, row: int, biases: Vector) -> float:
    cycles = floats.cycles[row]
    for i in range(len(biases)):
        cycles -= floats.bias_design[row, i] * biases[i]
    return float(cycles)


@fast_kernel
def _gain_and_weight(covariance: Matrix, transform: Matrix) -> tuple[Matrix, Matrix]:
    """Return the floats' regression on their combinations, and the weight that those give them."""
    inverse = propagated(transform, covariance)
    sweep(inverse, len(inverse), False)
    columns = np.empty((len(covariance), len(transform)))
    for i in range(len(transform)):
        for row in range(len(covariance)):
            columns[row, i] = transform[i, row]
        for j in range(len(transform)):
            inverse[i, j] = -inverse[i, j]
    gain = times_transposed(times_transposed(covariance, transform), inverse)
    return gain, propagated(columns, inverse)


@kernel
def _joint_covariance(
    of_noise: Matrix, scale: float, of_biases: Matrix, spread: Matrix, bias_covariance: Matrix
) -> Matrix:
    """Return that of the floats less their biases, and then the biases."""
    count, biases = spread.shape
    joint = np.empty((count + biases, count + biases))
    for i in range(count + biases):
        for j in range(i + 1):
            if i < count:
                joint[i, j] = scale * of_noise[i, j] + of_biases[i, j]
            elif j < count:
                joint[i, j] = spread[j, i - count]
            else:
                joint[i, j] = bias_covariance[i - count, j - count]
            joint[j, i] = joint[i, j]
    return joint


@kernel
def _turn_back(
    integers: Matrix,
    means: Matrix,
    design: Matrix,
    pivots: Integers,
    covariance: Matrix,
    turns: tuple[Mask, Vector],
) -> None:
    """Move unknown biases by whole cycles to their centre, if only pivots' integers follow."""
    (is_free, centre), (count, biases) = turns, design.shape
    whole, shift = np.empty(biases), np.zeros(count + 1)  # the last is that of held rows
    for k in range(len(means)):
        moves = 0
        for i in range(biases):
            is_unknown = is_free[i] and covariance[i, i] > EVEN_SIGMA_CYCLES**2
            whole[i] = np.rint(means[k, i] - centre[i]) if is_unknown else 0.0
            moves += whole[i] != 0
        is_choice = moves > 0
        for row in range(count * is_choice):
            shift[row] = 0.0
            for i in range(biases):
                shift[row] += whole[i] * np.rint(design[row, i])
            is_choice &= shift[row] == shift[pivots[row]]
        if is_choice:
            for row in range(count):
                integers[k, row] += shift[row]
            for i in range(biases):
                means[k, i] -= whole[i]


@kernel
def _bound_rates(log_weights: Vector, means: Matrix, covariance: Matrix, circular: Mask) -> None:
    """Apply the prior's bound on the rates, which parts those that are a wavelength apart."""
    for k in range(len(means)):
        worst = 0.0
        for i in range(len(circular)):
            beyond = 0.0 if circular[i] else max(abs(means[k, i]) - MAX_RATE_M, 0.0)
            worst = max(worst, beyond * beyond / (covariance[i, i] + (0.01 * MAX_RATE_M) ** 2))
        log_weights[k] -= 0.5 * worst
