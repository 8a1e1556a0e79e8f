"""What is believed about a bias before the data speak."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station
from phasecal.gnss.signals import CARRIER_IN_CHANNELS, band_id, centre_wavelength_m

# The probability that a value is wrong, by where it comes from.
GIVEN_DOUBT = 0.02  # the user named the file; also a value held through a loss of lock
STORED_DOUBT = 0.1
HINT_DOUBT = 0.5  # declared by the receivers, measured on other signals, or seen to jump

_DECLARED_SIGMA_M = 0.0015
_UNSTATED_SIGMA = {"ifb_rate": 0.0005, "fractional_isb": 0.01}


@dataclass(frozen=True, slots=True)
class Belief:
    value: float
    sigma: float
    doubt: float


@dataclass(frozen=True, slots=True)
class Priors:
    """The sources of beliefs about one receiver pair, the most trusted first."""

    calibrations: Sequence[tuple[Calibration, float]] = ()  # each with its doubt
    declarations: tuple[Station, Station] | None = None  # rover, base

    @property
    def spans_frequencies(self) -> bool:
        """Tell whether an earlier run measured an F-ISB between different frequencies."""
        biases = (bias for calibration, _ in self.calibrations for bias in calibration.biases)
        return any(b.state == "converged" and b.approximate_isb_m is not None for b in biases)

    def belief(self, wanted: Bias) -> Belief | None:
        """Return the best belief about the bias of this kind, bands and signals."""
        beliefs = [
            belief
            for calibration, doubt in self.calibrations
            for belief in _calibrated(wanted, calibration, doubt)
        ]
        if wanted.kind == "ifb_rate" and self.declarations:
            beliefs += _declared(wanted, *self.declarations)
        return min(beliefs, key=lambda belief: belief.doubt, default=None)


def _calibrated(wanted: Bias, calibration: Calibration, doubt: float) -> list[Belief]:
    usable = [b for b in calibration.biases if b.state == "converged" and b.kind == wanted.kind]
    of_band = [bias for bias in usable if bias.band == wanted.band]
    beliefs = [
        _as_belief(bias, wanted, doubt) for bias in of_band if bias.reference == wanted.reference
    ]
    # Without GPS in the run, two biases against GPS still give the one between them.
    for bias in of_band:
        for other in usable:
            if other.band == wanted.reference and other.reference == bias.reference:
                first, second = _as_belief(bias, wanted, doubt), _as_belief(other, wanted, doubt)
                if bias.approximate_isb_m is None and other.approximate_isb_m is None:
                    sigma = (first.sigma**2 + second.sigma**2) ** 0.5
                    doubts = max(first.doubt, second.doubt)
                    beliefs.append(Belief(first.value - second.value, sigma, doubts))
    return beliefs


def _as_belief(bias: Bias, wanted: Bias, doubt: float) -> Belief:
    wavelength_m = centre_wavelength_m(band_id(bias.band))
    value = bias.value + (bias.approximate_isb_m or 0.0) / wavelength_m
    belief = Belief(value, bias.sigma if bias.sigma > 0 else _UNSTATED_SIGMA[bias.kind], doubt)
    same_signals = _agree(bias.rover_signals, wanted.rover_signals) and _agree(
        bias.base_signals, wanted.base_signals
    )
    return belief if same_signals else replace(belief, doubt=HINT_DOUBT)


def _agree(stored: Sequence[str], tracked: Sequence[str]) -> bool:
    return all(one == other for one in stored for other in tracked if one[:2] == other[:2])


def _declared(wanted: Bias, rover: Station, base: Station) -> list[Belief]:
    """A phase that leads its code by d shows a rate of d / 2848, and is declared as -d."""
    rover_m = _declared_m(rover, wanted.rover_signals[0])
    base_m = _declared_m(base, wanted.base_signals[0])
    if rover_m is None and base_m is None:
        return []
    rate_m = ((base_m or 0.0) - (rover_m or 0.0)) / CARRIER_IN_CHANNELS
    return [Belief(rate_m, _DECLARED_SIGMA_M, HINT_DOUBT)]


def _declared_m(station: Station, signal: str) -> float | None:
    declared = station.glonass_biases_m
    of_band = (value for name, value in declared.items() if name[:2] == signal[:2])
    return declared.get(signal, next(of_band, None))
