"""All phase biases of one receiver pair, calibrated and watched while the engine positions."""

from collections.abc import Collection, Mapping

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.bands import IS_FDMA, reference_band, share_frequency
from phasecal.biascal.filter.ambiguities import FloatAmbiguities, RowFix, RowFixer
from phasecal.biascal.filter.bias_model import BiasModel, hold
from phasecal.biascal.filter.evidence import trustworthy
from phasecal.biascal.filter.likelihoods import Likelihood
from phasecal.biascal.filter.priors import HINT_DOUBT, Priors
from phasecal.biascal.filter.search import BiasSearch
from phasecal.biascal.filter.tracker import BiasTracker, Measurement
from phasecal.biascal.records.calibration import Bias, BiasEvent
from phasecal.estimation.cadence import Cadence
from phasecal.estimation.information import news
from phasecal.gnss.signals import band_name, signal_name
from phasecal.gnss.time import SECOND_NS

_EAGER_SEARCHES = 30  # after these, a search that goes nowhere waits for the sky to change
_SEARCH_PERIOD_NS = 5 * SECOND_NS
_REFINE_PERIOD_S = 10.0
_MAX_EVENTS = 1000


class Calibrator:
    def __init__(
        self,
        *,
        likelihood: Likelihood = "distance",
        particle_count: int = 200,
        cross_frequency: bool = False,
        seed: int = 0,
    ) -> None:
        self._particle_count, self._cross_frequency = particle_count, cross_frequency
        self._random = np.random.default_rng(seed)
        self._search = BiasSearch(RowFixer(), likelihood, self._random)
        self._priors = Priors()
        self.trackers: list[BiasTracker] = []
        self.events: list[BiasEvent] = []
        self._searches = 0
        self._searched_ns, self._refining = 0, Cadence(_REFINE_PERIOD_S)

    @property
    def is_searching(self) -> bool:
        return not all(tracker.settled for tracker in self.trackers)

    def track(self, signals: Mapping[int, tuple[int, int]], time_ns: int) -> None:
        """Follow the biases of these rover and base signals, by band; drop all others."""
        before = {tracker.identity: tracker for tracker in self.trackers}
        self.trackers = [
            before.pop(identity)
            if identity in before
            else BiasTracker(identity, self._particle_count, self._random, self.events)
            for identity in _identities(signals, self._cross_frequency)
        ]
        for tracker in before.values():
            tracker.retire(time_ns)
        self.believe(self._priors)

    def believe(self, priors: Priors) -> None:
        self._priors, self._searches = priors, 0
        self._cross_frequency |= priors.spans_frequencies
        for tracker in self.trackers:
            tracker.believe(priors.belief(tracker.identity))

    def question(self, bands: Collection[int], doubt: float) -> None:
        """Have every bias that involves these bands confirmed again."""
        for tracker in self.trackers:
            if tracker.band in bands or tracker.reference in bands:
                tracker.question(doubt)
                self._searches = 0

    def observe(self, ambiguities: FloatAmbiguities, time_ns: int) -> None:
        """Search for the biases that are not settled, and decide which may be used."""
        pending = [t for t in self.trackers if not t.settled and t.is_observable(ambiguities)]
        if not pending:
            return
        for tracker in pending:
            tracker.count_epoch()
        waited_ns = abs(time_ns - self._searched_ns)
        if self._searches >= _EAGER_SEARCHES and waited_ns < _SEARCH_PERIOD_NS:
            return
        self._searches, self._searched_ns = self._searches + 1, time_ns
        settled = [tracker for tracker in self.trackers if tracker.settled]
        self._search.run(ambiguities, settled, pending, time_ns)
        doubts = {t: t.belief.doubt for t in pending if t.belief and t.belief.doubt < HINT_DOUBT}
        if doubts:
            settled = [tracker for tracker in self.trackers if tracker.settled]
            trusted = trustworthy(self._search.fixer, ambiguities, settled, doubts)
            for tracker in doubts:
                tracker.in_use = tracker in trusted
        del self.events[:-_MAX_EVENTS]

    def model(self, ambiguities: FloatAmbiguities, inter_system: bool) -> BiasModel:
        """Return the ambiguities with all usable biases removed."""
        usable = [t for t in self.trackers if t.in_use and (t.is_rate or inter_system)]
        return hold(ambiguities, usable)

    def watch(self, model: BiasModel, fix: RowFix, time_ns: int) -> list[BiasTracker]:
        """Refine the biases that a fix used; return those it contradicts, now out of use."""
        if fix.blamed_pattern is not None:
            contradicted = [model.held[fix.blamed_pattern]]
        elif fix.accepted and model.held and self._refining.is_due(time_ns):
            contradicted = self._refine(model, fix, time_ns)
        else:
            return []
        for tracker in contradicted:
            tracker.question(HINT_DOUBT)
            self._searches = 0
        return contradicted

    def _refine(self, model: BiasModel, fix: RowFix, time_ns: int) -> list[BiasTracker]:
        share = news(self._refining.tick(time_ns) or 0.0, model.ambiguities.error_memory_s())
        images = fix.whitening @ model.design
        pulls, strengths = fix.integers.misfit @ images, (images * images).sum(axis=0)
        contradicted = []
        for k, tracker in enumerate(model.held):
            if strengths[k] < tracker.scale.half_width**-2:
                continue
            measured = tracker.value + float(pulls[k] / strengths[k])
            variance = max(float(1 / strengths[k]) - tracker.sigma**2, 0.0) * fix.variance_factor
            variance = max(variance, _one_epoch_variance(model, fix, model.design[:, k]))
            if tracker.differs(Measurement(measured, variance)):
                contradicted.append(tracker)
            elif tracker.settled and share > 0:
                tracker.refine(Measurement(measured, variance), share)
        return contradicted


def _one_epoch_variance(model: BiasModel, fix: RowFix, column: Vector) -> float:
    """Return a bias's variance from this epoch's phases alone, were the position known."""
    rows = fix.rows & (model.cluster == model.cluster[fix.rows][np.argmax(column[fix.rows] ** 2)])
    weights, column = 1 / model.ambiguities.epoch_variance[rows], column[rows]
    centred = column - weights @ column / weights.sum()
    return 1 / max(float(weights @ centred**2), 1e-9)


def _identities(signals: Mapping[int, tuple[int, int]], cross_frequency: bool) -> list[Bias]:
    """Return the biases of these signals, as yet without values. IFB rates come first."""
    wanted = [(band,) for band in sorted(signals) if IS_FDMA[band]] + [
        (band, reference)
        for band in sorted(signals)
        if (reference := reference_band(band, signals)) != band
        and (cross_frequency or share_frequency(band, reference))
    ]
    return [
        Bias(
            kind="fractional_isb" if bands[1:] else "ifb_rate",
            band=band_name(bands[0]),
            reference=band_name(bands[-1]) if bands[1:] else None,
            value=0.0,
            sigma=0.0,
            state="unobservable",
            rover_signals=tuple(signal_name(signals[band][0]) for band in bands),
            base_signals=tuple(signal_name(signals[band][1]) for band in bands),
        )
        for bands in wanted
    ]
