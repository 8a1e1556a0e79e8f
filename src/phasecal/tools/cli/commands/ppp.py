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
    from phasecal.tools.text.places import grid_lines
    from phasecal.workflows.ppp import OWN_COLUMNS, position
    from phasecal.workflows.running.grids import table_of

    terminal, history, last = PppTerminal(report), History(), None
    table = table_of(job, OWN_COLUMNS)
    for result in position(job, terminal, table):
        last = result if result.estimate else last
        if report is not None:
            history.add(result)
    for line in describe_position(last.solution, job.mode) if last else ():
        log.info("%s", line)
    for line in grid_lines(table, last.solution.xyz_m if last else None):
        log.info("%s", line)
    if report is not None:
        done = terminal.run
        write_report(report, done.source.name, history, done.processor, done.lacking)
