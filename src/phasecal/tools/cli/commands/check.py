"""`phasecal check`"""

import typer

from phasecal.errors import NoResultError
from phasecal.tools.cli.options import expand_options
from phasecal.tools.cli.terminal import PairTerminal, Terminal
from phasecal.workflows.jobs.check import CheckJob


@expand_options
def run(job: CheckJob) -> None:
    """Accept or reject a receiver by a file of requirements.

    Exit status 1 means that one is not met, or could not be measured.
    """
    from phasecal.tools.text.check import check_table, rejection
    from phasecal.workflows.check import check

    result = check(job, Terminal() if job.base is None else PairTerminal())
    typer.echo(check_table(result), err=job.junit == "-")
    if not result.passed:
        raise NoResultError(rejection(result))
