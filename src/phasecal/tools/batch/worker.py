"""One row, as a worker runs it. Workers write no result: it travels back as values."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from phasecal.biascal.records.calibration_file import to_json
from phasecal.errors import PhasecalError
from phasecal.tools.batch.manifest import fingerprint
from phasecal.tools.batch.options import Job
from phasecal.workflows.jobs.baseline import BaselineJob
from phasecal.workflows.jobs.calibrate import CalibrateJob
from phasecal.workflows.jobs.solve import SolveJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.warning_log import collected_warnings

FINGERPRINT_KEY = "batch_job"  # in Calibration.method, or at the top of another result
_TRACK_SUMMARY_FORMAT = 1


@dataclass(frozen=True, slots=True)
class RowFiles:
    warnings: list[str]
    texts: dict[str, str] = field(default_factory=dict)  # by suffix, with .json last
    error: str = ""  # why there are none


def work(job: Job) -> RowFiles:
    # A Dask worker runs several jobs at once.
    with collected_warnings(this_thread_only=True) as warnings:
        try:
            if isinstance(job, CalibrateJob):
                return RowFiles(warnings, {".json": _calibrate(job)})
            texts, document = _solve(job) if isinstance(job, SolveJob) else ({}, _adjust(job))
        except PhasecalError as error:
            return RowFiles(warnings, error=error.as_raised)
    document |= {"warnings": warnings, FINGERPRINT_KEY: fingerprint(job)}
    return RowFiles(warnings, texts | {".json": json.dumps(document, indent=2) + "\n"})


def _calibrate(job: CalibrateJob) -> str:
    from phasecal.workflows.calibrate import calibrate

    calibration = calibrate(job, Observer()).calibration
    method = {**calibration.method, FINGERPRINT_KEY: fingerprint(job)}
    return to_json(replace(calibration, method=method))


def _adjust(job: BaselineJob) -> dict[str, Any]:
    from phasecal.workflows.baseline import adjust, baseline_document

    return baseline_document(adjust(job, Observer()))


def _solve(job: SolveJob) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the track, and a summary in the terms of a baseline's result, with the last fix."""
    from phasecal.formats.solutions.local_position import local_position
    from phasecal.workflows.solve import Solving

    with TemporaryDirectory() as folder:
        track = Path(folder) / "track.csv"
        solving = Solving(replace(job, output=track), Observer())
        for _ in solving:
            pass
        texts = {".csv": track.read_text(encoding="utf-8")}
    base, last = solving.run.inputs.base_position(), solving.last_fixed
    document: dict[str, Any] = {
        "format": _TRACK_SUMMARY_FORMAT,
        "epochs": solving.counts.total(),
        "fixed_epochs": solving.counts["fixed"],
        "fixed": last is not None,
        **(base.members() if base else {}),
    }
    if last is not None and last.xyz_m is not None and (place := local_position(last)):
        llh = place.latitude_deg, place.longitude_deg, place.height_m
        document |= {
            "rover_xyz_m": last.xyz_m.round(5).tolist(),
            "rover_llh": llh,
            "sigma_enu_m": place.sigma_enu_m,
            **dict(zip(solving.table.grid_columns, solving.table.grid_cells(*llh), strict=True)),
        }
    return texts, document
