"""All that belongs to one rover with one base, and ends when either is replaced."""

import logging
import re
from dataclasses import replace

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.bands import share_frequency
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.biascal.filter.priors import (
    GIVEN_PROBABILITY,
    HINT_PROBABILITY,
    STORED_PROBABILITY,
    Priors,
)
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station
from phasecal.gnss.signals import band_id, centre_wavelength_m, select_bands, signal_id
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.observations.signal_choice import SignalChoice
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.relative import RelativeSolver
from phasecal.rtk.relative_fix import RelativeFix
from phasecal.rtk.weighting.weights import Weights

_log = logging.getLogger(__name__)

_MAX_SIGMA_M = 300.0


class ReceiverPair:
    def __init__(self, options: EngineOptions) -> None:
        self._options = options
        self.signals = SignalChoice(select_bands(options.signals))
        self.calibrator = Calibrator(
            options.particles,
            options.cross_frequency,
            options.inter_system and options.calibrate,
            options.seed,
        )
        self._solver = RelativeSolver(options, self.calibrator)
        self._calibrated_signals: set[tuple[int, int]] = set()
        self._warned_of_other_make = False
        self.epochs = 0
        self._start_ns: int | None = None
        self._end_ns: int | None = None

    def successor(self) -> "ReceiverPair":
        """Return a fresh pair that carries only the record of events."""
        self.calibrator.track({})
        fresh = ReceiverPair(self._options)
        fresh.calibrator.events += self.calibrator.events
        return fresh

    @property
    def weights(self) -> Weights:
        return self._solver.weights

    def restart(self) -> None:
        self._solver.restart()

    def set_priors(
        self, given: Calibration | None, stored: Calibration | None, rover: Station, base: Station
    ) -> None:
        if not self._options.calibrate:
            return
        given_probability = GIVEN_PROBABILITY
        if given and (_other_make(given.rover, rover) or _other_make(given.base, base)):
            given_probability = HINT_PROBABILITY
            if not self._warned_of_other_make:
                self._warned_of_other_make = True
                _log.warning(
                    "the calibration is of %r against %r, not of these receivers; it serves only "
                    "as a hint",
                    given.rover.receiver,
                    given.base.receiver,
                )
        sources = [
            (c, p) for c, p in ((given, given_probability), (stored, STORED_PROBABILITY)) if c
        ]
        declarations = (rover, base) if self._options.declared_priors else None
        self.calibrator.set_priors(Priors(sources, declarations))
        for calibration in (c for c, probability in sources if probability > HINT_PROBABILITY):
            self._solver.code_biases.load(calibration.code_biases)
            self._calibrated_signals |= {
                (signal_id(of_rover), signal_id(of_base))
                for bias in calibration.biases
                for of_rover, of_base in zip(bias.rover_signals, bias.base_signals, strict=False)
            }

    def choose_signals(self, rover: TrackedEpoch, base: TrackedEpoch) -> None:
        before = self.signals.review(rover, base, self._calibrated_signals)
        if before is None:
            return
        terms, earlier = self.calibrator.terms, self.calibrator.track(self.signals.pairs)
        of_old_bands = [term for term in self.calibrator.terms if term.band in before]
        if before.items() <= self.signals.pairs.items() and of_old_bands == terms:
            self._solver.add_biases(earlier)
        else:
            self._solver.restart()

    def solve(self, paired: Paired, base_xyz_m: Vector) -> RelativeFix | None:
        self._end_ns = paired.differences.time_ns
        self._start_ns, self.epochs = self._start_ns or self._end_ns, self.epochs + 1
        return self.solve_again(paired, base_xyz_m)

    def solve_again(self, paired: Paired, base_xyz_m: Vector) -> RelativeFix | None:
        """Solve an epoch without counting it."""
        try:
            result = self._solver.solve(paired, base_xyz_m)
        except np.linalg.LinAlgError:  # absurd observations, which must not outlast their epoch
            self._solver.restart()
            return None
        return result if result.variance_m2 < _MAX_SIGMA_M**2 else None

    def biases(self) -> tuple[Bias, ...]:
        biases = self.calibrator.biases() if self._options.calibrate else []
        if tian := self._solver.tian:
            biases = [
                tian.judged(
                    term,
                    bias
                    if bias.state == "converged" and self.calibrator.was_measured(term)
                    else None,
                )
                for term, bias in zip(self.calibrator.reported_terms, biases, strict=True)
            ]
        for k, bias in enumerate(biases):
            band, reference = band_id(bias.band), band_id(bias.reference or bias.band)
            if not share_frequency(band, reference):
                # In whole wavelengths, so that the fractional part does not depend on code noise.
                wavelength_m = centre_wavelength_m(band)
                cycles = round(self._solver.code_biases.between_m(band, reference) / wavelength_m)
                biases[k] = replace(bias, approximate_isb_m=wavelength_m * cycles)
        return tuple(biases)

    def calibration(self, rover: Station, base: Station) -> Calibration:
        options, tian = self._options, self._solver.tian
        passed = tian.passed_after() if tian else {}
        return Calibration(
            rover=rover,
            base=base,
            biases=self.biases(),
            code_biases=self._solver.code_biases.records(),
            events=tuple(self.calibrator.events),
            start_ns=self._start_ns,
            end_ns=self._end_ns,
            epochs=self.epochs,
            method={
                "likelihood": options.likelihood,
                "particles": str(options.particles),
                "seed": str(options.seed),
                **{f"epochs_to_tian_test {label}": str(count) for label, count in passed.items()},
            },
        )


def _other_make(calibrated: Station, present: Station) -> bool:
    """Formats spell one receiver differently, so only names with no word in common count."""
    one, other = (
        set(re.findall(r"[A-Z0-9]{3,}", s.receiver.upper())) for s in (calibrated, present)
    )
    return bool(one and other and not one & other)
