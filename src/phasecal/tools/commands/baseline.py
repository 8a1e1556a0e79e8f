"""phasecal baseline"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phasecal.errors import InputError
from phasecal.tools.options import (
    Base,
    JsonOutput,
    PairArguments,
    Report,
    Rover,
    SourceArguments,
    expand_options,
)


class EstimatorChoice(StrEnum):
    ls = "ls"
    vce = "vce"
    sve = "sve"


class SmoothingChoice(StrEnum):
    fast = "fast"
    gcv = "gcv"
    vce = "vce"


@expand_options
def run(
    rover: Rover,
    base: Base,
    output: JsonOutput = Path("-"),
    estimator: Annotated[
        EstimatorChoice,
        typer.Option(
            help="ls: least squares. vce: with system weights from the residuals. "
            "sve: also with smooth systematic errors, such as multipath."
        ),
    ] = EstimatorChoice.sve,
    smoothing: Annotated[
        SmoothingChoice | None,
        typer.Option(help="How sve chooses each error's smoothness. Default: fast."),
    ] = None,
    magnitude: Annotated[
        float | None,
        typer.Option(
            metavar="CYCLES",
            help="The prior size of sve's errors. Default: each satellite's from its residuals.",
        ),
    ] = None,
    window: Annotated[
        float | None,
        typer.Option(
            metavar="MINUTES", help="Also adjust consecutive windows, for their repeatability."
        ),
    ] = None,
    interval: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Use one epoch in this time. Default: all, up to 120,000 phases.",
        ),
    ] = None,
    noise: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Weights from `phasecal noise`.")
    ] = None,
    report: Report = None,
    *,
    sources: SourceArguments,
    pair: PairArguments,
) -> None:
    """Adjust a static session as a whole, for the best position of the rover marker.

    A result that could not be fixed says "fixed": false, and why.
    """
    from phasecal.baseline.estimators import Method
    from phasecal.baseline.noise.file import load_noise_model
    from phasecal.tools import static_run
    from phasecal.tools.baseline_result import baseline_document, baseline_summary, solve_baseline
    from phasecal.tools.pair_run import PairRun

    if estimator != EstimatorChoice.sve and (smoothing is not None or magnitude is not None):
        raise InputError("--smoothing and --magnitude apply only to --estimator sve")
    static_run.check_range("--magnitude", magnitude, 0.001, 10)
    static_run.check_range("--window", window, 0.1, 100_000)
    static_run.check_range("--interval", interval, 0.01, 3600)
    method = Method(
        estimator=estimator.value,
        smoothing=(smoothing or SmoothingChoice.fast).value,
        magnitude_cycles=magnitude,
    )
    noise_model = None if noise is None else load_noise_model(noise)
    with PairRun(rover, base, sources, pair, mode="static", noise=noise_model) as pair_run:
        inputs = (*pair_run.inputs, *([noise] if noise else []))
        static_run.check_outputs(output, report, inputs)
        data = static_run.read_static_run(pair_run, interval)

    result = solve_baseline(data, method, None if window is None else 60 * window)
    typer.echo(baseline_summary(result), err=True)
    static_run.write_json(output, baseline_document(result), inputs)
    if report is not None:
        from phasecal.tools.report.baseline_report import write_baseline_report

        write_baseline_report(report, result, inputs)
