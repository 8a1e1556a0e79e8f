"""`phasecal convert`: any source as RINEX 3."""

from pathlib import Path
from typing import Annotated

import typer

from phasecal.errors import InputError
from phasecal.tools.options import SourceArguments, SourceSpec, expand_options


@expand_options
def run(
    source: SourceSpec,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="OUT.obs", help="The observations; - is standard output."
        ),
    ] = None,
    nav_out: Annotated[
        Path | None,
        typer.Option(metavar="OUT.nav", help="The ephemerides of the source and of --nav."),
    ] = None,
    calibration: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Remove this calibration from a rover's phases."),
    ] = None,
    *,
    sources: SourceArguments,
) -> None:
    """Write a source as RINEX 3.04. Ctrl-C ends a live source and leaves whole files."""
    if output is None and (nav_out is None or calibration is not None):
        raise InputError("convert needs a file to write; pass -o OUT.obs")

    from phasecal.tools.conversion import convert

    convert(source, sources, output, nav_out, calibration)
