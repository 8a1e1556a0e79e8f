"""phasecal calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from phasecal.tools.calibration_options import MethodArguments
from phasecal.tools.options import (
    Base,
    JsonOutput,
    PairArguments,
    Report,
    Rover,
    SourceArguments,
    expand_options,
)

_LIVE_PRECISION_MM = 1.0
_LIVE_PATIENCE_MINUTES = 30.0


@expand_options
def run(
    rover: Rover,
    base: Base,
    output: JsonOutput = Path("-"),
    report: Report = None,
    precision: Annotated[
        float | None,
        typer.Option(
            metavar="MM",
            help="Stop at this sigma in mm/channel, and 0.02 cycle times this for F-ISBs. "
            f"Default: {_LIVE_PRECISION_MM:g} when live; files are read to their end.",
        ),
    ] = None,
    patience: Annotated[
        float | None,
        typer.Option(
            metavar="MINUTES",
            help="Stop after this much data, with whatever has converged. "
            f"Default: {_LIVE_PATIENCE_MINUTES:g} when live.",
        ),
    ] = None,
    no_store: Annotated[
        bool, typer.Option("--no-store", help="Do not add the result to the store.")
    ] = False,
    *,
    method: MethodArguments,
    sources: SourceArguments,
    pair: PairArguments,
) -> None:
    """Measure the phase biases of a receiver pair, rover minus base.

    The result also goes to the store, where `solve` finds it. Exit status 1 means that nothing
    converged.
    """
    from phasecal.files.writing import check_output
    from phasecal.tools import calibrating
    from phasecal.tools.pair_run import PairRun
    from phasecal.tools.stopping import StopRule

    pair_run = PairRun(rover, base, sources, pair, use_store=False, **method.engine_options())
    with pair_run:
        check_output(output, pair_run.inputs)
        if pair_run.live:
            precision = _LIVE_PRECISION_MM if precision is None else precision
            patience = _LIVE_PATIENCE_MINUTES if patience is None else patience
        rule = StopRule(pair_run, precision, patience)
        if report is not None:
            from phasecal.tools.report.collector import RunCollector

            check_output(report, (*pair_run.inputs, output))
            collector = RunCollector(pair_run)
        calibration = calibrating.measure(pair_run, rule)

    typer.echo(calibrating.outcome_text(calibration, rule), err=True)
    if not no_store:
        calibrating.add_to_store(calibration)
    calibrating.save_result(calibration, output, pair_run.inputs)
    if report is not None:
        from phasecal.tools.report.pair_report import write_pair_report

        write_pair_report(report, collector, "calibrate")
    calibrating.check_converged(calibration, pair_run)
