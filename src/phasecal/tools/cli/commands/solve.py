"""`phasecal solve`"""

import sys

import typer

from phasecal.errors import NoResultError
from phasecal.tools.cli.options import Report, Web, expand_options
from phasecal.tools.cli.terminal import PairTerminal
from phasecal.workflows.jobs.solve import SolveJob
from phasecal.workflows.running.warning_log import collected_warnings


@expand_options
def run(job: SolveJob, report: Report = None, web: Web = None) -> None:
    """Position a rover against a base, calibrating the pair's biases on the way."""
    from phasecal.tools.report.collector import Track
    from phasecal.tools.text.solve import solve_summary
    from phasecal.workflows.solve import Solving

    rows_on_terminal = job.output == "-" and sys.stdout.isatty()
    terminal = PairTerminal(report, collect=True, rows_on_terminal=rows_on_terminal, web=web)
    solving, track, failure = Solving(job, terminal), Track(), None
    try:
        with collected_warnings() as warnings:
            for solution, _ in solving:
                if report is not None:
                    track.add(solution)
    except NoResultError as error:
        if not solving.counts:
            raise
        failure = error
    typer.echo(solve_summary(solving), err=True)
    if report is not None and (failure is None or not report.exists()):
        from phasecal.tools.report.pair_report import write_solve_report

        write_solve_report(report, terminal.collector, solving, track, warnings)
    if failure is not None:
        raise failure
