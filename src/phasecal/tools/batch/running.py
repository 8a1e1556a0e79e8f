"""Run a manifest's rows, and keep each result the moment that it arrives."""

import logging
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.calibration_file import load_calibration
from phasecal.errors import InputError
from phasecal.files.text import read_json
from phasecal.files.writing import atomic_output
from phasecal.tools.batch.executors import OpenExecutor, run_all
from phasecal.tools.batch.manifest import Row, fingerprint, input_files
from phasecal.tools.batch.options import Job
from phasecal.tools.batch.worker import FINGERPRINT_KEY, RowFiles, work
from phasecal.tools.text.biases import bias_notes
from phasecal.tools.text.tables import printable
from phasecal.workflows.jobs.baseline import BaselineJob
from phasecal.workflows.jobs.calibrate import CalibrateJob
from phasecal.workflows.jobs.solve import SolveJob

logger = logging.getLogger(__name__)

_TELLTALE_KEYS = {"biases": CalibrateJob, "fixed_epochs": SolveJob, "estimator": BaselineJob}


@dataclass(frozen=True, slots=True)
class RowResult:
    row: Row
    calibration: Calibration | None = None
    position: dict[str, Any] = field(default_factory=dict)  # the JSON of `solve` or `baseline`
    error: str = ""

    @property
    def status(self) -> Literal["converged", "partial", "undecided", "fixed", "float", "failed"]:
        if self.position:
            return "fixed" if self.position.get("fixed") else "float"
        if self.calibration is None:
            return "failed"
        converged = [bias.state == "converged" for bias in self.calibration.biases]
        return "undecided" if not any(converged) else "converged" if all(converged) else "partial"

    @property
    def message(self) -> str:
        if self.position:
            remarks = self.position.get("reason"), *self.position.get("warnings", ())
            return printable("; ".join(filter(None, remarks)))
        if self.calibration is None:
            return printable(self.error)
        if not self.calibration.biases:
            return "no phase bias applies to the signals that both receivers share"
        return "; ".join(bias_notes(b for b in self.calibration.biases if b.state != "converged"))


def run_rows(
    rows: Sequence[Row], manifest: Path, folder: Path, open_executor: OpenExecutor
) -> list[RowResult]:
    """Return a result for each row, in order. Rows finished by an earlier run are not run again."""
    _check_folder(rows, folder)
    results: dict[int, RowResult] = {}
    jobs: dict[int, Job] = {}
    for place, row in enumerate(rows):
        if row.job is None:
            results[place] = RowResult(row, error=row.problem)
            _tell(results[place], f"row {place + 1}")
        elif finished := _finished(row, row.job, folder):
            results[place] = finished
        else:
            jobs[place] = row.job
    if skipped := sum(result.status != "failed" for result in results.values()):
        logger.info("skipping %d of %d rows, which are finished", skipped, len(rows))
    if jobs:
        logger.info("running %d of %d rows", len(jobs), len(rows))
    with closing(run_all(work, jobs, open_executor)) as outcomes:
        for place, outcome in outcomes:
            inputs = [manifest, *input_files(jobs[place])]
            results[place] = _keep(rows[place], outcome, folder, inputs)
            _tell(results[place], f"{len(results)} of {len(rows)}")
    return [results[place] for place in range(len(rows))]


def _finished(row: Row, job: Job, folder: Path) -> RowResult | None:
    """Return an earlier result of the same job, unless an input has changed since."""
    suffixes = (".csv", ".json") if isinstance(job, SolveJob) else (".json",)
    try:
        written_ns = min((folder / f"{row.name}{end}").stat().st_mtime_ns for end in suffixes)
        result = _read_result(row, folder)
        changed = any(file.stat().st_mtime_ns > written_ns for file in input_files(job))
    except (OSError, InputError):
        return None
    marks = result.calibration.method if result.calibration else result.position
    return result if marks.get(FINGERPRINT_KEY) == fingerprint(job) and not changed else None


def _read_result(row: Row, folder: Path) -> RowResult:
    path = folder / f"{row.name}.json"
    if isinstance(row.job, CalibrateJob):
        return RowResult(row, load_calibration(path))
    return RowResult(row, position=read_json(path))


def _keep(
    row: Row, outcome: RowFiles | Exception, folder: Path, inputs: Sequence[Path]
) -> RowResult:
    if isinstance(outcome, Exception):
        return RowResult(row, error=f"the worker failed: {type(outcome).__name__}: {outcome}")
    for warning in outcome.warnings:
        logger.warning("%s: %s", row.name, printable(warning))
    try:
        for suffix, text in outcome.texts.items():
            with atomic_output(folder / f"{row.name}{suffix}", inputs=inputs) as file:
                file.write(text)
        return _read_result(row, folder) if outcome.texts else RowResult(row, error=outcome.error)
    except InputError as error:
        return RowResult(row, error=str(error))


def _check_folder(rows: Sequence[Row], folder: Path) -> None:
    """Refuse to write one command's results over another's."""
    for row in rows:
        with suppress(InputError):
            earlier = read_json(folder / f"{row.name}.json") if row.job else {}
            found = next((job for key, job in _TELLTALE_KEYS.items() if key in earlier), None)
            if found not in (None, type(row.job)):
                break
    else:
        return
    raise InputError(f"{folder}: it holds the results of another --command; name a new folder")


def _tell(result: RowResult, progress: str) -> None:
    name = printable(result.row.name)
    if result.status == "failed":
        logger.warning("[%s] %s: failed: %s", progress, name, result.message)
    else:
        logger.info("[%s] %s: %s", progress, name, result.status)
