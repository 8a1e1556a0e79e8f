"""The joint posterior of integers and biases, and the integers that it makes sure.

For float ambiguities a of covariance Q, with design B in the biases θ,

    p(θ, N | data) ∝ p(θ | earlier data) · density(a - Bθ - N; Q)

Each particle has a child for each of its nearest integer vectors N. Summed over N that is the
posterior of the biases, and summed over particles that of the integers.
"""

import math
from random import Random
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.ambiguities import HELD, FloatAmbiguities
from phasecal.biascal.filter.children import Floats, children_of
from phasecal.biascal.filter.posterior import Posterior
from phasecal.compiled import kernel
from phasecal.estimation.acceptance import MAX_FAILURE_RATE, MODEL_FAULT_PROBABILITY, ratio
from phasecal.estimation.lattice_sum import is_plausible

_MOST_AMBIGUITIES = 56  # a larger search explodes where anything is wrong; the rest are fixed next
_MOST_TRIES, _SHRINKING, _FEW, _LEAST_DECIDED = 6, 0.7, 16, 0.5
_DECIDED_PROBABILITY = 0.98
_OUTLIER_LIMIT = 3.5  # sigmas; a false alarm only delays one ambiguity
_OUTLIER_PROBABILITY = 0.02
_HARMLESS_FAULT_PROBABILITY = 1e-4
_SURE_LOG_WEIGHT = math.log(0.9)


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


class Resolution(NamedTuple):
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


def resolve(
    floats: FloatAmbiguities,
    prior: Posterior,
    is_harmless: bool,
    max_failure_rate: float,
    random: Random,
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
        tried.append(found._replace(outliers=floats.rows[outliers]))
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
    return best._replace(fix=None, fits=fits, outliers=floats.rows[outliers])


def _thirds(satellite: Integers, random: Random) -> list[Integers]:
    """Return three choices of rows, each without another third of the satellites."""
    satellites, index = np.unique(satellite, return_inverse=True)
    third = np.array(random.sample(range(len(satellites)), len(satellites)))[index] % 3
    return [np.flatnonzero(third != left_out) for left_out in range(3)]


def weigh(
    floats: FloatAmbiguities,
    prior: Posterior,
    fault_probability: float,
    max_failure_rate: float = MAX_FAILURE_RATE,
) -> Resolution:
    """Apply Bayes's rule. With `fault_probability` the floats have nothing to do with integers."""
    arrays = Floats(
        floats.cycles, floats.covariance, floats.bias_design, floats.groups(), floats.freedom
    )
    turns = floats.design.of_held(floats.held).free, prior.heaviest().mean
    rest, clouds = np.empty(len(prior.cloud)), range(len(prior.covariances))
    broods = [children_of(arrays, prior, cloud, turns, rest) for cloud in clouds]
    *of_children, covariances, pivots, counts, _, beyond = zip(*broods, strict=True)
    parent, log_weights, distances, integers, means = map(np.concatenate, of_children)
    cloud, sizes = prior.cloud[parent], np.array(counts)
    log_rest = np.log(rest + np.where(sizes, fault_probability, 1e-12)[prior.cloud])
    children = prior.with_particles(means, log_weights, cloud, np.array(covariances))
    posterior, no_rows = children.joined(prior.scaled(log_rest)), floats.rows[:0]
    if not len(parent):
        none = np.zeros(len(floats.rows))
        return Resolution(
            floats, posterior, None, 0.0, not any(beyond), none, none > 0, None, no_rows
        )

    child = int(log_weights.argmax())
    best, distance, own = broods[cloud[child]], distances.item(child), parent.item(child)
    pull = best.weight @ (floats.given(prior.means[own]) - integers[child])
    statistics = pull * pull / np.maximum(best.weight.diagonal(), 1e-9)
    statistics /= min(max((distance - max(statistics.tolist())) / max(best.size - 1, 1), 1.0), 4.0)
    siblings = distances[parent == own]
    second = siblings.item(1) if len(siblings) > 1 else best.beyond

    weights = np.exp(log_weights - posterior.log_total)
    squares = best.size + float(weights @ (distances - sizes[cloud]))
    decided, is_sure, failure_rate = _votes(
        integers, weights, cloud, np.array(pivots), child, max_failure_rate
    )
    fits, fix = is_plausible(distance, best.size), None
    if fits and failure_rate <= max_failure_rate and len(sure := _with_company(floats, is_sure)):
        was_sure = prior.log_weights[own] - prior.log_total > _SURE_LOG_WEIGHT
        fix = Fix(floats.rows[sure], integers[child][sure], failure_rate, not was_sure)
    misfit = Misfit(squares, best.size, weights.item(child))
    return Resolution(
        floats, posterior, fix, ratio(distance, second), fits, statistics, decided, misfit, no_rows
    )


@kernel
def _votes(
    integers: Matrix,
    weights: Vector,
    cloud: Integers,
    pivots: Integers,
    best: int,
    max_failure_rate: float,
) -> tuple[Mask, Mask, float]:
    """Return the floats that the children decide, those that are sure, and their failure rate."""
    children, count = integers.shape
    against, explained, differs = np.zeros(count), 0.0, np.zeros((children, count), np.bool_)
    for k in range(children):
        explained += weights[k]
        for row in range(count):
            pivot = pivots[cloud[k], row]
            offset = 0.0 if pivot == HELD else integers[k, pivot] - integers[best, pivot]
            differs[k, row] = integers[k, row] - integers[best, row] != offset
            against[row] += weights[k] * differs[k, row]
    decided, is_sure, margin = np.zeros(count, np.bool_), np.zeros(count, np.bool_), 0.0
    for row in range(count):
        decided[row] = against[row] < (1 - _DECIDED_PROBABILITY) * explained
        is_sure[row] = against[row] < max_failure_rate / 2
        margin += (decided[row] - _LEAST_DECIDED) * (pivots[cloud[best], row] != row)
    for row in range(count):
        decided[row] &= margin >= 0
    failure_rate = 1.0
    for k in range(children):
        agrees = True
        for row in range(count):
            agrees &= not (differs[k, row] and is_sure[row])
        failure_rate -= weights[k] * agrees
    return decided, is_sure, failure_rate


def _with_company(floats: FloatAmbiguities, is_sure: Mask) -> Integers:
    """A row that is alone in its family takes part in no difference, and need not be held."""
    (sure,), family = is_sure.nonzero(), floats.design.family
    own = family[floats.rows[sure]]
    return sure[np.bincount(np.concatenate([own, family[floats.held]]))[own] > 1]
