"""One calibration, as a worker runs it. Workers only read: results travel back as values."""

from dataclasses import dataclass, replace

from phasecal.biascal.records.calibration import Calibration
from phasecal.errors import PhasecalError
from phasecal.tools.batch.manifest import fingerprint
from phasecal.workflows.jobs.calibrate import CalibrateJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.warning_log import collected_warnings

FINGERPRINT_KEY = "batch_job"  # in Calibration.method


@dataclass(frozen=True, slots=True)
class Outcome:
    calibration: Calibration | None
    warnings: list[str]
    error: str = ""  # why there is no calibration


def work(job: CalibrateJob) -> Outcome:
    from phasecal.workflows.calibrate import calibrate

    # A Dask worker runs several jobs at once.
    with collected_warnings(this_thread_only=True) as warnings:
        try:
            calibration = calibrate(job, Observer()).calibration
        except PhasecalError as error:
            return Outcome(None, warnings, error.as_raised)
    method = {**calibration.method, FINGERPRINT_KEY: fingerprint(job)}
    return Outcome(replace(calibration, method=method), warnings)
