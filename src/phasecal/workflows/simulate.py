"""Synthetic receivers as files."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from phasecal.errors import InputError
from phasecal.files.toml_tables import updated
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Biases, Scenario, load_scenario
from phasecal.simulator.stream_options import WireFormat
from phasecal.simulator.truth import Truth
from phasecal.workflows.jobs.declaring import listed
from phasecal.workflows.jobs.simulate import SimulateJob
from phasecal.workflows.jobs.sources import SourceArguments
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.public import public

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class SimulatedPair:
    """The files that were written, and the right answers."""

    rover: Path
    base: Path
    nav: Path
    truth: Truth


def simulate(job: SimulateJob, observer: Observer[None]) -> SimulatedPair:
    if job.output is None:
        raise InputError("say where the files go with -o DIR")
    scenario, done = scenario_of(job), 0
    total = sum(
        math.ceil(scenario.duration_s / (receiver.interval_s or scenario.interval_s))
        for receiver in (scenario.rover, scenario.base)
    )
    with observer.task("simulating", lambda: min(done / total, 1.0)) as advance:

        def count_epoch() -> None:
            nonlocal done
            done += 1
            advance()

        simulation, inputs = Simulation(scenario), listed(job.scenario)
        paths = write_simulation(
            simulation, Path(job.output), wire_format(job), inputs, count_epoch
        )
    _log.info("wrote %s to %s", ", ".join(path.name for path in paths), job.output)
    rover, base, nav, *_ = paths
    return SimulatedPair(rover, base, nav, simulation.truth)


@public(SimulateJob)
def simulate_pair(job: SimulateJob, observer: Observer[None]) -> SimulatedPair:
    """Write a synthetic rover and base into a folder, as `phasecal simulate -o` does."""
    return simulate(job, observer)


def wire_format(job: SimulateJob) -> WireFormat | None:
    return None if job.format == "rinex" else job.format


def scenario_of(job: SimulateJob) -> Scenario:
    SourceArguments(epochs=job.epochs)  # checks it
    biases = bias_keys(job)
    scenario = Scenario() if job.scenario is None else load_scenario(job.scenario)
    # A bias on a band asks for that band.
    bands = [scenario.signals, *(group[:2] for group in biases["fractional_isb"] if group[1:])]
    stream = {"stream": {"format": job.format}} if wire_format(job) else {}
    given = {key: value for key in ("epochs", "seed") if (value := getattr(job, key)) is not None}
    return scenario.changed(signals=",".join(bands), rover=biases | stream, base=stream, **given)


def bias_keys(job: SimulateJob) -> dict[str, Any]:
    """Return the bias options as the keys of a scenario's receiver, checked."""
    ifb_rate, cycles = job.ifb_rate, {}
    for word in ",".join(listed(job.fractional_isb)).replace(",", " ").split():
        band, _, number = word.partition("=")
        try:
            cycles[band.upper()] = float(number)
        except ValueError:
            raise InputError(
                f"--fractional-isb: {word!r} is not BAND=CYCLES; write it as E1=0.25"
            ) from None
    if ifb_rate is not None and not abs(ifb_rate) <= 1:
        raise InputError(
            f"--ifb-rate: {ifb_rate:g} is not between -1 and 1; the unit is metres per channel"
        )
    keys = {"fractional_isb": cycles} | ({} if ifb_rate is None else {"ifb_rate_m": ifb_rate})
    try:
        updated(Biases(), keys)
    except InputError as error:
        raise InputError(str(error).replace("fractional_isb", "--fractional-isb", 1)) from None
    return keys
