"""phasecal batch"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from phasecal.tools.batch.options import BatchArguments
from phasecal.tools.cli.options import expand_options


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
    arguments: BatchArguments,
) -> None:
    """Calibrate many pairs and mark the jumps in their biases, or position many rovers.

    Paths are relative to the manifest. Its optional columns, such as base_xyz, base_llh,
    base_antenna_height and rover_antenna_height, override the options for one row. A rerun skips
    finished rows. Exit status 1 means that some row gave no result.
    """
    from phasecal.errors import InputError, NoResultError
    from phasecal.files.writing import check_output
    from phasecal.tools.batch import executors, summary
    from phasecal.tools.batch.manifest import input_files, read_manifest
    from phasecal.tools.batch.positions import PositionSummary
    from phasecal.tools.batch.running import run_rows

    if scheduler is not None and workers is not None:
        raise InputError("--workers counts local processes; leave it out with --scheduler")
    rows = read_manifest(manifest, arguments)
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
    is_calibrating = arguments.command == "calibrate"
    outcome = (summary.CalibrationSummary if is_calibrating else PositionSummary)(results)
    outcome.write(folder, inputs)
    typer.echo(outcome.text(), err=True)
    if any(result.status in ("failed", "undecided") for result in results):
        wanted = "calibration" if is_calibrating else "position"
        raise NoResultError(f"some rows gave no {wanted}; see {folder / summary.SUMMARY_FILE}")
