"""`phasecal inspect`"""

import json
from typing import Annotated

import typer

from phasecal.tools.cli.options import expand_options
from phasecal.tools.cli.terminal import Terminal
from phasecal.workflows.jobs.sources import SourceJob


@expand_options
def run(
    job: SourceJob,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")] = False,
) -> None:
    """Show a source's receiver, signals, gaps, slips, declared biases and damage.

    A live source is read until Ctrl-C or --epochs.
    """
    from phasecal.files.writing import atomic_output
    from phasecal.tools.text.inspection import inspection_text
    from phasecal.workflows.inspect import inspect

    findings = inspect(job, Terminal())
    with atomic_output("-") as file:
        print(json.dumps(findings, indent=2) if as_json else inspection_text(findings), file=file)
