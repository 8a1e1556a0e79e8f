"""One run of the engine over a rover and a base, as every job with that pair needs it."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np

from phasecal.arrays import Triple
from phasecal.biascal.records.calibration import Calibration
from phasecal.compiled import expect
from phasecal.errors import NoResultError
from phasecal.formats.solutions.local_position import local_position
from phasecal.gnss.coordinates import parse_llh
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.records import Record
from phasecal.gnss.solution import Solution, Status
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import Role
from phasecal.rtk.options import DEFAULT_MASK_DEG, EngineOptions
from phasecal.rtk.warm_up import warm_up
from phasecal.sources.opening import is_live
from phasecal.sources.stored import StoredSource
from phasecal.workflows.jobs.declaring import as_typed, listed
from phasecal.workflows.jobs.pair import PairArguments, PairJob
from phasecal.workflows.running.markers import read_marker
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_diagnosis import PairDiagnosis
from phasecal.workflows.running.pair_inputs import PairInputs
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.source_pair import SourcePair

log = logging.getLogger(__name__)

Listener: TypeAlias = Callable[[Role, Record, Solution | None], None]


class PairRun:
    """Iterates one Solution for each rover epoch. Use it in a `with` block.

    `engine_options` are fields of EngineOptions; `noise` may also be a file. A run that ends
    without an RTK solution raises the error that explains it, after its last Solution.
    """

    def __init__(
        self,
        job: PairJob,
        observer: "Observer[PairRun] | None" = None,
        *,
        use_store: bool = True,
        **engine_options: Any,
    ) -> None:
        expect(_warm_up)
        self.job, self._observer = job, observer or Observer()
        self.options = _engine_options(job, engine_options)
        self.live = is_live(job.rover) or is_live(job.base)
        self.navigation = job.load_navigation()
        self._orbits, antex = _load_products(job, self.navigation)
        self.inputs = PairInputs(
            job,
            self.options.base_xyz_m,
            self.navigation,
            self._orbits,
            antex,
            lambda: self.engine.calibration().base,
        )
        self._antennas = None if antex is None else self.inputs.antennas
        self.engine = self._first_engine(use_store and not job.no_prior)
        self.sources = self.open_sources()
        self.inputs.base_is_rinex = not self.sources.base.is_log
        named = [*listed(job.sp3), *listed(job.antex), job.calibration, job.base_xyz]
        self.files = RunFiles([*named, engine_options.get("noise"), *job.navigation_files()])
        self.files.inputs += [*self.sources.rover.paths, *self.sources.base.paths]
        self.counts: Counter[Status] = Counter()
        self.latest: Solution | None = None
        self.diagnosis = PairDiagnosis(self.engine, self.options, self.navigation, self._orbits)
        self._listeners: list[Listener] = [self.diagnosis.listen]
        self._stack = ExitStack()

    def add_listener(self, listener: Listener) -> None:
        """Have a function called after each record that the engine has taken."""
        self._listeners.append(listener)

    def open_sources(self) -> SourcePair:
        """Open the rover and the base. Files may be opened again, for another pass."""
        job, navigation = self.job, self.navigation
        options = replace(job.source_options(navigation, event_marks=True), orbits=self._orbits)
        sources = SourcePair(str(job.rover), str(job.base), options, job.max_age, navigation)
        sources.amend = self.inputs.amended
        return sources

    def calibration(self) -> Calibration:
        """Return what the engine has learnt, with the origin of the base's position."""
        calibration, base = self.engine.calibration(), self.inputs.base_position()
        origin = {"base_origin": base.origin} if base else {}
        biases = tuple(map(self.diagnosis.with_cause, calibration.biases))
        return replace(calibration, biases=biases, method={**calibration.method, **origin})

    def new_engine(self, calibration: Calibration | None = None, **option_changes: Any) -> Engine:
        """Return an engine with this run's orbits and antennas, which does not ask the store."""
        options = replace(self.options, **option_changes)
        return Engine(
            options,
            self.navigation,
            calibration=calibration,
            orbits=self._orbits,
            antennas=self._antennas,
        )

    def _first_engine(self, use_store: bool) -> Engine:
        calibration, lookup = self.job.calibration, None
        if isinstance(calibration, str | os.PathLike):
            from phasecal.biascal.records.calibration_file import load_calibration

            calibration = load_calibration(calibration)
        if calibration is not None:
            self.inputs.refuses_corrected_rover = not calibration.rover.has_biases_removed
        if calibration is None and use_store and self.options.calibrate:
            from phasecal.biascal.records.store import Store

            lookup = Store().lookup
        return Engine(
            self.options,
            self.navigation,
            calibration=calibration,
            lookup=lookup,
            orbits=self._orbits,
            antennas=self._antennas,
        )

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.sources)
            stack.callback(self.inputs.finish)
            stack.callback(self._tell_losses)
            if self.sources.feed is not None:
                _warm_up()  # ports open at the first iteration, so no epoch waits for the compiler
            stack.enter_context(self._observer.watch(self))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[Solution]:
        self._average_base_file()
        task = self._observer.task(
            "solving",
            lambda: self.sources.rover.fraction_done,
            note=lambda: f"{self.counts['fixed']} fixed",
        )
        advance = self._stack.enter_context(task)
        for role, record in self.sources:
            solution = self.engine.feed(role, record)
            for listener in self._listeners:
                listener(role, record, solution)
            if solution is not None:
                self.counts[solution.status] += 1
                self.latest = solution
                yield solution
                self.sources.report_position(solution)
                advance()
        self._stack.close()
        if self.latest is None:
            raise NoResultError(self._without_epochs())
        self.check_result()

    def check_result(self) -> None:
        """Raise the error that says why no epoch had an RTK solution, if none had."""
        try:
            self.engine.check_result()
        except NoResultError as error:
            raise self.diagnosis.explained(error) from None

    def _tell_losses(self) -> None:
        if self.counts["fixed"] or self.counts["float"]:  # or else the error says it
            for line in self.diagnosis.losses():
                log.warning("%s", line)

    def _average_base_file(self) -> None:
        average = self.inputs.average
        if average is None or not isinstance(self.sources.base, StoredSource):
            return
        # The rover's log may hold the only ephemerides, and the date.
        job, is_stored = self.job, isinstance(self.sources.rover, StoredSource)
        options = replace(
            job.source_options(self.navigation), epochs=None, end_ns=None, record=None
        )
        first = str(job.rover if is_stored else job.base)
        with SourcePair(first, str(job.base), options, 0.0, self.navigation) as sources:
            sources.outlasts_rover = True
            average.read(sources)

    def _without_epochs(self) -> str:
        rover = self.sources.rover
        if rover.options.start_ns is not None or rover.options.end_ns is not None:
            return f"{rover.name}: it has no epoch between --start and --end, which are GPS time"
        return f"{rover.name}: no observations came from it"


def _warm_up() -> None:
    warm_up()
    local_position(Solution(0, "single", np.ones(3), np.eye(3)))


def _engine_options(job: PairJob, chosen: dict[str, Any]) -> EngineOptions:
    options: dict[str, Any] = {
        "signals": job.signals,
        "mask_deg": DEFAULT_MASK_DEG if job.mask is None else job.mask,
        "base_xyz_m": base_marker(job),
        "max_age_s": job.max_age,
        "declared_priors": not job.no_prior,
        "seed": job.seed,
    } | chosen
    if isinstance(chosen.get("noise"), str | os.PathLike):
        from phasecal.baseline.noise.file import load_noise_model

        options["noise"] = load_noise_model(chosen["noise"])
    return EngineOptions(**options)


def base_marker(job: PairArguments) -> Triple | None:
    if job.base_llh is not None:
        return parse_llh(as_typed(job.base_llh), "--base-llh")
    return None if job.base_xyz is None else read_marker("--base-xyz", job.base_xyz)


def _load_products(job: PairJob, navigation: Navigation) -> tuple[Orbits | None, Antennas | None]:
    sp3, antex = listed(job.sp3), listed(job.antex)
    if not (sp3 or antex):
        return None, None
    from phasecal.formats.products import load_products
    from phasecal.gnss.orbits.fallback import OrbitsWithFallback

    products = load_products(sp3=sp3, antex=antex)
    orbits = OrbitsWithFallback(products.orbits, navigation) if products.orbits else None
    return orbits, products.antennas if antex else None
