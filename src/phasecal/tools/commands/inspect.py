"""`phasecal inspect`: what a source holds, and its quality."""

import json
from typing import Annotated

import typer

from phasecal.tools.options import SourceArguments, SourceSpec, expand_options


@expand_options
def run(
    source: SourceSpec,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")] = False,
    *,
    sources: SourceArguments,
) -> None:
    """Show a source's receiver, signals, gaps, slips, declared biases and damage.

    A live source is read until Ctrl-C or --epochs.
    """
    from phasecal.files.writing import atomic_output
    from phasecal.tools.inspection import inspect_source
    from phasecal.tools.inspection_text import inspection_text

    findings = inspect_source(source, sources)
    with atomic_output("-") as file:
        print(json.dumps(findings, indent=2) if as_json else inspection_text(findings), file=file)
