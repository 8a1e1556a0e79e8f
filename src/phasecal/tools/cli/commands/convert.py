"""`phasecal convert`"""

from phasecal.tools.cli.options import expand_options
from phasecal.tools.cli.terminal import Terminal
from phasecal.workflows.jobs.convert import ConvertJob


@expand_options
def run(job: ConvertJob) -> None:
    """Write a source as RINEX 3.04. Ctrl-C ends a live source and leaves whole files."""
    from phasecal.workflows.convert import convert

    convert(job, Terminal())
