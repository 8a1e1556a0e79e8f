"""One Bayesian filter over all phase biases of a receiver pair.

Evidence counts once. That of held rows arrives as a normal likelihood. That of float arcs is
applied afresh in each epoch, and enters the particles only when those arcs have ended and the
epochs no longer share their errors.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from random import Random
from typing import NamedTuple, Protocol

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector, any_of
from phasecal.biascal.filter import marginals
from phasecal.biascal.filter.ambiguities import FloatAmbiguities
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES, Posterior
from phasecal.biascal.filter.priors import HINT_PROBABILITY, Peak, Priors, with_peaks
from phasecal.biascal.filter.reduction import reduced, without_harmless
from phasecal.biascal.filter.resolution import Fix, Resolution, resolve, weigh
from phasecal.biascal.filter.states import BiasLife
from phasecal.biascal.filter.steps import Continuity, StepChances
from phasecal.biascal.filter.terms import BiasDesign, BiasTerm, columns_of, terms_of
from phasecal.biascal.records.calibration import Bias, BiasEvent
from phasecal.estimation.acceptance import MAX_FAILURE_RATE, MODEL_FAULT_PROBABILITY
from phasecal.estimation.lattice_sum import FREEDOM
from phasecal.gnss.time import SECOND_NS

_LASTING_FAILURE_RATE = 1e-4
_SETTLED_LOG_WEIGHT = math.log(0.95)
_STUDENT = math.sqrt(FREEDOM / (FREEDOM - 2))  # the sigma of Student's law, over its scale
_RETRY_NS = 15 * SECOND_NS
_MAX_EVENTS = 1000


class Noise(Protocol):
    @property
    def phase_level(self) -> float:
        """Return the factor on the phases' variances, as it has been learnt so far."""

    def memory_s(self) -> float:
        """Return how long the errors of a bias's measurement stay alike."""


class Cut(NamedTuple):
    """Biases that start afresh, and what was known of all."""

    biases: Mask
    means: Vector
    covariance: Matrix


class _Waiting(NamedTuple):
    """Evidence whose arcs have yet to end."""

    floats: FloatAmbiguities
    time_ns: int
    phase_level: float


class Calibrator:
    def __init__(
        self, particles: int, cross_frequency: bool, inter_system: bool, seed: int
    ) -> None:
        self._particles, self._inter_system = particles, inter_system
        self._cross_frequency, self._random = cross_frequency, Random(int(seed))
        self._priors, self._applied = Priors(), set[tuple[BiasLife, Peak]]()
        self.lives: list[BiasLife] = []
        self.events: list[BiasEvent] = []
        self._past = self._present = Posterior.of_nothing()  # without, and with, the float arcs
        self._waiting: _Waiting | None = None
        self._unsettled: Resolution | None = None  # this epoch's floats, if they say anything new
        self._time_ns = self._settled_ns = 0  # now, and when floats last said nothing new
        self._held_ns: Integers = np.zeros(0, np.int64)  # when held rows last measured each bias
        self._tied: Mask = np.zeros(0, np.bool_)  # whether the filter's history depends on it
        self.track({})

    def track(self, signals: Mapping[int, tuple[int, int]]) -> Integers:
        """Follow the biases of these signals; return each one's earlier index, or -1."""
        known = {life.term: k for k, life in enumerate(self.lives)}
        terms = self.terms = terms_of(signals)
        self.columns = columns_of(terms)
        earlier = np.array([known.pop(term, -1) for term in terms], np.int64)
        for life in (self.lives[k] for k in known.values() if self.lives[k].state == "converged"):
            life.log(self._time_ns, "reset")
        self.lives = [
            self.lives[k] if k >= 0 else BiasLife(term, self.events)
            for k, term in zip(earlier.tolist(), terms, strict=True)
        ]
        circular = np.array([term.kind != "ifb_rate" for term in terms], np.bool_)
        tolerance = np.array([term.scale(True).tolerance for term in terms])
        self._past = self._past.rearranged(earlier, circular, tolerance)
        self._centre, self._steps = self._past.heaviest().mean, StepChances(~circular)
        self._held_ns = np.append(self._held_ns, 0)[earlier]
        self._tied = np.append(self._tied, False)[earlier]
        self._waiting, self._settled_ns = None, 0
        self.set_priors(self._priors)
        return earlier

    def set_priors(self, priors: Priors) -> None:
        """Take prior values, also late in a run, of the biases that have never converged."""
        self._priors = priors
        self._cross_frequency |= priors.spans_frequencies
        self._reported = [
            life.term.kind != "geostationary"
            and (self._cross_frequency or not life.term.crosses_frequencies)
            for life in self.lives
        ]
        self.reported_terms = [
            term for term, r in zip(self.terms, self._reported, strict=True) if r
        ]
        self._reported_places = np.flatnonzero(self._reported)
        # Within systems, an F-ISB is forgotten as soon as no held rows measure it.
        used = [self._inter_system or term.kind != "fractional_isb" for term in self.terms]
        self._unused = ~np.array(used, np.bool_)
        self._joining_bands = np.flatnonzero(self._past.circular & ~self._unused).tolist()
        self._scales = [
            life.term.scale(r) for life, r in zip(self.lives, self._reported, strict=True)
        ]
        self._drift_per_s = np.diag([scale.drift_per_sqrt_h**2 / 3600 for scale in self._scales])
        by_origin: dict[str, dict[int, Peak]] = defaultdict(dict)
        for k, life in enumerate(self.lives):
            usable = self._reported[k] and used[k]
            for peak in priors.peaks(life.term.as_bias()) if usable else ():
                if life.has_converged or (life, peak) in self._applied:
                    continue
                self._applied.add((life, peak))
                by_origin[peak.origin][k] = peak
                if peak.origin.startswith("calibration") and peak.probability > HINT_PROBABILITY:
                    life.expect(peak.value)
        for peaks in by_origin.values():
            self._past = reduced(with_peaks(self._past, peaks), self._particles)
        self._present = self._past

    def predict(
        self, design: BiasDesign, rows: Continuity, time_ns: int, noise: Noise
    ) -> Cut | None:
        """Let time pass and arcs end."""
        interval_s = abs(time_ns - self._time_ns) / SECOND_NS if self._time_ns else 0.0
        self._time_ns, self._unsettled, self._noise = time_ns, None, noise
        self._enter_ended_arcs(rows)
        # A history that depends on a bias would go on measuring the value from before a step.
        forgotten = self._steps.advance(design, rows, interval_s)
        past = self._past = self._past.drifted(self._drift_per_s * interval_s)
        _, entered, free, _ = design.of_held(rows.held)
        if has_free := any_of(free):
            is_even = past.heaviest().covariance.diagonal() > EVEN_SIGMA_CYCLES**2
            forgotten |= free & (self._unused | is_even)
            self._steps.probability[free & self._unused] = 0.0
        cut = self._cut(forgotten)
        if due := self._steps.take_due():
            stepped = past.heaviest_alone().redrawn(due[0])
            past = reduced(past.mixed(stepped, due[1]), self._particles)
        if has_free:
            past = past.evened(free, free & self._unused).wrapped(free & ~self._tied, self._centre)
        self._past, self._tied = past, self._tied | entered
        return cut

    def estimate(self, evidence: Matrix) -> tuple[Vector, Matrix]:
        """Return the biases' mean and covariance, given also this epoch's held rows."""
        self._with_held_rows = self._past.updated(evidence)
        return self._with_held_rows.moments()

    def cut_for(self, found: Resolution) -> Cut | None:
        """Return the biases that a fix shows to have stepped while the filter depends on them."""
        before, after = self._past.heaviest(), found.posterior.heaviest()
        reach = self._past.tolerance + 3 * np.sqrt(before.covariance.diagonal())
        return self._cut(np.abs(after.mean - before.mean) > reach)

    def _cut(self, biases: Mask) -> Cut | None:
        if not any_of(biases := biases & self._tied):
            return None
        self._tied &= ~biases
        return Cut(biases, *self._past.moments())

    @property
    def has_just_tried(self) -> bool:
        """Tell whether floats were weighed a moment ago, and said nothing new of the biases."""
        return abs(self._time_ns - self._settled_ns) < _RETRY_NS

    def resolve(self, floats: FloatAmbiguities, anchored: bool, untried: bool) -> Resolution:
        """Weigh the float arcs, given the held rows of the last `estimate`.

        Where those give the position, the floats are `anchored`, and one that is no integer does
        little harm. Otherwise a wrong fix lasts, and arcs that are tried in every epoch have many
        chances to give one. One that settles a bias lasts longer still.
        """
        prior = self._with_held_rows
        is_settled = _is_settled(prior, floats)
        is_harmless, is_passing = anchored and is_settled, (anchored or untried) and is_settled
        max_failure_rate = MAX_FAILURE_RATE if is_passing else _LASTING_FAILURE_RATE
        found = resolve(floats, prior, is_harmless, max_failure_rate, self._random)
        self._unsettled, self._settled_ns = (None, self._time_ns) if is_settled else (found, 0)
        self._centre = found.posterior.heaviest().mean
        return found

    def accept(self, fix: Fix, design: BiasDesign, held: Mask) -> bool:
        """Note that integers are now held. Return whether this epoch must count in full."""
        self._unsettled = self._waiting = None
        measured = design.measured_by(held)
        fresh = measured & (np.abs(self._time_ns - self._held_ns) >= self._independent_ns())
        unsure = np.array([life.state != "converged" for life in self.lives], np.bool_)
        self._steps.probability += (measured & unsure) * fix.failure_rate
        self._tied |= design.of_held(held).entered
        return fix.overturns or bool(fresh.any())

    def update(self, evidence: Matrix, design: BiasDesign, held: Mask, fixable: Mask) -> None:
        """End an epoch: take what its held rows add for good, and judge each bias."""
        past = without_harmless(self._past, self._with_held_rows)
        self._past = self._present = reduced(past.updated(evidence), self._particles)
        self._held_ns[design.measured_by(held)] = self._time_ns
        self._steps.was_observed = design.measured_by(fixable)
        if found := self._unsettled:
            self._present = found.posterior
            if not self._waiting or _arcs(self._waiting.floats) <= _arcs(found.floats):
                self._waiting = _Waiting(found.floats, self._time_ns, self._noise.phase_level)
        if self.reported_terms:
            self._judge()

    def _judge(self) -> None:
        places, observed = self._reported_places.tolist(), self._steps.was_observed.tolist()
        expected = np.array([self.lives[k].expected for k in places])
        modes = marginals.modes(self._present, self._reported_places, expected)
        for k, mode in zip(places, modes, strict=True):
            self.lives[k].judge(mode, observed[k], self._scales[k].tolerance, self._time_ns)
        del self.events[:-_MAX_EVENTS]

    @property
    def converged_count(self) -> int:
        return sum(life.state == "converged" for life in self.lives)

    def count_integers(self, design: BiasDesign, held: Mask) -> int:
        """Return how many differences of the held rows are known integers."""
        of_held = design.of_held(held)
        states = [self.lives[k].state for k in self._joining_bands if of_held.measured[k]]
        return of_held.differences + states.count("converged")

    def was_measured(self, term: BiasTerm) -> bool:
        """Tell whether an accepted fix has ever measured this bias."""
        return bool(self._held_ns[self.terms.index(term)])

    def biases(self) -> list[Bias]:
        places, biases = self._reported_places, []
        modes = marginals.modes(self._present, places, np.full(len(places), np.nan))
        for k, mode in zip(places.tolist(), modes, strict=True):
            life, (value, sigma, probability, _) = self.lives[k], mode
            if probability < 0.3:
                value, sigma = marginals.spread(self._present, k)
            elif life.state in ("searching", "ambiguous", "unobservable"):
                sigma = marginals.spread(self._present, k)[1]
            sigma = math.hypot(_STUDENT * sigma, self._scales[k].systematic)
            biases.append(life.as_bias(value, sigma))
        return biases

    def posteriors(self) -> dict[str, tuple[Vector, Vector]]:
        return {
            life.term.as_bias().label: marginals.density(self._present, k)
            for k, life in enumerate(self.lives)
            if self._reported[k]
        }

    def _independent_ns(self) -> float:
        """Return how far apart epochs must be to share few of their errors."""
        return 0.9 * self._noise.memory_s() * SECOND_NS

    def _enter_ended_arcs(self, rows: Continuity) -> None:
        if self._waiting is None:
            return
        floats, time_ns, phase_level = self._waiting
        telling = floats.arcs[floats.design.matrix[floats.rows].any(axis=1)]
        has_ended = set(telling.tolist()).isdisjoint(rows.arcs.tolist())
        if len(telling) and (
            not has_ended or abs(self._time_ns - time_ns) < self._independent_ns()
        ):
            return
        self._waiting = None
        if len(telling):
            # The noise may since have proved larger than it was taken for.
            growth = max(self._noise.phase_level / phase_level, 1.0)
            floats = floats._replace(covariance=growth * floats.covariance)
            posterior = weigh(floats, self._past, MODEL_FAULT_PROBABILITY).posterior
            self._past = reduced(posterior, self._particles)


def _arcs(floats: FloatAmbiguities) -> set[int]:
    return set(floats.arcs.tolist())


def _is_settled(prior: Posterior, floats: FloatAmbiguities) -> bool:
    """Tell whether these floats could only refine the biases that they hold."""
    _, covariance, log_weight = prior.heaviest()
    narrow = covariance.diagonal() < (prior.tolerance / 2) ** 2
    rows = floats.held.copy()
    rows[floats.rows] = True
    is_sure = log_weight - prior.log_total > _SETTLED_LOG_WEIGHT
    return bool(is_sure and narrow[floats.design.measured_by(rows)].all())
