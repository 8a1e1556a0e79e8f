"""The phase biases of a receiver pair."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from phasecal.arrays import Triple
from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.calibration_file import load_calibration, save_calibration
from phasecal.biascal.records.store import Store
from phasecal.errors import InputError, NoResultError
from phasecal.gnss.diagnosis.advice import has_main_loss, main_losses
from phasecal.gnss.records import Record
from phasecal.gnss.solution import Solution
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import Role
from phasecal.workflows.jobs.calibrate import LIVE_PATIENCE_MINUTES, LIVE_PRECISION_MM, CalibrateJob
from phasecal.workflows.running.markers import read_marker
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.stopping import StopRule

logger = logging.getLogger(__name__)

_ROVER_TOLERANCE_M = 0.03


class _RoverCheck:
    """Holds a known rover position against the first fix of an engine that was not told it.

    A wrong position can otherwise pass for a bias on a band with few satellites.
    """

    def __init__(self, run: PairRun, known_xyz_m: Triple) -> None:
        self._known_xyz_m = known_xyz_m
        self._engine: Engine | None = run.new_engine(rover_xyz_m=None, calibrate=False)

    def observe(self, role: Role, record: Record, _: Solution | None) -> None:
        free = self._engine.feed(role, record) if self._engine else None
        if free is None or free.status != "fixed":
            return
        assert free.xyz_m is not None
        assert free.covariance_m2 is not None
        self._engine = None
        distance_m = math.dist(free.xyz_m, self._known_xyz_m)
        if distance_m > _ROVER_TOLERANCE_M + 3 * math.sqrt(free.covariance_m2.trace()):
            raise InputError(
                f"--rover-xyz is {distance_m:.3f} m from where the phases put the rover marker, "
                f"{','.join(f'{axis_m:.4f}' for axis_m in free.xyz_m)}; check it, the base "
                "position and the antenna heights, or leave it out"
            )


@dataclass(frozen=True, slots=True)
class CalibrationResult:
    calibration: Calibration
    run: PairRun
    precision_mm: float | None  # that was aimed at
    stored_as: str | None  # the pair's name in the store


def calibrate(job: CalibrateJob, observer: Observer[PairRun]) -> CalibrationResult:
    """Measure, store and save. The result may hold no converged bias."""
    known_m = None if job.rover_xyz is None else read_marker("--rover-xyz", job.rover_xyz)
    options = job.engine_options()
    with PairRun(job, observer, use_store=False, rover_xyz_m=known_m, **options) as run:
        run.files.reserve(job.output)
        precision_mm, patience_minutes = job.precision, job.patience
        if run.live:
            precision_mm = LIVE_PRECISION_MM if precision_mm is None else precision_mm
            patience_minutes = LIVE_PATIENCE_MINUTES if job.patience is None else job.patience
        rule = StopRule(run, precision_mm, patience_minutes)
        if known_m is not None:
            run.add_listener(_RoverCheck(run, known_m).observe)
        for solution in run:
            if rule.is_met(solution):
                run.check_result()
                break
    calibration = run.calibration()
    stored_as = None if job.no_store else _add_to_store(calibration)
    if job.output is not None:
        _save(calibration, Path(job.output), run.files.inputs)
    return CalibrationResult(calibration, run, precision_mm, stored_as)


@public(CalibrateJob)
def calibrate_pair(job: CalibrateJob, observer: Observer[PairRun]) -> Calibration:
    """Measure a pair's phase biases, as `phasecal calibrate` does.

    The result goes to the store only with `no_store=False`.
    """
    result = calibrate(job, observer)
    check_converged(result.calibration, result.run)
    return result.calibration


def has_result(calibration: Calibration) -> bool:
    return any(bias.state == "converged" for bias in calibration.biases)


def _add_to_store(calibration: Calibration) -> str | None:
    """Store a run that found or lost a value, and return its pair's name there."""
    if not has_result(calibration) and not any(e.what == "stepped" for e in calibration.events):
        return None
    path = Store().save(calibration)
    return None if path is None else path.parent.name


def _save(calibration: Calibration, path: Path, inputs: Sequence[Path]) -> None:
    """Write the file. One with nothing converged goes beside an existing file, not over it."""
    if not has_result(calibration) and _is_worth_keeping(path):
        kept, path = path, path.with_name(f"{path.stem}.undecided{path.suffix}")
        logger.warning("%s is left as it was; this run's states are in %s", kept, path)
    save_calibration(calibration, path, inputs)


def _is_worth_keeping(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    try:
        return has_result(load_calibration(path))
    except InputError:
        return True


def check_converged(calibration: Calibration, run: PairRun) -> None:
    """Raise the error that says why nothing converged and what would help."""
    if has_result(calibration):
        return
    options, account = run.options, run.diagnosis.account
    if not calibration.biases:
        raise NoResultError(
            "nothing to calibrate: that takes GLONASS, or two systems on one frequency, on both "
            f"receivers and within --signals. Here {main_losses(account)}"
        )
    failure = f"no bias converged in {calibration.epochs} epochs: {main_losses(account)}"
    if has_main_loss(account):
        raise NoResultError(failure)
    helps = {
        "more satellites and bands (leave out --signals)": options.signals is not None,
        "a longer run": True,
        "leaving out --kinematic if the rover stands still": options.mode != "static",
        "--rover-xyz if its position is known": options.rover_xyz_m is None,
        "a check of --rover-xyz, which must be right to a centimetre": options.rover_xyz_m,
        "antennas close together and away from reflections": True,
    }
    advice = "; ".join(text for text, applies in helps.items() if applies)
    raise NoResultError(f"{failure}. What helps: {advice}")
