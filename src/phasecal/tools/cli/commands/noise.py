"""`phasecal noise`"""

import typer

from phasecal.tools.cli.options import Report, expand_options
from phasecal.tools.cli.terminal import PairTerminal
from phasecal.workflows.jobs.noise import NoiseJob


@expand_options
def run(job: NoiseJob, report: Report = None) -> None:
    """Measure the noise of a static receiver pair, for `solve --noise` and `baseline --noise`.

    Exit status 1 means that the ambiguities could not be fixed, or that there were too few epochs.
    """
    from phasecal.tools.text.biases import pair_name
    from phasecal.tools.text.noise import NOISE_HEADER, NOISE_LEGEND, noise_rows
    from phasecal.tools.text.places import base_text
    from phasecal.tools.text.tables import text_table
    from phasecal.workflows.noise import estimate

    result = estimate(job, PairTerminal(report))
    typer.echo(f"{pair_name(result.run.calibration)}, {len(result.run.epochs)} epochs", err=True)
    typer.echo(base_text(result.run.base), err=True)
    typer.echo(f"{text_table(NOISE_HEADER, noise_rows(result.signals))}\n{NOISE_LEGEND}", err=True)
    if report is not None:
        from phasecal.tools.report.noise_report import write_noise_report

        write_noise_report(report, result.run, result.signals, job.model)
