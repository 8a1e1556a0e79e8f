"""What a batch of `calibrate` leaves beside its results: a table, bias histories and a page."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.history import bias_history, comparable_value
from phasecal.biascal.records.store import pair_id
from phasecal.files.writing import atomic_output, spreadsheet_text
from phasecal.tools.batch.running import RowResult
from phasecal.tools.report.page import Plot, Section, Table, Verdict, write_page
from phasecal.tools.text.bias_history import count_jumps, data_time, remarks, series_title
from phasecal.tools.text.biases import pair_name
from phasecal.tools.text.tables import text_table

SUMMARY_FILE, HISTORY_FILE, REPORT_FILE = "summary.csv", "history.csv", "report.html"

_HISTORY_COLUMNS = (
    "pair", "bias", "name", "end", "value", "sigma", "unit", "jump", "remarks",
)  # fmt: skip
_OVERVIEW_HEADER = ("Name", "Status", "Epochs", "Converged")


class CalibrationSummary:
    """The results of a batch, grouped into pairs."""

    def __init__(self, results: Sequence[RowResult]) -> None:
        self._results = results
        self._pairs = _by_pair(results)

    def write(self, folder: Path, inputs: Sequence[Path]) -> None:
        write_csv(folder / SUMMARY_FILE, self._summary_rows(), inputs)
        write_csv(folder / HISTORY_FILE, self._history_rows(), inputs)
        rows = [(*_overview_row(result), result.message) for result in self._results]
        sections = [Section("Rows", [Table((*_OVERVIEW_HEADER, "Remarks"), rows)])]
        sections += [
            Section(pair, list(_history_blocks(list(days.values()))))
            for pair, days in self._pairs.items()
            if len(days) > 1
        ]
        write_page(folder / REPORT_FILE, "phasecal batch", self.verdict(), sections, inputs)

    def text(self) -> str:
        verdict = self.verdict()
        table = text_table(_OVERVIEW_HEADER, map(_overview_row, self._results))
        return "\n".join([table, f"{verdict.headline}.", *verdict.details])

    def verdict(self) -> Verdict:
        counts = Counter(result.status for result in self._results)
        good, total = counts["converged"] + counts["partial"], len(self._results)
        headline = f"{good} of {total} rows calibrated"
        headline += "".join(f", {counts[s]} {s}" for s in ("undecided", "failed") if counts[s])
        jumps = {pair: count_jumps(list(days.values())) for pair, days in self._pairs.items()}
        details = [f"Bias jumps in {pair}: {count}." for pair, count in jumps.items() if count]
        clean = good == total and not details
        return Verdict("good" if clean else "partial" if good else "bad", headline, details)

    def _summary_rows(self) -> Iterator[Sequence[object]]:
        """One row for each of the manifest's, with a value and a sigma column for each bias."""
        found = [result.calibration for result in self._results if result.calibration]
        biases = {bias.label: bias.kind for calibration in found for bias in calibration.biases}
        titles = [
            f"{kind}_{label}{end}" for label, kind in biases.items() for end in ("", "_sigma")
        ]
        yield "name", "status", "pair", "rover", "base", "end", "epochs", *titles, "message"
        pair_of = {name: pair for pair, days in self._pairs.items() for name in days}
        for result in self._results:
            name, calibration = result.row.name, result.calibration
            cells: list[object] = [result.row.pair, *[""] * (4 + len(titles))]
            if calibration is not None:
                cells = [pair_of[name], *_calibration_cells(calibration, biases)]
            yield name, result.status, *cells, result.message

    def _history_rows(self) -> Iterator[Sequence[object]]:
        yield _HISTORY_COLUMNS
        for pair, days in self._pairs.items():
            names = {id(calibration): name for name, calibration in days.items()}
            for label, points in bias_history(days.values()).items():
                for point in points:
                    bias, calibration = point.bias, point.calibration
                    yield (
                        *(pair, label, names[id(calibration)], data_time(calibration)),
                        *(comparable_value(bias), bias.sigma, bias.unit, point.jump),
                        remarks(point),
                    )


def _by_pair(results: Sequence[RowResult]) -> dict[str, dict[str, Calibration]]:
    """Group by the `pair` column, or else by the receivers; each group's days are in time order."""
    found = [(result.row, result.calibration) for result in results if result.calibration]
    titles: dict[str, str] = {}
    pairs: dict[str, dict[str, Calibration]] = {}
    for row, calibration in sorted(found, key=lambda entry: entry[1].end_ns or 0):
        title = row.pair
        if not title:
            identity = pair_id(calibration.rover, calibration.base) or row.name
            name = pair_name(calibration)
            title = titles.setdefault(identity, f"{name} [{identity}]" if name in pairs else name)
        pairs.setdefault(title, {})[row.name] = calibration
    return pairs


def _calibration_cells(calibration: Calibration, labels: Iterable[str]) -> Iterator[object]:
    yield from (calibration.rover.receiver, calibration.base.receiver)
    yield from (data_time(calibration), calibration.epochs)
    usable = {bias.label: bias for bias in calibration.biases if bias.state == "converged"}
    for bias in map(usable.get, labels):
        yield from ("", "") if bias is None else (comparable_value(bias), bias.sigma)


def _overview_row(result: RowResult) -> tuple[str, ...]:
    if result.calibration is None:
        return result.row.name, result.status, "-", "-"
    biases = result.calibration.biases
    converged = f"{sum(bias.state == 'converged' for bias in biases)} of {len(biases)}"
    return result.row.name, result.status, str(result.calibration.epochs), converged


def _history_blocks(oldest_first: Sequence[Calibration]) -> Iterator[str | Table | Plot]:
    from phasecal.tools.report.bias_figures import history_plot

    series = list(bias_history(oldest_first).values())
    yield history_plot(series) if series else "No bias has converged."
    rows = [
        (data_time(point.calibration), series_title(points), remarks(point))
        for points in series
        for point in points
        if remarks(point)
    ]
    if rows:
        yield Table(("Data ended", "Bias", "Remarks"), sorted(rows))


def write_csv(path: Path, rows: Iterable[Sequence[object]], inputs: Sequence[Path]) -> None:
    with atomic_output(path, inputs=inputs) as file:
        csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:z.7f}"
    return spreadsheet_text(value) if isinstance(value, str) else value
