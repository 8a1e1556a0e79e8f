"""`phasecal ppp`: precise point positioning."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phasecal.errors import InputError
from phasecal.tools.options import (
    Report,
    SolutionOutput,
    SourceArguments,
    SourceSpec,
    expand_options,
)
from phasecal.tools.ppp_options import PriorArguments, ProductArguments


class Mode(StrEnum):
    STATIC = "static"
    KINEMATIC = "kinematic"


class Weights(StrEnum):
    EQUAL = "equal"
    POSTERIOR = "posterior"
    HELMERT = "helmert"


@expand_options
def run(
    source: SourceSpec,
    output: SolutionOutput = None,
    mode: Annotated[Mode, typer.Option(help="How the receiver may move.")] = Mode.STATIC,
    hold: Annotated[
        float, typer.Option(metavar="SECONDS", help="Kinematic: one position for each such period.")
    ] = 0.0,
    weights: Annotated[Weights, typer.Option(help="How systems are weighted.")] = Weights.HELMERT,
    by_system: Annotated[
        bool, typer.Option("--by-system", help="Solve each system alone, and sum the results.")
    ] = False,
    isb_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long an inter-system bias is constant.")
    ] = 3600.0,
    no_robust: Annotated[
        bool, typer.Option("--no-robust", help="Trust every observation and prediction.")
    ] = False,
    no_gradients: Annotated[
        bool, typer.Option("--no-gradients", help="Estimate no troposphere gradients.")
    ] = False,
    resume: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Go on from a saved state.")
    ] = None,
    save_state: Annotated[
        Path | None, typer.Option(metavar="OUT.json", help="Save the state for the next run.")
    ] = None,
    report: Report = None,
    *,
    products: ProductArguments,
    priors: PriorArguments,
    sources: SourceArguments,
) -> None:
    """Position one receiver from precise orbits and clocks, for instance to survey a base."""
    for option, seconds in (("--hold", hold), ("--isb-interval", isb_interval)):
        if not 0 <= seconds <= 1e9:
            raise InputError(f"{option}: {seconds:g} is no duration; give 0 or more seconds")
    if hold and mode is Mode.STATIC:
        raise InputError("--hold needs --mode kinematic; a static position is held throughout")
    if by_system and priors.isb:
        raise InputError("--by-system gives each system a free clock; leave it out to use --isb")

    from phasecal.ppp.options import PppOptions
    from phasecal.tools.ppp_run import PppRun, write_positions

    options = PppOptions(
        mode=mode.value,
        hold_s=hold,
        weights=weights.value,
        robust=not no_robust,
        by_system=by_system,
        isb_interval_s=isb_interval,
        gradients=not no_gradients,
        priors=priors.priors(),
    )
    with PppRun(source, sources, products, options, resume) as ppp_run:
        ppp_run.inputs += [Path(priors.position)] if priors.position else []
        write_positions(ppp_run, output, report, save_state)
