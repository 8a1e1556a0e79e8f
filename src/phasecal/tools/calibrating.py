"""The steps of a calibration run: measure, tell, keep, and judge."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from phasecal.arrays import Triple
from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.calibration_file import load_calibration, save_calibration
from phasecal.biascal.records.history import bias_history
from phasecal.biascal.records.store import Store
from phasecal.errors import InputError, NoResultError
from phasecal.gnss.records import Record
from phasecal.gnss.solution import Solution
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import Role
from phasecal.rtk.options import DEFAULT_MASK_DEG
from phasecal.tools.bias_history import data_time, remarks, series_title
from phasecal.tools.pair_run import PairRun
from phasecal.tools.stopping import StopRule, is_precise
from phasecal.tools.summary import calibration_summary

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


def measure(run: PairRun, rule: StopRule | None = None) -> Calibration:
    """Run to the end of the data, or until the rule is met."""
    if run.options.rover_xyz_m is not None:
        run.add_observer(_RoverCheck(run, run.options.rover_xyz_m).observe)
    for solution in run:
        if rule is not None and rule.is_met(solution):
            run.engine.check_result()
            break
    return run.engine.calibration()


def has_result(calibration: Calibration) -> bool:
    return any(bias.state == "converged" for bias in calibration.biases)


def outcome_text(calibration: Calibration, rule: StopRule) -> str:
    """Return the summary, and whether a requested precision was reached."""
    summary = calibration_summary(calibration)
    if rule.precision_mm is None or not has_result(calibration):
        return summary
    short = [bias.label for bias in calibration.biases if not is_precise(bias, rule.precision_mm)]
    verdict = f"was not reached for {', '.join(short)}" if short else "was reached"
    return f"{summary}\nThe precision of {rule.precision_mm:g} mm/channel {verdict}."


def add_to_store(calibration: Calibration) -> None:
    """Store a run that found or lost a value, and point out jumps since the one before."""
    if not has_result(calibration) and not any(e.what == "stepped" for e in calibration.events):
        return
    store = Store()
    path = store.save(calibration)
    if path is None:
        return
    pair = path.parent.name
    logger.info("stored; `phasecal store %s` shows this pair's history", pair)
    earlier = [old for old in store.history(pair) if data_time(old) < data_time(calibration)]
    for points in bias_history([*earlier, calibration]).values():
        if points[-1].calibration is calibration and points[-1].jump is not None:
            since = data_time(points[-2].calibration)
            logger.warning("%s, since %s: %s", series_title(points), since, remarks(points[-1]))


def save_result(calibration: Calibration, path: Path, inputs: Sequence[Path]) -> None:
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
    if not calibration.biases:
        raise NoResultError(
            "nothing to calibrate: that takes GLONASS, or two systems on one frequency, on both "
            "receivers and with ephemerides; check --signals and --nav"
        )
    options = run.options
    helps = {
        "more satellites and bands (leave out --signals)": options.signals is not None,
        "a lower --mask": options.mask_deg > DEFAULT_MASK_DEG,
        "a longer run": True,
        "leaving out --kinematic if the rover stands still": options.mode != "static",
        "--rover-xyz if its position is known": options.rover_xyz_m is None,
        "a check of --rover-xyz, which must be right to a centimetre": options.rover_xyz_m,
        "antennas close together under an open sky": True,
    }
    advice = "; ".join(text for text, applies in helps.items() if applies)
    raise NoResultError(f"no bias converged in {calibration.epochs} epochs. What helps: {advice}")
