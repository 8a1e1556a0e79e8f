"""Precise point positioning of one receiver."""

from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from phasecal.errors import InputError
from phasecal.formats.solutions.table import Cell, SolutionTable
from phasecal.formats.solutions.writer import open_solution_writer
from phasecal.gnss.signals import LIGHT_SPEED_MPS, POSITIONING_SYSTEMS, SYSTEM_LETTERS
from phasecal.ppp.options import PppOptions
from phasecal.ppp.parameters import GRADIENTS, WET
from phasecal.ppp.processor import PppEpoch
from phasecal.ppp.state_file import save_state
from phasecal.sources.opening import is_live
from phasecal.workflows.jobs.ppp import PppJob
from phasecal.workflows.running.grids import table_of
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.ppp_priors import priors_of
from phasecal.workflows.running.ppp_run import PppRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.solutions import Solutions

_BIASED = range(1, POSITIONING_SYSTEMS)
OWN_COLUMNS = (
    "clock_ns", "clock_system", "zenith_delay_m", "sigma_zenith_delay_m", "gradient_e_mm",
    "gradient_n_mm", *(f"isb_{SYSTEM_LETTERS[system].lower()}_ns" for system in _BIASED),
)  # fmt: skip


def position(
    job: PppJob, observer: Observer[PppRun], table: SolutionTable
) -> Generator[PppEpoch, None, None]:
    """Yield each epoch's result once it has gone to the output, and save the state at the end."""
    if job.direction == "both" and is_live(job.source):
        raise InputError("--direction both needs the end of the data; give a file, or leave it out")
    options = PppOptions(
        mode=job.mode,
        direction=job.direction,
        hold_s=job.hold,
        weights=job.weights,
        robust=not job.no_robust,
        by_system=job.by_system,
        isb_interval_s=job.isb_interval,
        gradients=not job.no_gradients,
        priors=priors_of(job),
    )
    run = PppRun(job, options, observer, job.resume, job.antenna_height)
    run.files.inputs += RunFiles([job.position, job.geoid]).inputs
    with run, ExitStack() as stack:
        run.files.reserve(job.output, job.save_state)
        writer = None
        if job.output is not None:
            opening = open_solution_writer(job.output, table, run.source.live)
            writer = stack.enter_context(opening)
        for result in run:
            if writer is not None:
                writer.write(result.solution, _extra_cells(result))
            yield result
    if job.save_state is not None:
        save_state(run.processor.state, Path(job.save_state))


@public(PppJob)
def solve_ppp(job: PppJob, observer: Observer[PppRun]) -> Solutions:
    """Position one receiver from precise orbits and clocks, as `phasecal ppp` does."""
    table = table_of(job, OWN_COLUMNS)
    rows = ((result.solution, _extra_cells(result)) for result in position(job, observer, table))
    return Solutions(rows, job, is_live(job.source), table)


def _extra_cells(result: PppEpoch) -> list[Cell]:
    estimate = result.estimate
    if estimate is None:
        return []
    clock_ns, *biases_ns = (
        None if metres is None else float(metres) / LIGHT_SPEED_MPS * 1e9
        for metres in (estimate.clock_m, *map(estimate.biases_m.get, _BIASED))
    )
    return [
        clock_ns,
        SYSTEM_LETTERS[estimate.reference],
        result.zenith_delay_m,
        float(np.sqrt(estimate.covariance_m2[WET, WET])),
        *(1000 * estimate.shared[GRADIENTS]).tolist(),
        *biases_ns,
    ]
