"""`phasecal ppp`"""

import logging

from phasecal.tools.cli.options import Report, expand_options
from phasecal.tools.cli.terminal import PppTerminal
from phasecal.workflows.jobs.ppp import PppJob

log = logging.getLogger(__name__)


@expand_options
def run(job: PppJob, report: Report = None) -> None:
    """Position one receiver from precise orbits and clocks, for instance to survey a base."""
    from phasecal.tools.report.ppp import History, describe_position, write_report
    from phasecal.workflows.ppp import position

    terminal, history, last = PppTerminal(report), History(), None
    for result in position(job, terminal):
        last = result if result.estimate else last
        if report is not None:
            history.add(result)
    for line in describe_position(last.solution, job.mode) if last else ():
        log.info("%s", line)
    if report is not None:
        done = terminal.run
        write_report(report, done.source.name, history, done.processor, done.lacking)
