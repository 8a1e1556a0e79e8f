"""`phasecal velocity`: time-differenced displacement."""

from pathlib import Path
from typing import Annotated

import typer

from phasecal.tools.options import SourceArguments, SourceSpec, expand_options
from phasecal.tools.ppp_options import ProductArguments


@expand_options
def run(
    source: SourceSpec,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="CSV. Default: standard output."),
    ] = None,
    *,
    products: ProductArguments,
    sources: SourceArguments,
) -> None:
    """Measure one receiver's displacement from epoch to epoch, with no time to converge."""
    from phasecal.ppp.options import PppOptions
    from phasecal.tools.ppp_run import PppRun, write_steps

    with PppRun(source, sources, products, PppOptions(mode="kinematic")) as ppp_run:
        write_steps(ppp_run, output)
