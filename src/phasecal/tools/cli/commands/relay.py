"""`phasecal relay`"""

import typer

from phasecal.tools.cli.options import Web, expand_options
from phasecal.tools.cli.terminal import RelayTerminal
from phasecal.workflows.jobs.relay import RelayJob


@expand_options
def run(job: RelayJob, web: Web = None) -> None:
    """Send a base as RTCM 3 with a pair's biases put in, so the rover itself can fix GLONASS.

    The biases come from --calibration, or are measured on the way against --rover.
    """
    from phasecal.tools.text.relay import relay_summary
    from phasecal.workflows.relay import Relaying, check_corrected

    result = Relaying(job, RelayTerminal(web)).run()
    typer.echo(relay_summary(result), err=True)
    check_corrected(job, result)
