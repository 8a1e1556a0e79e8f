"""`phasecal solve`"""

import sys

import typer

from phasecal.errors import NoResultError
from phasecal.tools.cli.options import Report, expand_options
from phasecal.tools.cli.terminal import PairTerminal
from phasecal.workflows.jobs.solve import SolveJob


@expand_options
def run(job: SolveJob, report: Report = None) -> None:
    """Position a rover against a base, calibrating the pair's biases on the way."""
    from phasecal.tools.text.solve import solve_summary
    from phasecal.workflows.solve import Solving

    rows_on_terminal = job.output == "-" and sys.stdout.isatty()
    terminal = PairTerminal(report, collect=True, rows_on_terminal=rows_on_terminal)
    solving, failure = Solving(job, terminal), None
    try:
        for _ in solving:
            pass
    except NoResultError as error:
        if not solving.counts:
            raise
        failure = error
    typer.echo(solve_summary(solving), err=True)
    if report is not None and (failure is None or not report.exists()):
        from phasecal.tools.report.pair_report import write_pair_report

        write_pair_report(report, terminal.collector, "solve")
    if failure is not None:
        raise failure
