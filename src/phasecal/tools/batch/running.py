"""Run a manifest's rows, and keep each result the moment that it arrives."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.calibration_file import load_calibration, save_calibration
from phasecal.errors import InputError
from phasecal.tools.batch.executors import OpenExecutor, run_all
from phasecal.tools.batch.manifest import Row, fingerprint, input_files
from phasecal.tools.batch.worker import FINGERPRINT_KEY, Outcome, work
from phasecal.tools.text.biases import bias_notes
from phasecal.tools.text.tables import printable
from phasecal.workflows.jobs.calibrate import CalibrateJob

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class RowResult:
    row: Row
    calibration: Calibration | None
    error: str = ""

    @property
    def status(self) -> Literal["converged", "partial", "undecided", "failed"]:
        if self.calibration is None:
            return "failed"
        converged = [bias.state == "converged" for bias in self.calibration.biases]
        return "undecided" if not any(converged) else "converged" if all(converged) else "partial"

    @property
    def message(self) -> str:
        if self.calibration is None:
            return printable(self.error)
        if not self.calibration.biases:
            return "no phase bias applies to the signals that both receivers share"
        return "; ".join(bias_notes(b for b in self.calibration.biases if b.state != "converged"))


def run_rows(
    rows: Sequence[Row], manifest: Path, folder: Path, open_executor: OpenExecutor
) -> list[RowResult]:
    """Return a result for each row, in order. Rows finished by an earlier run are not run again."""
    results: dict[int, RowResult] = {}
    jobs: dict[int, CalibrateJob] = {}
    for place, row in enumerate(rows):
        if row.job is None:
            results[place] = RowResult(row, None, row.problem)
            _tell(results[place], f"row {place + 1}")
        elif finished := _finished(row.job, _result_path(folder, row)):
            results[place] = RowResult(row, finished)
        else:
            jobs[place] = row.job
    if skipped := sum(result.calibration is not None for result in results.values()):
        logger.info("skipping %d of %d rows, which are finished", skipped, len(rows))
    if jobs:
        logger.info("calibrating %d of %d rows", len(jobs), len(rows))
    with closing(run_all(work, jobs, open_executor)) as outcomes:
        for place, outcome in outcomes:
            inputs = [manifest, *input_files(jobs[place])]
            results[place] = _keep(rows[place], outcome, folder, inputs)
            _tell(results[place], f"{len(results)} of {len(rows)}")
    return [results[place] for place in range(len(rows))]


def _result_path(folder: Path, row: Row) -> Path:
    return folder / f"{row.name}.json"


def _finished(job: CalibrateJob, path: Path) -> Calibration | None:
    """Return an earlier result of the same job, unless an input has changed since."""
    try:
        written_ns = path.stat().st_mtime_ns
        calibration = load_calibration(path)
        changed = any(file.stat().st_mtime_ns > written_ns for file in input_files(job))
    except (OSError, InputError):
        return None
    same_job = calibration.method.get(FINGERPRINT_KEY) == fingerprint(job)
    return calibration if same_job and not changed else None


def _keep(
    row: Row, outcome: Outcome | Exception, folder: Path, inputs: Sequence[Path]
) -> RowResult:
    if isinstance(outcome, Exception):
        return RowResult(row, None, f"the worker failed: {type(outcome).__name__}: {outcome}")
    for warning in outcome.warnings:
        logger.warning("%s: %s", row.name, printable(warning))
    if outcome.calibration is not None:
        try:
            save_calibration(outcome.calibration, _result_path(folder, row), inputs)
        except InputError as error:
            return RowResult(row, None, str(error))
    return RowResult(row, outcome.calibration, outcome.error)


def _tell(result: RowResult, progress: str) -> None:
    name = printable(result.row.name)
    if result.calibration is None:
        logger.warning("[%s] %s: failed: %s", progress, name, result.message)
    else:
        logger.info("[%s] %s: %s", progress, name, result.status)
