"""Accepting or rejecting a receiver, on a bench or from a log."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.calibration_file import load_calibration
from phasecal.drivers.decoder import warm_up
from phasecal.errors import InputError, NoResultError
from phasecal.files.writing import atomic_output
from phasecal.gnss.elevation_mask import above_mask
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.signals import select_bands
from phasecal.sources.live import host_time_ns
from phasecal.sources.opening import Source, open_sources
from phasecal.workflows.acceptance.pair_tests import FixTests, bias_verdicts
from phasecal.workflows.acceptance.receiver_tests import ReceiverTests
from phasecal.workflows.acceptance.requirements import load_requirements
from phasecal.workflows.acceptance.verdict import CheckResult, junit_xml
from phasecal.workflows.jobs.check import CheckJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.source_pair import Arrivals, latest_toe_ns, live_feed
from phasecal.workflows.running.source_records import source_records

LIVE_DURATION_S = 120.0  # where neither the requirements nor the options end a live run
SILENCE_S = 60.0  # a cold start takes about half of this


class _Checking:
    def __init__(self, job: CheckJob, observer: Observer[Any]) -> None:
        assert job.require is not None
        self._job, self._observer = job, observer
        self._wanted = load_requirements(Path(job.require))
        self._earlier = _earlier_calibration(self._wanted.biases_as, job)
        self._fixes = FixTests(self._wanted)
        self._calibration: Calibration | None = None
        self._why_no_rtk = "it needs a base"
        self._arrived_s, self._silent_s = 0.0, 0.0

    def result(self) -> CheckResult:
        source = self._read_alone() if self._job.base is None else self._read_with_base()
        verdicts = [*self._tests.verdicts(self._silent_s), *self._fixes.verdicts(self._why_no_rtk)]
        if self._earlier is not None:
            verdicts += bias_verdicts(
                self._wanted, self._earlier, self._calibration, self._why_no_rtk
            )
        station = self._tests.station
        return CheckResult(source.name, station.receiver, station.firmware, tuple(verdicts))

    def _read_alone(self) -> Source:
        job, navigation = self._job, self._job.load_navigation()
        options, guess_ns = job.source_options(navigation), latest_toe_ns(navigation)
        with open_sources({"rover": job.rover}, options, guess_ns)["rover"] as source:
            files = RunFiles([*job.navigation_files(), *source.paths])
            with self._testing(source, navigation, files):
                for record in source_records(source, navigation, job.mask, self._observer):
                    self._note_arrival(record, source)
                    self._tests.add(record)
                    if self._has_enough(source):
                        break
        return source

    def _read_with_base(self) -> Source:
        job, earlier = self._job, self._earlier
        assert job.base is not None
        # The verdict rests on these data alone, and a bias under test on no declaration either.
        options: dict[str, Any] = {"mode": job.mode}
        if earlier is not None:
            spans = any(bias.approximate_isb_m is not None for bias in earlier.biases)
            options |= {"declared_priors": False, "cross_frequency": spans}
        run = PairRun(job.as_pair(job.rover, job.base), self._observer, use_store=False, **options)
        rover = run.sources.rover

        def timed(records: Arrivals) -> Arrivals:
            for role, record in records:
                if role == "rover":
                    self._note_arrival(record, rover)
                yield role, record

        run.sources.before_pairing = timed
        with run, self._testing(rover, run.navigation, run.files):
            selected = _selector(job, run.navigation)
            run.add_listener(
                lambda role, record, _: (
                    self._tests.add(selected(record)) if role == "rover" else None
                )
            )
            try:
                for solution in run:
                    self._fixes.add(solution, run.engine.detail)
                    if self._has_enough(rover):
                        run.engine.check_result()
                        break
                self._why_no_rtk = ""
            except NoResultError as error:
                self._why_no_rtk = str(error).partition(";")[0]
        self._calibration = run.engine.calibration()
        return rover

    @contextmanager
    def _testing(self, rover: Source, navigation: Navigation, files: RunFiles) -> Iterator[None]:
        """While the block lasts, end the run if a live receiver falls silent."""
        files.inputs += map(Path, filter(None, [self._job.require, self._wanted.biases_as]))
        files.reserve(self._job.junit)
        self._tests = ReceiverTests(self._wanted, navigation.channels)
        feed, done = live_feed(rover), threading.Event()
        if feed is not None:
            warm_up()  # a first compilation is not the receiver's silence
        self._arrived_s = time.monotonic()

        def watch() -> None:
            while feed and not done.wait(SILENCE_S / 100):
                if (silent_s := time.monotonic() - self._arrived_s) > SILENCE_S:
                    self._silent_s = silent_s
                    feed.stop()
                    return

        threading.Thread(target=watch, name="silence", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _note_arrival(self, record: Record, rover: Source) -> None:
        if rover.live and isinstance(record, Epoch) and len(record):
            self._arrived_s = time.monotonic()
            self._tests.delays.add(record, host_time_ns())

    def _has_enough(self, rover: Source) -> bool:
        job = self._job
        has_no_end = rover.live and job.epochs is None and job.end is None
        wanted_s = self._wanted.min_duration_s or LIVE_DURATION_S
        return self._tests.duration_s >= (wanted_s if has_no_end else math.inf)


def _selector(job: CheckJob, navigation: Navigation) -> Callable[[Record], Record]:
    """Return a function that applies --signals and --mask, as reading one source does."""
    bands, handed = select_bands(job.signals), deque[Record]()
    records = iter(handed.popleft, None)
    passed = above_mask(records, navigation, job.mask) if job.mask else records

    def selected(record: Record) -> Record:
        handed.append(record.take(bands[record.band]) if isinstance(record, Epoch) else record)
        return next(passed)

    return selected


def _earlier_calibration(path: str | None, job: CheckJob) -> Calibration | None:
    if path is None:
        return None
    if job.calibration is not None:
        raise InputError("--calibration would lead the biases that biases_as tests; leave it out")
    calibration = load_calibration(path)
    if not any(bias.state == "converged" for bias in calibration.biases):
        raise InputError(f"{path}: it has no converged bias for biases_as to hold; calibrate anew")
    return calibration


def check(job: CheckJob, observer: Observer[Any]) -> CheckResult:
    result = _Checking(job, observer).result()
    if job.junit is not None:
        with atomic_output(job.junit) as file:
            file.write(junit_xml(result))
    return result


@public(CheckJob)
def check_receiver(job: CheckJob, observer: Observer[Any]) -> CheckResult:
    """Hold a receiver against requirements, as `phasecal check` does. The result's truth
    value is the verdict.
    """
    return check(job, observer)
