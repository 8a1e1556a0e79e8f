"""The state of one bias, which is a label on its posterior, and the events of its life."""

import math
from dataclasses import replace

from phasecal.biascal.filter.marginals import Mode
from phasecal.biascal.filter.terms import BiasTerm
from phasecal.biascal.records.calibration import (
    Bias,
    BiasEvent,
    BiasState,
    EventKind,
    wrapped_cycles,
)

# Probabilities of the true value lying within the tolerance.
_CONVERGED, _STILL_CONVERGED, _AMBIGUOUS, _REFUTED = 0.999, 0.9, 0.5, 0.01
_SIGMAS = 4.0  # in the tolerance. The test is made in every epoch, and so has many chances to err

_REASONS: dict[BiasState, str] = {
    "converged": "",
    "searching": "too little evidence; observe longer, use more satellites or a shorter baseline",
    "ambiguous": "several values fit; more satellites, a second band or more time will decide",
    "unobservable": "too few satellites with phase on it",
    "unverified": "the data have not confirmed the earlier value yet; observe longer",
}


class BiasLife:
    def __init__(self, term: BiasTerm, events: list[BiasEvent]) -> None:
        self.term, self._identity, self._events = term, term.as_bias(), events
        self.state: BiasState = "unobservable"
        self.expected = math.nan  # a calibrated value or the last converged one, until refuted
        self.has_converged = False
        self._epochs_searched = 0
        self._epochs_to_converge: int | None = None

    def expect(self, value: float) -> None:
        self.expected, self.state = value, "unverified"

    def judge(self, mode: Mode, observed: bool, tolerance: float, time_ns: int) -> None:
        value, sigma, probability, of_expected = mode
        self._epochs_searched += observed
        as_expected = abs(self._wrapped(value - self.expected)) < tolerance
        if self.state == "converged" and as_expected:
            is_sure = probability >= _STILL_CONVERGED
        else:
            is_sure = probability >= _CONVERGED and _SIGMAS * sigma <= tolerance
        is_refuted = not as_expected and (of_expected < _REFUTED or is_sure)
        if is_refuted and not math.isnan(self.expected):
            self.log(time_ns, "stepped" if self.has_converged else "overruled")
            self._epochs_searched = 1 if self.has_converged else self._epochs_searched
            self.expected, self._epochs_to_converge = math.nan, None
        if is_sure and self._epochs_searched:
            self.state, self.expected, self.has_converged = "converged", value, True
            if self._epochs_to_converge is None:
                self._epochs_to_converge = self._epochs_searched
                self.log(time_ns, "converged")
        elif not math.isnan(self.expected):
            self.state = "unverified"
        elif self._epochs_searched:
            has_rivals = probability > _AMBIGUOUS and sigma < tolerance / 2
            self.state = "ambiguous" if has_rivals else "searching"

    def as_bias(self, value: float, sigma: float) -> Bias:
        return replace(
            self._identity,
            value=self._wrapped(value),
            sigma=sigma,
            state=self.state,
            epochs_to_converge=self._epochs_to_converge if self.state == "converged" else None,
            reason=_REASONS[self.state],
        )

    def log(self, time_ns: int, what: EventKind) -> None:
        kind, label, value = self._identity.kind, self._identity.label, self._wrapped(self.expected)
        self._events.append(
            BiasEvent(time_ns=time_ns, what=what, kind=kind, label=label, value=value)
        )

    def _wrapped(self, value: float) -> float:
        return value if self.term.kind == "ifb_rate" else wrapped_cycles(value)
