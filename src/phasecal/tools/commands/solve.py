"""`phasecal solve`: RTK with online calibration."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phasecal.errors import InputError
from phasecal.tools.options import (
    Base,
    PairArguments,
    Report,
    Rover,
    SolutionOutput,
    SourceArguments,
    expand_options,
)


class Mode(StrEnum):
    KINEMATIC = "kinematic"
    STATIC = "static"
    SINGLE_EPOCH = "single-epoch"


@expand_options
def run(
    rover: Rover,
    base: Base,
    output: SolutionOutput = None,
    mode: Annotated[Mode, typer.Option(help="How the rover may move.")] = Mode.KINEMATIC,
    no_calibration: Annotated[
        bool,
        typer.Option("--no-calibration", help="Leave GLONASS float; fix nothing across systems."),
    ] = False,
    intra_system: Annotated[
        bool, typer.Option("--intra-system", help="Fix GLONASS, but nothing across systems.")
    ] = False,
    noise: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Weights from `phasecal noise`.")
    ] = None,
    report: Report = None,
    nmea: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TARGET",
            help="Also send GGA, RMC and GST to a file, serial://PORT[:BAUD], or the clients of "
            "tcp://[HOST]:PORT (loopback without a host). Repeatable.",
        ),
    ] = None,
    *,
    sources: SourceArguments,
    pair: PairArguments,
) -> None:
    """Position a rover against a base, calibrating the pair's biases on the way."""
    if no_calibration and pair.calibration is not None:
        raise InputError("--calibration and --no-calibration contradict each other; give one")

    from phasecal.tools.pair_run import PairRun
    from phasecal.tools.solving import Outputs, solve

    noise_model = None
    if noise is not None:
        from phasecal.baseline.noise.file import load_noise_model

        noise_model = load_noise_model(noise)
    with PairRun(
        rover,
        base,
        sources,
        pair,
        mode=mode.value,
        calibrate=not no_calibration,
        inter_system=not (intra_system or no_calibration),
        noise=noise_model,
    ) as pair_run:
        inputs = (*pair_run.inputs, *([noise] if noise else []))
        solve(pair_run, Outputs(solutions=output, report=report, nmea=nmea or (), inputs=inputs))
