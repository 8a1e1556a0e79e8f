"""A pair's bias history as text."""

from collections.abc import Sequence

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.history import HistoryPoint, bias_history, comparable_value
from phasecal.gnss.time import to_iso
from phasecal.tools.text.biases import SHOWN_UNIT, bias_name, pair_name, shown_value
from phasecal.tools.text.tables import text_table

HISTORY_HEADER = ("Data ended", "Epochs", "Value", "Sigma", "Remarks")


def data_time(calibration: Calibration) -> str:
    return "-" if calibration.end_ns is None else to_iso(calibration.end_ns)[:19]


def series_title(points: Sequence[HistoryPoint]) -> str:
    bias = points[0].bias
    return f"{bias_name(bias.kind, bias.label)}, {SHOWN_UNIT[bias.kind]}"


def remarks(point: HistoryPoint) -> str:
    jump = [] if point.jump is None else [f"JUMP of {shown_value(point.bias.kind, point.jump)}"]
    return "; ".join([*jump, *point.notes])


def history_row(point: HistoryPoint) -> tuple[str, ...]:
    bias = point.bias
    return (
        data_time(point.calibration),
        str(point.calibration.epochs),
        shown_value(bias.kind, comparable_value(bias)),
        shown_value(bias.kind, bias.sigma, sign=""),
        remarks(point),
    )


def history_text(oldest_first: Sequence[Calibration]) -> str:
    """Return the pair's name and one table for each bias."""
    tables = [
        f"{series_title(points)}\n{text_table(HISTORY_HEADER, map(history_row, points))}"
        for points in bias_history(oldest_first).values()
    ]
    return "\n\n".join([pair_name(oldest_first[-1]), *tables])


def count_jumps(oldest_first: Sequence[Calibration]) -> int:
    series = bias_history(oldest_first).values()
    return sum(point.jump is not None for points in series for point in points)
