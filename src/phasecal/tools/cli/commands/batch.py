"""phasecal batch"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from phasecal.tools.cli.options import expand_options
from phasecal.workflows.jobs.calibrate import MethodArguments
from phasecal.workflows.jobs.pair import StationArguments


@expand_options
def run(
    manifest: Annotated[
        Path,
        typer.Argument(metavar="MANIFEST.csv", help="A table with name, rover, base and nav."),
    ],
    folder: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="Gets NAME.json for each row.")
    ],
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Local processes. Default: one for each core."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Run on this Dask cluster, whose workers see the files."
        ),
    ] = None,
    *,
    method: MethodArguments,
    pair: StationArguments,
) -> None:
    """Calibrate many pairs and days, and mark the jumps in each pair's biases.

    Paths are relative to the manifest. Its optional columns pair, base_xyz, base_llh, rover_xyz,
    date, signals, mask, start and end override the options. A rerun skips finished rows. Exit
    status 1 means that some row gave no calibration.
    """
    from phasecal.errors import InputError, NoResultError
    from phasecal.files.writing import check_output
    from phasecal.tools.batch import executors, summary
    from phasecal.tools.batch.manifest import input_files, read_manifest
    from phasecal.tools.batch.running import run_rows

    if scheduler is not None and workers is not None:
        raise InputError("--workers counts local processes; leave it out with --scheduler")
    rows = read_manifest(manifest, pair, method)
    inputs = [manifest, *{path for row in rows if row.job for path in input_files(row.job)}]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    for name in (summary.SUMMARY_FILE, summary.HISTORY_FILE, summary.REPORT_FILE):
        check_output(folder / name, inputs)

    open_executor = partial(executors.local_processes, workers)
    if scheduler is not None:
        open_executor = partial(executors.dask_cluster, scheduler)
    results = run_rows(rows, manifest, folder, open_executor)
    outcome = summary.Summary(results)
    outcome.write(folder, inputs)
    typer.echo(outcome.text(), err=True)
    if any(result.status in ("failed", "undecided") for result in results):
        raise NoResultError(f"some rows gave no calibration; see {folder / summary.SUMMARY_FILE}")
