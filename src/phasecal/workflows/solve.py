"""RTK with online calibration."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from phasecal.biascal.records.calibration import Calibration
from phasecal.errors import InputError, NoResultError
from phasecal.formats.dji_marks import marks_beside, read_dji_marks
from phasecal.formats.solutions.table import Row
from phasecal.formats.solutions.writer import open_solution_writer
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.solution import Solution, Status
from phasecal.sources.opening import is_live
from phasecal.sources.stored import exists
from phasecal.workflows.jobs.declaring import File, listed
from phasecal.workflows.jobs.solve import SolveJob
from phasecal.workflows.running.events import EventLocator
from phasecal.workflows.running.grids import table_of
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.solutions import Solutions
from phasecal.workflows.running.stations import NO_ANTENNA

log = logging.getLogger(__name__)


class Solving:
    """Iterate it once to do the job. Each row has gone to the job's outputs when it is yielded."""

    def __init__(self, job: SolveJob, observer: Observer[PairRun]) -> None:
        marks_file = _marks_file(job)
        if marks_file is not None and job.rover_antenna is None:
            job = replace(job, rover_antenna=NO_ANTENNA)  # the lever arms start at its phase centre
        if job.direction == "both" and (is_live(job.rover) or is_live(job.base)):
            raise InputError("--direction both needs files; keep a live run with --record first")
        self.job, self.table, self._observer = job, table_of(job), observer
        self._locator = EventLocator(None if marks_file is None else read_dji_marks(marks_file))
        self.run = PairRun(
            job,
            observer,
            mode=job.mode,
            calibrate=not job.no_calibration,
            inter_system=not (job.intra_system or job.no_calibration),
            noise=job.noise,
        )
        self.run.files.inputs += RunFiles([marks_file, job.geoid]).inputs
        self.run.add_listener(self._locator.listen)
        self.events: list[Solution] = []
        self.counts: Counter[Status] = Counter()
        self.last_fixed: Solution | None = None

    def _solutions(self) -> Iterator[Solution]:
        """Yield the final solution of each epoch, in the order of time."""
        if self.job.direction == "forward":
            yield from self.run
            return
        from phasecal.rtk.both_directions import BothDirections

        with BothDirections() as passes:
            try:
                for solution in self.run:
                    passes.add(solution, self.run.engine.last_step)
            except NoResultError:
                yield from passes.forward()
                raise
            with self._observer.task("backwards", lambda: passes.fraction_done) as advance:
                passes.solve_backwards(advance)
            yield from passes.combined()

    def __iter__(self) -> Generator[Row, None, None]:
        job, run, failure = self.job, self.run, None
        with run, ExitStack() as stack:
            files = [job.output, job.events, *(t for t in listed(job.nmea) if not is_live(t))]
            run.files.reserve(*files)
            would_replace = not run.live and any(path and Path(path).is_file() for path in files)
            writes = [self._writer(job.output, stack), *self._nmea_outputs(stack)]
            write_event = self._writer(job.events, stack)
            try:
                for solution in self._solutions():
                    for write in writes:
                        write(solution)
                    self._keep_events(self._locator.add(solution), write_event)
                    self.counts[solution.status] += 1
                    self.last_fixed = solution if solution.status == "fixed" else self.last_fixed
                    yield solution, ()
            except NoResultError as error:
                # A failed run's rows help to find the cause, but must not cost an earlier result.
                if would_replace or not self.counts:
                    raise
                failure = error
            self._keep_events(self._locator.finish(), write_event)
        if failure is not None:
            raise failure
        if 2 * self.counts["fixed"] < self.counts.total():  # another pass may have fixed more
            for line in run.diagnosis.why_few_fixes():
                log.warning("%s", line)
        if job.events is not None and not self.events:
            log.warning(
                "--events: the rover has no event marks; log UBX TIM-TM2 or SBF ExtEvent, or give "
                "a DJI file with --marks"
            )

    def _writer(self, path: File | None, stack: ExitStack) -> Callable[[Solution], None]:
        if path is None:
            return lambda _: None
        opening = open_solution_writer(
            path, self.table, self.run.live, self.run.inputs.base_position
        )
        return stack.enter_context(opening).write

    def _nmea_outputs(self, stack: ExitStack) -> Iterator[Callable[[Solution], None]]:
        for target in listed(self.job.nmea):
            from phasecal.workflows.running.nmea_output import open_nmea_output

            yield stack.enter_context(open_nmea_output(target, self.run.live, self.table))

    def _keep_events(self, events: Iterable[Solution], write: Callable[[Solution], None]) -> None:
        for event in events:
            self.events.append(event)
            write(event)


def _marks_file(job: SolveJob) -> Path | None:
    if job.marks is not None:
        return Path(job.marks)
    if job.events is None or not exists(Path(job.rover)):
        return None
    if beside := marks_beside(Path(job.rover)):
        log.info("taking the photos' times and lever arms from %s", beside)
    return beside


class PairSolutions(Solutions):
    """The solutions of a rover, and what their run learnt about the pair."""

    def __init__(self, solving: Solving) -> None:
        self._solving = solving
        super().__init__(iter(solving), solving.job, solving.run.live, solving.table)

    def calibration(self) -> Calibration:
        """Return the pair's biases as they stand."""
        return self._solving.run.calibration()

    def events(self) -> Solutions:
        """Return a solution for each event mark that the run has passed."""
        rows = ((event, ()) for event in self._solving.events)
        return Solutions(rows, self._solving.job, False, self._solving.table)

    def base(self) -> BasePosition | None:
        """Return the base's position and its origin."""
        return self._solving.run.inputs.base_position()


@public(SolveJob)
def solve_pair(job: SolveJob, observer: Observer[PairRun]) -> PairSolutions:
    """Position a rover against a base, as `phasecal solve` does."""
    return PairSolutions(Solving(job, observer))
