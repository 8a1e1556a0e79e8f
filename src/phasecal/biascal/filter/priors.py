"""What is believed about the biases before the data speak."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasecal.biascal.filter.posterior import MAX_RATE_M, Posterior
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station
from phasecal.gnss.signals import CARRIER_IN_CHANNELS, band_id, centre_wavelength_m

# The probability that values are right, by where they come from.
GIVEN_PROBABILITY, STORED_PROBABILITY = 0.98, 0.9
SAME_MODEL_PROBABILITY = 0.7
HINT_PROBABILITY = 0.5  # declared by the receivers, or measured on other signals or receivers
_ONE_SIDED_PROBABILITY = 0.3  # where only one receiver declares, and the other may be its twin

_DECLARED_SIGMA_M = 0.0015  # declarations predict the rates of data/baselines within 1 mm/channel
_UNSTATED_SIGMA = {"ifb_rate": 0.0005, "fractional_isb": 0.01}
_SAME_MODEL_SIGMA = {"ifb_rate": 0.001, "fractional_isb": 0.02}


class Peak(NamedTuple):
    """A value of one bias. The peaks of one origin are right or wrong together."""

    origin: str
    probability: float
    value: float
    sigma: float


@dataclass(frozen=True, slots=True)
class Priors:
    """The sources of prior values for one receiver pair."""

    calibrations: Sequence[tuple[Calibration, float]] = ()  # each with its probability
    stations: tuple[Station, Station] | None = None  # rover and base, as they declare themselves

    @property
    def spans_frequencies(self) -> bool:
        """Tell whether an earlier run measured an F-ISB between different frequencies."""
        biases = (bias for calibration, _ in self.calibrations for bias in calibration.biases)
        return any(b.state == "converged" and b.approximate_isb_m is not None for b in biases)

    def peaks(self, wanted: Bias) -> list[Peak]:
        """Return the best calibrated value of this bias or, failing that, the receivers' hints."""
        calibrated = [
            peak
            for calibration, probability in self.calibrations
            for peak in _calibrated(wanted, calibration, probability)
        ]
        peaks = sorted(calibrated, key=lambda peak: -peak.probability)[:1]
        if self.stations and not any(peak.probability > HINT_PROBABILITY for peak in peaks):
            peaks += _of_receivers(wanted, *self.stations)
        return [p for p in peaks if wanted.kind != "ifb_rate" or abs(p.value) < 1.05 * MAX_RATE_M]


def with_peaks(posterior: Posterior, peaks: dict[int, Peak]) -> Posterior:
    """Return the posterior, had its flat prior held these peaks of one origin, by bias."""
    size = len(posterior.circular)
    information, values = np.zeros((size + 1, size + 1)), np.zeros(size)
    for index, peak in peaks.items():
        values[index], information[index, index] = peak.value, peak.sigma**-2
        information[index, size] = peak.value * peak.sigma**-2
    chosen = information.diagonal()[:size] > 0
    probability = min(peak.probability for peak in peaks.values())
    flat = posterior.heaviest_alone().redrawn(np.ones(size, np.bool_))
    log_normaliser = flat.updated(information).log_total - flat.log_total
    # The peak recurs every cycle, and the particles must keep the turn that they are on.
    centre = posterior.heaviest().mean
    turns = np.rint(centre - values) * (chosen & posterior.circular)
    shift = information[:size, :size] @ turns
    log_normaliser += float(turns @ (information[:size, size] + 0.5 * shift))
    information[:size, size] += shift
    peaked = posterior.updated(information).scaled(math.log(probability) - log_normaliser)
    return peaked.joined(posterior.scaled(math.log1p(-probability)))


def _calibrated(wanted: Bias, calibration: Calibration, probability: float) -> Iterator[Peak]:
    usable = [b for b in calibration.biases if b.state == "converged" and b.kind == wanted.kind]
    for bias in (bias for bias in usable if bias.band == wanted.band):
        peak = _as_peak(bias, wanted, probability)
        if bias.reference == wanted.reference:
            yield peak
        # Without GPS in the run, two biases against GPS still give the one between them.
        for other in usable:
            same_frequency = bias.approximate_isb_m is None and other.approximate_isb_m is None
            if same_frequency and (other.band, other.reference) == (
                wanted.reference,
                bias.reference,
            ):
                second = _as_peak(other, wanted, probability)
                weaker = min(peak, second, key=lambda each: each.probability)
                sigma = math.hypot(peak.sigma, second.sigma)
                yield weaker._replace(value=peak.value - second.value, sigma=sigma)


def _as_peak(bias: Bias, wanted: Bias, probability: float) -> Peak:
    value = bias.value + (bias.approximate_isb_m or 0.0) / centre_wavelength_m(band_id(bias.band))
    value -= round(value) * (bias.kind == "fractional_isb")
    sigma = bias.sigma if bias.sigma > 0 else _UNSTATED_SIGMA[bias.kind]
    if _agree(bias.rover_signals, wanted.rover_signals) and _agree(
        bias.base_signals, wanted.base_signals
    ):
        return Peak(f"calibration of probability {probability}", probability, value, sigma)
    return Peak("other signals", HINT_PROBABILITY, value, sigma)


def _agree(stored: Sequence[str], tracked: Sequence[str]) -> bool:
    return all(one == other for one in stored for other in tracked if one[:2] == other[:2])


def _of_receivers(wanted: Bias, rover: Station, base: Station) -> list[Peak]:
    models = [" ".join(station.receiver.upper().split()) for station in (rover, base)]
    alike = Peak("same model", SAME_MODEL_PROBABILITY, 0.0, _SAME_MODEL_SIGMA[wanted.kind])
    if models[0] == models[1] not in ("", "UNKNOWN"):
        return [alike] if wanted.rover_signals == wanted.base_signals else []
    if wanted.kind != "ifb_rate":
        return []
    # A phase that leads its code by d shows a rate of d / 2848, and is declared as -d.
    declared_m = (
        _declared_m(rover, wanted.rover_signals[0]),
        _declared_m(base, wanted.base_signals[0]),
    )
    rate_m = ((declared_m[1] or 0.0) - (declared_m[0] or 0.0)) / CARRIER_IN_CHANNELS
    declared = Peak("declarations", HINT_PROBABILITY, rate_m, _DECLARED_SIGMA_M)
    if declared_m.count(None) == 1 and not all(models):
        twins = alike._replace(probability=HINT_PROBABILITY)
        return [twins, declared._replace(probability=_ONE_SIDED_PROBABILITY)]
    return [declared] if declared_m != (None, None) else []


def _declared_m(station: Station, signal: str) -> float | None:
    declared = station.glonass_biases_m
    of_band = (value for name, value in declared.items() if name[:2] == signal[:2])
    return declared.get(signal, next(of_band, None))
