"""`phasecal calibrate`"""

import logging

import typer

from phasecal.tools.cli.options import Report, Web, expand_options
from phasecal.tools.cli.terminal import PairTerminal
from phasecal.workflows.jobs.calibrate import CalibrateJob

log = logging.getLogger(__name__)


@expand_options
def run(job: CalibrateJob, report: Report = None, web: Web = None) -> None:
    """Measure the phase biases of a receiver pair, rover minus base.

    The result also goes to the store, where `solve` finds it. Exit status 1 means that nothing
    converged.
    """
    from phasecal.tools.text.calibrate import calibrate_summary, jumps_since_stored
    from phasecal.workflows.calibrate import calibrate, check_converged

    terminal = PairTerminal(report, collect=True, web=web)
    result = calibrate(job, terminal)
    typer.echo(calibrate_summary(result), err=True)
    if result.stored_as is not None:
        log.info("stored; `phasecal store %s` shows this pair's history", result.stored_as)
        for jump in jumps_since_stored(result.calibration, result.stored_as):
            log.warning("%s", jump)
    if report is not None:
        from phasecal.tools.report.pair_report import write_calibrate_report

        write_calibrate_report(report, terminal.collector)
    check_converged(result.calibration, result.run)
