"""One receiver's displacement from epoch to epoch."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import numpy as np

from phasecal.errors import InputError, NoResultError
from phasecal.files.writing import atomic_output, direct_output
from phasecal.formats.solutions.writer import LAYOUTS
from phasecal.gnss.diagnosis.advice import main_losses
from phasecal.gnss.time import to_iso
from phasecal.ppp.options import PppOptions
from phasecal.ppp.velocity import Step, displacements
from phasecal.workflows.jobs.declaring import File
from phasecal.workflows.jobs.ppp import VelocityJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.ppp_run import PppRun

log = logging.getLogger(__name__)

_STEP_COLUMNS = (
    "time", "de_m", "dn_m", "du_m", "interval_s", "ve_mps", "vn_mps", "vu_mps",
    "total_e_m", "total_n_m", "total_u_m", "sigma_e_m", "sigma_n_m", "sigma_u_m",
    "satellites", "slips",
)  # fmt: skip


def measure_steps(job: VelocityJob, observer: Observer[PppRun]) -> None:
    with PppRun(job, PppOptions(mode="kinematic"), observer) as run:
        _write_steps(run, job.output or "-")


def _write_steps(run: PppRun, target: File) -> None:
    if Path(target).suffix.lower() in LAYOUTS:
        raise InputError(f"{target}: displacements are written as CSV only; end the name in .csv")
    run.files.reserve(target)
    total_m, count = np.zeros(3), 0
    with ExitStack() as stack:
        file: TextIO | None = None
        for step in displacements(run):
            if file is None:
                file = stack.enter_context(
                    (direct_output if run.source.live else atomic_output)(target)
                )
                file.write(",".join(_STEP_COLUMNS) + "\n")
            total_m, count = total_m + step.displacement_m, count + 1
            file.write(_step_row(step, total_m.tolist()))
            if run.source.live:
                file.flush()
    account = run.processor.account
    if not count:
        raise NoResultError(
            "no displacement: no two successive epochs share five satellites without a slip: "
            + ("there is only one epoch" if account.epochs == 1 else main_losses(account))
        )
    if lost := run.processor.counts["float"] - 1 - count:
        log.warning("%d steps had too few satellites, so the totals lack their motion", lost)


def _step_row(step: Step, total_m: list[float]) -> str:
    numbers = [
        *step.displacement_m,
        step.interval_s,
        *step.displacement_m / step.interval_s,
        *total_m,
        *np.sqrt(step.covariance_m2.diagonal()),
    ]
    cells = ",".join(f"{number:z.5f}" for number in numbers)
    return f"{to_iso(step.time_ns)},{cells},{step.satellites},{step.slips}\n"
