"""All that belongs to one rover with one base, and ends when either is replaced."""

import logging
import re
from dataclasses import replace

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.biascal.filter.priors import GIVEN_DOUBT, HINT_DOUBT, STORED_DOUBT, Priors
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station
from phasecal.gnss.signals import centre_wavelength_m, select_bands, signal_id
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.observations.signal_choice import SignalChoice
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.relative import RelativeFix, RelativeSolver

_log = logging.getLogger(__name__)


class ReceiverPair:
    def __init__(self, options: EngineOptions) -> None:
        self._options = options
        self.signals = SignalChoice(select_bands(options.signals))
        self.calibrator = Calibrator(
            likelihood=options.likelihood,
            particle_count=options.particles,
            cross_frequency=options.cross_frequency,
            seed=options.seed,
        )
        self._solver = RelativeSolver(options, self.calibrator)
        self._calibrated_signals: set[tuple[int, int]] = set()
        self._warned_of_other_make = False
        self.epochs = 0
        self._start_ns: int | None = None
        self._end_ns: int | None = None

    def successor(self) -> "ReceiverPair":
        """Return a fresh pair that carries only the record of events."""
        self.calibrator.track({}, self._end_ns or 0)
        fresh = ReceiverPair(self._options)
        fresh.calibrator.events += self.calibrator.events
        return fresh

    def restart(self) -> None:
        self._solver.restart()

    def believe(
        self, given: Calibration | None, stored: Calibration | None, rover: Station, base: Station
    ) -> None:
        if not self._options.calibrate:
            return
        given_doubt = GIVEN_DOUBT
        if given and (_other_make(given.rover, rover) or _other_make(given.base, base)):
            given_doubt = HINT_DOUBT
            if not self._warned_of_other_make:
                self._warned_of_other_make = True
                _log.warning(
                    "the calibration is of %r against %r, not of these receivers; it serves only "
                    "as a hint",
                    given.rover.receiver,
                    given.base.receiver,
                )
        sources = [(c, doubt) for c, doubt in ((given, given_doubt), (stored, STORED_DOUBT)) if c]
        declarations = (rover, base) if self._options.declared_priors else None
        self.calibrator.believe(Priors(sources, declarations))
        for calibration in (c for c, doubt in sources if doubt < HINT_DOUBT):
            self._solver.code_biases.load(calibration.code_biases)
            self._calibrated_signals |= {
                (signal_id(of_rover), signal_id(of_base))
                for bias in calibration.biases
                for of_rover, of_base in zip(bias.rover_signals, bias.base_signals, strict=False)
            }

    def choose_signals(self, rover: TrackedEpoch, base: TrackedEpoch) -> None:
        changed = self.signals.review(rover, base, self._calibrated_signals)
        if changed and self._options.calibrate:
            self.calibrator.track(self.signals.pairs, rover.epoch.time_ns)

    def solve(self, paired: Paired, base_xyz_m: Vector) -> RelativeFix | None:
        self._end_ns = paired.differences.time_ns
        self._start_ns, self.epochs = self._start_ns or self._end_ns, self.epochs + 1
        try:
            return self._solver.solve(paired, base_xyz_m)
        except np.linalg.LinAlgError:  # absurd observations, which must not outlast their epoch
            self._solver.restart()
            return None

    def biases(self) -> tuple[Bias, ...]:
        biases = []
        for tracker in self.calibrator.trackers:
            bias = tracker.snapshot()
            if not tracker.same_frequency:
                # In whole wavelengths, so that the fractional part does not depend on code noise.
                wavelength_m = centre_wavelength_m(tracker.band)
                code_isb_m = self._solver.code_biases.between_m(tracker.band, tracker.reference)
                bias = replace(
                    bias, approximate_isb_m=wavelength_m * round(code_isb_m / wavelength_m)
                )
            biases.append(bias)
        return tuple(biases)

    def calibration(self, rover: Station, base: Station) -> Calibration:
        options = self._options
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
            },
        )


def _other_make(calibrated: Station, present: Station) -> bool:
    """Formats spell one receiver differently, so only names with no word in common count."""
    one, other = (
        set(re.findall(r"[A-Z0-9]{3,}", s.receiver.upper())) for s in (calibrated, present)
    )
    return bool(one and other and not one & other)
