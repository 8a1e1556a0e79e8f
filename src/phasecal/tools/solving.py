"""Taking the solutions of a run to their outputs, and summing the run up."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from phasecal.errors import NoResultError
from phasecal.files.writing import check_output
from phasecal.formats.solution_files import open_solution_writer
from phasecal.gnss.solution import Solution, Status
from phasecal.sources.opening import is_live
from phasecal.sources.source import Source
from phasecal.tools.live_view import position_text
from phasecal.tools.pair_run import PairRun
from phasecal.tools.summary import calibration_summary


@dataclass(frozen=True, slots=True, kw_only=True)
class Outputs:
    solutions: Path | None  # None is standard output
    report: Path | None
    nmea: Sequence[str]
    inputs: Sequence[Path]

    def check(self) -> None:
        """Refuse, before any work, a file that cannot be written or is named twice."""
        nmea_files = [Path(target) for target in self.nmea if not is_live(target)]
        taken = list(self.inputs)
        for path in filter(None, [self.solutions, self.report, *nmea_files]):
            check_output(path, taken)
            taken.append(path)


def solve(run: PairRun, outputs: Outputs) -> None:
    outputs.check()
    run.rows_on_terminal = outputs.solutions is None and sys.stdout.isatty()
    collector = None
    if outputs.report is not None:
        from phasecal.tools.report.collector import RunCollector

        collector = RunCollector(run)
    failure, last_fixed = _write_solutions(run, outputs)
    print(_summary(run, last_fixed), file=sys.stderr)
    if outputs.report is not None and collector is not None:
        from phasecal.tools.report.pair_report import write_pair_report

        if failure is None or not outputs.report.exists():
            write_pair_report(outputs.report, collector, "solve")
    if failure is not None:
        raise failure


def _write_solutions(run: PairRun, out: Outputs) -> tuple[NoResultError | None, Solution | None]:
    """Return why there was no RTK solution, if so, and the last fixed one."""
    earlier = [out.solutions, *(Path(target) for target in out.nmea if not is_live(target))]
    would_replace = not run.live and any(path and path.is_file() for path in earlier)
    last_fixed = None
    with ExitStack() as stack:
        writer = stack.enter_context(open_solution_writer(out.solutions, live=run.live))
        writes: list[Callable[[Solution], None]] = [writer.write]
        for target in out.nmea:
            from phasecal.tools.nmea_output import open_nmea_output

            writes.append(stack.enter_context(open_nmea_output(target, run.live)))
        try:
            for solution in run:
                for write in writes:
                    write(solution)
                last_fixed = solution if solution.status == "fixed" else last_fixed
        except NoResultError as error:
            # The rows of a failed run help to find the cause, but must not cost an earlier result.
            if would_replace or run.latest is None:
                raise
            return error, None
    return None, last_fixed


def _summary(run: PairRun, last_fixed: Solution | None) -> str:
    total = run.counts.total()
    shares = [
        f"{run.counts[status]} {status} ({100 * run.counts[status] / total:.1f} %)"
        for status in get_args(Status)
        if run.counts[status] or status == "fixed"
    ]
    lines = [f"{total} epochs: {', '.join(shares)}"]
    if last_fixed is not None and last_fixed.xyz_m is not None:
        lines.append(f"Last fix: {position_text(last_fixed.xyz_m)}")
    lines += filter(None, map(_damage, (run.sources.rover, run.sources.base)))
    if run.options.calibrate and (run.counts["fixed"] or run.counts["float"]):
        lines += ["", calibration_summary(run.engine.calibration())]
    return "\n".join(lines)


def _damage(source: Source) -> str:
    dropped = source.decoder.framer.dropped_bytes if source.decoder else 0
    return f"{source.name}: skipped {dropped} bytes of text or damage" if dropped else ""
