"""The joint posterior of integers and biases, and the integers that it makes sure.

For float ambiguities a of covariance Q, with design B in the biases θ,

    p(θ, N | data) ∝ p(θ | earlier data) · density(a - Bθ - N; Q)

Each particle has a child for each of its nearest integer vectors N. Summed over N that is the
posterior of the biases, and summed over particles that of the integers.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.ambiguities import FloatAmbiguities
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES, Cloud, Posterior, log_within_range
from phasecal.estimation.acceptance import MAX_FAILURE_RATE, MODEL_FAULT_PROBABILITY, ratio
from phasecal.estimation.integer_search import decorrelate
from phasecal.estimation.lattice_sum import is_plausible, sum_lattice

_CHILDREN, _LEAST_CHILDREN, _MOST_CHILDREN = 1600, 8, 64  # of a cloud; of each of its particles
_MOST_AMBIGUITIES = 56  # a larger search explodes where anything is wrong; the rest are fixed next
_MOST_TRIES, _SHRINKING, _FEW, _LEAST_DECIDED = 6, 0.7, 16, 0.5
_HOPELESS_CYCLES = 0.5  # if the best combination is no more precise, the floats say nothing
_DECIDED_PROBABILITY = 0.98
_OUTLIER_LIMIT = 3.5  # sigmas; a false alarm only delays one ambiguity
_OUTLIER_PROBABILITY = 0.02
_HARMLESS_FAULT_PROBABILITY = 1e-4
_NEGLIGIBLE_LOG_ODDS = 16.0


class Misfit(NamedTuple):
    """What the floats say of their own noise, as far as their integers are known."""

    squares: float  # the mean squared distance over all candidates
    size: int
    probability: float  # of the best candidate


class Fix(NamedTuple):
    rows: Integers  # places among the design's rows
    integers: Vector
    failure_rate: float
    overturns: bool  # whether they favour a particle that was not all but sure before


@dataclass(frozen=True, slots=True, eq=False)
class Resolution:
    floats: FloatAmbiguities  # those that were weighed
    posterior: Posterior  # its weights sum to the density of the floats
    fix: Fix | None
    ratio: float
    fits: bool
    statistics: Vector  # of each float, the squared w-test against the best integers
    decided: Mask  # the floats on whose integers the best candidates agree, if they are many
    misfit: Misfit | None
    outliers: Integers  # rows that were left out as far from any integer

    @property
    def log_evidence(self) -> float:
        return self.posterior.log_total + math.log(_OUTLIER_PROBABILITY) * len(self.outliers)


class _Children(NamedTuple):
    cloud: Cloud
    parent: Integers
    integers: Matrix  # a row for each child, with an entry for each float
    distances: Vector
    differences: Matrix
    leaders: Integers
    rest: Vector  # for each parent, the density of the integers that have no child
    beyond: float
    weight: Matrix  # of the floats' misfit


def resolve(
    floats: FloatAmbiguities,
    prior: Posterior,
    is_harmless: bool,
    max_failure_rate: float,
    random: np.random.Generator,
) -> Resolution:
    """Try the best measured floats; then without outliers, the undecided, or some satellites.

    A wrong integer `is_harmless` where other rows hold the position and the biases.
    """
    every: Integers = np.arange(min(len(floats.rows), _MOST_AMBIGUITIES))
    chosen = every
    outliers, tried, thirds = chosen[:0], list[Resolution](), list[Integers]()
    while len(chosen) and len(tried) < _MOST_TRIES:
        # Each choice that the data have made is one more chance for wrong integers to fit.
        choices = len(outliers) + (len(tried) > len(outliers) and bool(thirds))
        fault = MODEL_FAULT_PROBABILITY / _OUTLIER_PROBABILITY**choices
        fault = _HARMLESS_FAULT_PROBABILITY if is_harmless else fault
        found = weigh(floats.take(chosen), prior, fault, max_failure_rate / 3**choices)
        tried.append(replace(found, outliers=floats.rows[outliers]))
        worst = int(found.statistics.argmax())
        if found.statistics[worst] > _OUTLIER_LIMIT**2 and (found.fits or len(chosen) < _FEW):
            outliers, chosen = np.append(outliers, chosen[worst]), np.delete(chosen, worst)
        elif found.fix:
            return tried[-1]
        elif found.fits and 0 < found.decided.sum() < len(chosen):
            chosen = chosen[found.decided]
        elif found.fits and len(chosen) > _FEW:
            chosen = chosen[: int(_SHRINKING * len(chosen))]
        elif not found.fits:
            # A bad satellite can drag the best integers so far that no residual points at it.
            thirds = thirds or _thirds(floats.design.satellite[floats.rows[every]], random)
            chosen, outliers, thirds = thirds[0], chosen[:0], [*thirds[1:], chosen[:0]]
        else:
            break
    best = max(tried, key=lambda each: each.log_evidence)
    fits = any(each.fits and 2 * len(each.floats.rows) > len(every) for each in tried)
    return replace(best, fix=None, fits=fits, outliers=floats.rows[outliers])


def _thirds(satellite: Integers, random: np.random.Generator) -> list[Integers]:
    """Return three choices of rows, each without another third of the satellites."""
    satellites, index = np.unique(satellite, return_inverse=True)
    third = (random.permutation(len(satellites)) % 3)[index]
    return [np.flatnonzero(third != left_out) for left_out in range(3)]


def weigh(
    floats: FloatAmbiguities,
    prior: Posterior,
    fault_probability: float,
    max_failure_rate: float = MAX_FAILURE_RATE,
) -> Resolution:
    """Apply Bayes's rule. With `fault_probability` the floats have nothing to do with integers."""
    centre = prior.heaviest().means[0]
    broods = [_children(floats, cloud, prior, centre) for cloud in prior.clouds]
    unexplained = [
        cloud._replace(
            log_weights=cloud.log_weights
            + np.log(brood.rest + (fault_probability if len(brood.leaders) else 1e-12))
        )
        for cloud, brood in zip(prior.clouds, broods, strict=True)
    ]
    fertile = [brood for brood in broods if len(brood.parent)]
    posterior = prior.with_clouds([*(brood.cloud for brood in fertile), *unexplained])
    if not fertile:
        none, fits = np.zeros(len(floats.rows)), all(brood.beyond == 0 for brood in broods)
        return Resolution(floats, posterior, None, 0.0, fits, none, none > 0, None, floats.rows[:0])
    best = max(fertile, key=lambda brood: brood.cloud.log_weights.max())
    child = int(best.cloud.log_weights.argmax())
    integers, distance = best.integers[child], float(best.distances[child])
    parents = prior.clouds[next(k for k, brood in enumerate(broods) if brood is best)]
    pull = best.weight @ (floats.given(parents.means[best.parent[child]]) - integers)
    statistics = pull**2 / np.maximum(best.weight.diagonal(), 1e-9)
    size, worst = len(best.leaders), statistics.max()
    statistics /= min(max((distance - worst) / max(size - 1, 1), 1.0), 4.0)
    fits = is_plausible(distance, size)
    siblings = np.sort(best.distances[best.parent == best.parent[child]])
    second = siblings[1] if len(siblings) > 1 else best.beyond

    log_total, fix = posterior.log_total, None
    differing = [(brood.integers - integers) @ brood.differences.T != 0 for brood in fertile]
    weights = [np.exp(brood.cloud.log_weights - log_total) for brood in fertile]
    against, explained = np.zeros(len(integers)), sum(float(weight.sum()) for weight in weights)
    for brood, differs, weight in zip(fertile, differing, weights, strict=True):
        against[brood.leaders] += weight @ differs
    squares = sum(
        float(w @ (b.distances - len(b.leaders))) for b, w in zip(fertile, weights, strict=True)
    )
    misfit = Misfit(size + squares, size, float(np.exp(best.cloud.log_weights[child] - log_total)))
    decided = against < (1 - _DECIDED_PROBABILITY) * explained
    decided &= np.count_nonzero(decided[best.leaders]) >= _LEAST_DECIDED * size
    if fits and 1 - explained < max_failure_rate:
        is_sure = against < max_failure_rate / 2
        failure_rate = 1 - sum(
            float(weight[~differs[:, is_sure[brood.leaders]].any(axis=1)].sum())
            for brood, differs, weight in zip(fertile, differing, weights, strict=True)
        )
        sure = _with_company(floats, np.flatnonzero(is_sure))
        if failure_rate <= max_failure_rate and len(sure):
            was_sure = parents.log_weights[best.parent[child]] - prior.log_total > math.log(0.9)
            fix = Fix(floats.rows[sure], integers[sure], failure_rate, not was_sure)
    return Resolution(
        floats,
        posterior,
        fix,
        ratio(distance, second),
        fits,
        statistics,
        decided,
        misfit,
        floats.rows[:0],
    )


def _children(
    floats: FloatAmbiguities, cloud: Cloud, prior: Posterior, centre: Vector
) -> _Children:
    cycles, spread = floats.given(cloud.means), floats.bias_design @ cloud.covariance
    covariance = floats.covariance + spread @ floats.bias_design.T
    differences, leaders = floats.differences(cloud.covariance)
    count = len(cycles)
    if len(leaders):
        of_differences = differences @ covariance @ differences.T
        decorrelation = decorrelate(of_differences)
        if decorrelation.variances[0] > _HOPELESS_CYCLES**2:
            none = np.zeros((0, len(covariance)))
            childless = Cloud(cloud.means[:0], cloud.covariance, np.zeros(0))
            return _Children(
                childless,
                leaders[:0],
                none,
                none[:, 0],
                differences,
                leaders,
                np.ones(count),
                0.0,
                covariance,
            )
        each = min(max(_CHILDREN // count, _LEAST_CHILDREN), _MOST_CHILDREN)
        found = sum_lattice(
            cycles @ (decorrelation.transform @ differences).T, decorrelation, each, floats.freedom
        )
        logs = found.log_densities + cloud.log_weights[:, None]
        parent, rank = np.nonzero(logs > logs.max() - _NEGLIGIBLE_LOG_ODDS)
        between = found.integers[parent, rank] @ np.rint(np.linalg.inv(decorrelation.transform)).T
        log_weights, distances = logs[parent, rank], found.distances[parent, rank]
        rest, beyond = found.rest, float(found.beyond.min())
        weight = differences.T @ np.linalg.solve(of_differences, differences)
    else:
        parent, between, log_weights = np.arange(count), np.zeros((count, 0)), cloud.log_weights
        distances, rest, beyond, weight = np.zeros(count), np.zeros(count), 0.0, 0 * covariance
    # A reference's own integer is a matter of choice. Choose what keeps unknown biases near.
    integers = np.zeros((len(parent), len(covariance)))
    integers[:, leaders] = between
    misfit = cycles[parent] - integers
    offsets = misfit - misfit @ weight @ covariance
    references = np.eye(len(covariance))
    references[leaders] -= differences
    integers += np.rint(offsets) @ references.T
    gain = np.linalg.solve(covariance, spread)
    means = cloud.means[parent] + (cycles[parent] - integers) @ gain
    unknown = prior.circular & (cloud.covariance.diagonal() > EVEN_SIGMA_CYCLES**2)
    if np.count_nonzero(unknown):
        turns = np.rint(means - centre) * (unknown & ~floats.design.entered_by(floats.held))
        shifts = turns @ np.rint(floats.bias_design).T
        is_choice = ~(shifts @ differences.T).any(axis=1, keepdims=True)
        integers, means = integers + shifts * is_choice, means - turns * is_choice
    narrowed = cloud.covariance - spread.T @ gain
    # Under Student's law a misfit shows that the noise is larger.
    scale = (floats.freedom + distances.min(initial=np.inf)) / (floats.freedom + len(leaders))
    if 1 < scale < np.inf:
        noisier = covariance + (scale - 1) * floats.covariance
        narrowed = cloud.covariance - spread.T @ np.linalg.solve(noisier, spread)
    narrowed = (narrowed + narrowed.T) / 2
    log_weights = log_weights + log_within_range(means, narrowed, prior.circular)
    children = Cloud(means, narrowed, log_weights)
    return _Children(
        children, parent, integers, distances, differences, leaders, rest, beyond, weight
    )


def _with_company(floats: FloatAmbiguities, sure: Integers) -> Integers:
    """A row that is alone in its family takes part in no difference, and need not be held."""
    family = floats.design.family
    members = np.bincount(np.concatenate([family[floats.rows[sure]], family[floats.held]]))
    return sure[members[family[floats.rows[sure]]] > 1]
