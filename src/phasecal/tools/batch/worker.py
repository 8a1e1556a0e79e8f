"""One calibration, as a worker runs it. Workers only read: results travel back as values."""

import logging
import threading
from dataclasses import dataclass, replace

from phasecal.biascal.records.calibration import Calibration
from phasecal.errors import PhasecalError
from phasecal.tools.batch.manifest import Job

FINGERPRINT_KEY = "batch_job"  # in Calibration.method
_KEPT_WARNINGS = 10


@dataclass(frozen=True, slots=True)
class Outcome:
    calibration: Calibration | None
    warnings: list[str]
    error: str = ""  # why there is no calibration


class _Warnings(logging.Handler):
    """Keeps this thread's warnings, because a Dask worker runs several jobs at once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and len(self.messages) < _KEPT_WARNINGS:
            self.messages.append(record.getMessage())


def calibrate(job: Job) -> Outcome:
    from phasecal.tools.calibrating import measure
    from phasecal.tools.pair_run import PairRun

    warnings, logger = _Warnings(), logging.getLogger("phasecal")
    logger.addHandler(warnings)
    try:
        options = job.method.engine_options()
        with PairRun(
            job.rover, job.base, job.sources, job.pair, use_store=False, quiet=True, **options
        ) as run:
            calibration = measure(run)
    except PhasecalError as error:
        return Outcome(None, warnings.messages, str(error))
    finally:
        logger.removeHandler(warnings)
    method = {**calibration.method, FINGERPRINT_KEY: job.fingerprint}
    return Outcome(replace(calibration, method=method), warnings.messages)
