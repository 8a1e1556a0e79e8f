"""`phasecal baseline`"""

import typer

from phasecal.tools.cli.options import Report, expand_options
from phasecal.tools.cli.terminal import PairTerminal
from phasecal.workflows.jobs.baseline import BaselineJob
from phasecal.workflows.running.warning_log import collected_warnings


@expand_options
def run(job: BaselineJob, report: Report = None) -> None:
    """Adjust a static session as a whole, for the best position of the rover marker.

    A result that could not be fixed says "fixed": false, and why.
    """
    from phasecal.tools.text.baseline import baseline_summary
    from phasecal.workflows.baseline import adjust

    with collected_warnings() as warnings:
        result = adjust(job, PairTerminal(report))
    typer.echo(baseline_summary(result), err=True)
    if report is not None:
        from phasecal.tools.report.baseline_report import write_baseline_report

        write_baseline_report(report, result, warnings)
