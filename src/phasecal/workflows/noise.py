"""The stochastic model of a static receiver pair."""

from dataclasses import dataclass

from phasecal.baseline.estimators import Method
from phasecal.baseline.noise.components import SignalNoise, learn_noise
from phasecal.baseline.noise.file import noise_document
from phasecal.errors import NoResultError
from phasecal.rtk.weighting.noise_model import CurveNoise
from phasecal.workflows.jobs.noise import NoiseJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.run_files import write_json
from phasecal.workflows.running.static_run import StaticRun, read_static_run


@dataclass(frozen=True, slots=True)
class NoiseResult:
    run: StaticRun
    signals: list[SignalNoise]


def estimate(job: NoiseJob, observer: Observer[PairRun]) -> NoiseResult:
    with PairRun(job, observer, mode="static") as pair_run:
        pair_run.files.reserve(job.output)
        run = read_static_run(pair_run)
    signals = measure_noise(run)
    write_json(job.output, noise_document(signals, job.model, run.description()))
    return NoiseResult(run, signals)


@public(NoiseJob)
def estimate_noise(job: NoiseJob, observer: Observer[PairRun]) -> CurveNoise:
    """Measure a static pair's noise, as `phasecal noise` does. Pass the result on as `noise`."""
    return CurveNoise(signal.curve(job.model) for signal in estimate(job, observer).signals)


def measure_noise(run: StaticRun) -> list[SignalNoise]:
    adjustment = run.adjust(Method(estimator="vce"))
    if not adjustment.fixed:
        raise NoResultError(
            f"noise is measured on fixed ambiguities, and these are not: {adjustment.why_float}"
        )
    return learn_noise(run.session(), adjustment.fit)
