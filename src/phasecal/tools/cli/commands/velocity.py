"""`phasecal velocity`"""

from phasecal.tools.cli.options import expand_options
from phasecal.tools.cli.terminal import Terminal
from phasecal.workflows.jobs.ppp import VelocityJob


@expand_options
def run(job: VelocityJob) -> None:
    """Measure one receiver's displacement from epoch to epoch, with no time to converge."""
    from phasecal.workflows.velocity import measure_steps

    measure_steps(job, Terminal())
