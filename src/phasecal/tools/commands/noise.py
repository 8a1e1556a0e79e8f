"""phasecal noise"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phasecal.tools.options import (
    Base,
    JsonOutput,
    PairArguments,
    Report,
    Rover,
    SourceArguments,
    expand_options,
)


class ModelChoice(StrEnum):
    edm = "edm"
    rsm1 = "rsm1"
    rsm2 = "rsm2"
    rsm3 = "rsm3"


@expand_options
def run(
    rover: Rover,
    base: Base,
    output: JsonOutput = Path("-"),
    model: Annotated[
        ModelChoice,
        typer.Option(
            help="The model to save. edm: 3 mm and 0.3 m over sin e. rsm1: scaled for each system. "
            "rsm2: for each band and observable. rsm3: curves fitted to single satellites."
        ),
    ] = ModelChoice.rsm3,
    report: Report = None,
    *,
    sources: SourceArguments,
    pair: PairArguments,
) -> None:
    """Measure the noise of a static receiver pair, for `solve --noise` and `baseline --noise`.

    Exit status 1 means that the ambiguities could not be fixed, or that there were too few epochs.
    """
    from phasecal.baseline.noise.file import noise_document
    from phasecal.tools import static_run
    from phasecal.tools.noise_result import NOISE_HEADER, NOISE_LEGEND, measure_noise, noise_rows
    from phasecal.tools.pair_run import PairRun
    from phasecal.tools.summary import pair_name, text_table

    with PairRun(rover, base, sources, pair, mode="static") as pair_run:
        static_run.check_outputs(output, report, pair_run.inputs)
        data = static_run.read_static_run(pair_run)

    signals = measure_noise(data)
    typer.echo(f"{pair_name(data.calibration)}, {len(data.epochs)} epochs", err=True)
    typer.echo(f"{text_table(NOISE_HEADER, noise_rows(signals))}\n{NOISE_LEGEND}", err=True)
    document = noise_document(signals, model.value, data.description())
    static_run.write_json(output, document, pair_run.inputs)
    if report is not None:
        from phasecal.tools.report.noise_report import write_noise_report

        write_noise_report(report, data, signals, model.value, pair_run.inputs)
