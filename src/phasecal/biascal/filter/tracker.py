"""The life of one bias: search, convergence, refinement, doubt and restart."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.bands import share_frequency
from phasecal.biascal.filter import particles
from phasecal.biascal.filter.ambiguities import FloatAmbiguities
from phasecal.biascal.filter.priors import HINT_DOUBT, Belief
from phasecal.biascal.records.calibration import Bias, BiasEvent, BiasState, EventKind
from phasecal.estimation.information import news
from phasecal.gnss.signals import band_id
from phasecal.gnss.time import SECOND_NS

MAX_RATE_M = 0.10


class Measurement(NamedTuple):
    value: float
    variance: float


@dataclass(frozen=True, slots=True)
class Scale:
    """The sizes that matter for one kind of bias, in its own unit."""

    half_width: float
    max_sigma: float  # a fix must measure it this well to confirm it
    narrow: float  # the cloud has converged once it is this narrow
    systematic: float  # error that no averaging removes
    least_step: float  # smaller changes are followed, not reported


_RATE = Scale(MAX_RATE_M, 0.001, 0.002, 0.00015, 0.002)
_SAME_FREQUENCY = Scale(0.5, 0.02, 0.06, 0.005, 0.06)
_CROSS_FREQUENCY = replace(_SAME_FREQUENCY, systematic=0.015, least_step=0.1)

_REASONS: dict[BiasState, str] = {
    "converged": "",
    "searching": "no fix has measured it yet; observe longer, or use more satellites",
    "ambiguous": "several values fit; more satellites, a second band or more time will decide",
    "unobservable": "too few satellites with phase on it; open the sky or lower the mask",
    "unverified": "no fix has confirmed the earlier value yet; observe longer",
}
_IMPRECISE = (
    "fixes measure it too roughly; observe longer, use more satellites or a shorter baseline"
)


class BiasTracker:
    """One IFB rate or F-ISB."""

    def __init__(
        self,
        identity: Bias,
        particle_count: int,
        random: np.random.Generator,
        events: list[BiasEvent],
    ) -> None:
        self.identity, self._random, self._events = identity, random, events
        self.band = band_id(identity.band)
        self.is_rate = identity.reference is None
        self.reference = band_id(identity.reference or identity.band)
        self.same_frequency = share_frequency(self.band, self.reference)
        isb_scale = _SAME_FREQUENCY if self.same_frequency else _CROSS_FREQUENCY
        self.scale = _RATE if self.is_rate else isb_scale
        self.cloud = particles.Cloud(
            self.scale.half_width, not self.is_rate, particle_count, random
        )
        self.state: BiasState = "unobservable"
        self.belief: Belief | None = None  # a value that awaits confirmation
        self.in_use = False
        self._heard: Measurement | None = None  # the mean of those that await convergence
        self._heard_ns = 0
        self._was_converged = False
        self._epochs_searched = 0
        self._epochs_to_converge: int | None = None

    @property
    def settled(self) -> bool:
        return self.state == "converged"

    @property
    def value(self) -> float:
        return self.belief.value if self.belief else self.cloud.mean

    @property
    def sigma(self) -> float:
        sigma = self.belief.sigma if self.belief else self.cloud.sigma
        return math.hypot(sigma, self.scale.systematic)

    def design(self, ambiguities: FloatAmbiguities) -> Vector:
        """Return the cycles that one unit of this bias adds to each row."""
        on_band = ambiguities.band == self.band
        return np.where(on_band, ambiguities.rate_design if self.is_rate else 1.0, 0.0)

    def is_observable(self, ambiguities: FloatAmbiguities) -> bool:
        rows = ambiguities.fixable & (ambiguities.band == self.band)
        if self.is_rate:
            return len(set(ambiguities.rate_design[rows].tolist())) > 1
        return bool(rows.any() and (ambiguities.band[ambiguities.fixable] == self.reference).any())

    def believe(self, belief: Belief | None) -> None:
        """Start from a prior, unless the data have already spoken."""
        if belief is None or self._was_converged or belief == self.belief:
            return
        if self.is_rate and abs(belief.value) > 1.05 * MAX_RATE_M:
            return
        self.belief = belief
        if belief.doubt < HINT_DOUBT:
            self.state = "unverified"
        self.cloud.scatter((belief.value, self.sigma))

    def count_epoch(self) -> None:
        self._epochs_searched += 1
        if self.state == "unobservable":
            self.state = "searching"

    def question(self, doubt: float) -> None:
        """Ask for the value to be confirmed again. Grave doubt stops its use at once."""
        self._heard = None
        if self.belief is not None:
            self.belief = replace(self.belief, doubt=max(doubt, self.belief.doubt))
        elif self.state == "converged":
            self.belief = Belief(self.cloud.mean, self.cloud.sigma, doubt)
        else:
            return
        self.state, self.in_use = "unverified", self.in_use and doubt < HINT_DOUBT

    def differs(self, measurement: Measurement) -> bool:
        """Tell whether a measurement contradicts the value held."""
        limit = 4.5 * math.sqrt(measurement.variance + self.sigma**2)
        return abs(self.cloud.offset(measurement.value, self.value)) > max(
            limit, self.scale.least_step
        )

    def hear(self, measurement: Measurement, time_ns: int, error_memory_s: float) -> None:
        """Take a measurement from a fix that assumed nothing about this bias."""
        if self.belief is not None and self.differs(measurement):
            self._log(time_ns, "stepped" if self._was_converged else "overruled")
            self.belief, self.in_use, self.state = None, False, "searching"
            if self._was_converged:
                self._epochs_searched = 1
            self.cloud.scatter()
        share = news(abs(time_ns - self._heard_ns) / SECOND_NS, error_memory_s)
        self._heard, self._heard_ns = self._averaged(measurement, share), time_ns
        reach = 3 * math.sqrt(measurement.variance) + self.scale.narrow
        if self.cloud.share_near(measurement.value, reach) < 0.02:
            self.cloud.scatter()  # it had shrunk onto a rival

    def hear_nothing(self, contested: bool) -> None:
        if self.state in ("searching", "ambiguous"):
            self.state = "ambiguous" if contested else "searching"

    def try_to_converge(self, time_ns: int) -> None:
        """Converge if the measurements are precise, and the cloud has settled on them."""
        heard = self._heard
        if heard is None or heard.variance > self.scale.max_sigma**2:
            return
        if self._was_converged and self.belief is not None:
            self.cloud.gather(self.belief.value, self.belief.sigma)
        elif self.cloud.share_near(heard.value, 2 * self.scale.narrow) >= 0.9:
            # Successive epochs share their errors, so the cloud is narrower than is true.
            self.cloud.gather(heard.value, math.sqrt(heard.variance))
            self._epochs_to_converge, self.belief = self._epochs_searched, None
            self._log(time_ns, "converged")
        else:
            return
        self.belief, self.state, self.in_use, self._was_converged = None, "converged", True, True
        self._heard = None

    def _averaged(self, latest: Measurement, share: float) -> Measurement:
        """Average with the earlier measurements, of which this one repeats all but a share."""
        earlier = self._heard
        if earlier is None:
            return latest
        offset = self.cloud.offset(latest.value, earlier.value)
        variance = 1 / (1 / earlier.variance + share / latest.variance)
        if latest.variance <= variance or offset**2 > 16 * (earlier.variance + latest.variance):
            return latest
        return Measurement(earlier.value + offset * variance * share / latest.variance, variance)

    def refine(self, measurement: Measurement, share: float) -> None:
        """Narrow the converged cloud with the share of a measurement that is news."""
        cloud, weight = self.cloud, share / measurement.variance
        particles.update(
            [cloud],
            lambda values: -0.5 * weight * cloud.offsets(values[:, 0], measurement.value) ** 2,
            self._random,
        )

    def snapshot(self) -> Bias:
        value, sigma, reason = self.cloud.mean, self.cloud.sigma, _REASONS[self.state]
        if self.state in ("converged", "unverified"):
            value, sigma = self.value, self.sigma
        elif self._heard is not None and self._heard.variance > sigma**2:
            value, sigma, reason = self._heard.value, math.sqrt(self._heard.variance), _IMPRECISE
        else:  # a cloud that no fix backs is narrower than it has earned
            sigma = max(sigma, self.scale.narrow)
        return replace(
            self.identity,
            value=self.cloud.offset(value, 0.0),
            sigma=sigma,
            state=self.state,
            epochs_to_converge=self._epochs_to_converge if self.state == "converged" else None,
            reason=reason,
        )

    def retire(self, time_ns: int) -> None:
        if self.state == "converged":
            self._log(time_ns, "reset")

    def _log(self, time_ns: int, what: EventKind) -> None:
        kind, label = self.identity.kind, self.identity.label
        value = self.cloud.offset(self.value, 0.0)
        self._events.append(
            BiasEvent(time_ns=time_ns, what=what, kind=kind, label=label, value=value)
        )
