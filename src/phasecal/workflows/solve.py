"""RTK with online calibration."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from pathlib import Path

from phasecal.biascal.records.calibration import Calibration
from phasecal.errors import NoResultError
from phasecal.formats.solution_files import open_solution_writer
from phasecal.gnss.solution import Solution, Status
from phasecal.sources.opening import is_live
from phasecal.workflows.jobs.declaring import listed
from phasecal.workflows.jobs.solve import SolveJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.solutions import Row, Solutions


class Solving:
    """Iterate it once to do the job. Each row has gone to the job's outputs when it is yielded."""

    def __init__(self, job: SolveJob, observer: Observer[PairRun]) -> None:
        self.job = job
        self.run = PairRun(
            job,
            observer,
            mode=job.mode,
            calibrate=not job.no_calibration,
            inter_system=not (job.intra_system or job.no_calibration),
            noise=job.noise,
        )
        self.counts: Counter[Status] = Counter()
        self.last_fixed: Solution | None = None

    def _solutions(self) -> Iterator[Solution]:
        """Yield the final solution of each epoch, in the order of time."""
        yield from self.run

    def __iter__(self) -> Generator[Row, None, None]:
        job, run, failure = self.job, self.run, None
        with run, ExitStack() as stack:
            files = [job.output, *(target for target in listed(job.nmea) if not is_live(target))]
            run.files.reserve(*files)
            would_replace = not run.live and any(path and Path(path).is_file() for path in files)
            writes: list[Callable[[Solution], None]] = []
            if job.output is not None:
                writer = stack.enter_context(open_solution_writer(job.output, live=run.live))
                writes.append(writer.write)
            for target in listed(job.nmea):
                from phasecal.workflows.running.nmea_output import open_nmea_output

                writes.append(stack.enter_context(open_nmea_output(target, run.live)))
            try:
                for solution in self._solutions():
                    for write in writes:
                        write(solution)
                    self.counts[solution.status] += 1
                    self.last_fixed = solution if solution.status == "fixed" else self.last_fixed
                    yield solution, ()
            except NoResultError as error:
                # A failed run's rows help to find the cause, but must not cost an earlier result.
                if would_replace or not self.counts:
                    raise
                failure = error
        if failure is not None:
            raise failure


class PairSolutions(Solutions):
    """The solutions of a rover, and what their run learnt about the pair."""

    def __init__(self, solving: Solving) -> None:
        self._solving = solving
        super().__init__(iter(solving), solving.job, solving.run.live)

    def calibration(self) -> Calibration:
        """Return the pair's biases as they stand."""
        return self._solving.run.engine.calibration()


@public(SolveJob)
def solve_pair(job: SolveJob, observer: Observer[PairRun]) -> PairSolutions:
    """Position a rover against a base, as `phasecal solve` does."""
    return PairSolutions(Solving(job, observer))
