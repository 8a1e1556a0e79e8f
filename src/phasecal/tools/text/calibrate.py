"""The summary of `calibrate`."""

from collections.abc import Iterator

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.history import bias_history
from phasecal.biascal.records.store import Store
from phasecal.tools.text.bias_history import data_time, remarks, series_title
from phasecal.tools.text.biases import calibration_summary
from phasecal.tools.text.places import base_text
from phasecal.workflows.calibrate import CalibrationResult, has_result
from phasecal.workflows.running.stopping import is_precise


def calibrate_summary(result: CalibrationResult) -> str:
    """Return the biases, and whether a requested precision was reached."""
    calibration, precision_mm = result.calibration, result.precision_mm
    summary = f"{calibration_summary(calibration)}\n{base_text(result.run.inputs.base_position())}"
    if precision_mm is None or not has_result(calibration):
        return summary
    short = [bias.label for bias in calibration.biases if not is_precise(bias, precision_mm)]
    verdict = f"was not reached for {', '.join(short)}" if short else "was reached"
    return f"{summary}\nThe precision of {precision_mm:g} mm/channel {verdict}."


def jumps_since_stored(calibration: Calibration, pair: str) -> Iterator[str]:
    earlier = [old for old in Store().history(pair) if data_time(old) < data_time(calibration)]
    for points in bias_history([*earlier, calibration]).values():
        if points[-1].calibration is calibration and points[-1].jump is not None:
            since = data_time(points[-2].calibration)
            yield f"{series_title(points)}, since {since}: {remarks(points[-1])}"
