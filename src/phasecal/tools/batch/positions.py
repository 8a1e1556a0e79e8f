"""What a batch of `solve` or `baseline` leaves beside its results: a table and a page."""

from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from phasecal.tools.batch.running import RowResult
from phasecal.tools.batch.summary import REPORT_FILE, SUMMARY_FILE, write_csv
from phasecal.tools.report.page import Section, Table, Verdict, write_page
from phasecal.tools.text.tables import text_table

_OVERVIEW_HEADER = ("Name", "Status", "Epochs", "Latitude", "Longitude", "Height, m", "Base")
# The keys of a result, and the columns that their values fill.
_COLUMNS = {
    "epochs": ("epochs",),
    "fixed_epochs": ("fixed_epochs",),
    "rover_xyz_m": ("x_m", "y_m", "z_m"),
    "rover_llh": ("latitude_deg", "longitude_deg", "height_m"),
    "sigma_enu_m": ("sigma_e_m", "sigma_n_m", "sigma_u_m"),
    **{name: (name,) for name in ("easting_m", "northing_m", "orthometric_height_m")},
    "base_xyz_m": ("base_x_m", "base_y_m", "base_z_m"),
    "base_origin": ("base_origin",),
}


class PositionSummary:
    def __init__(self, results: Sequence[RowResult]) -> None:
        self._results = results

    def write(self, folder: Path, inputs: Sequence[Path]) -> None:
        write_csv(folder / SUMMARY_FILE, self._summary_rows(), inputs)
        remarks = [f"{r.row.name}: {r.message}" for r in self._results if r.message]
        table = Table(_OVERVIEW_HEADER, list(map(_overview_row, self._results)))
        sections = [Section("Rows", [table, *remarks])]
        write_page(folder / REPORT_FILE, "phasecal batch", self._verdict(), sections, inputs)

    def text(self) -> str:
        verdict = self._verdict()
        table = text_table(_OVERVIEW_HEADER, map(_overview_row, self._results))
        return "\n".join([table, f"{verdict.headline}.", *verdict.details])

    def _verdict(self) -> Verdict:
        counts, total = Counter(result.status for result in self._results), len(self._results)
        headline = f"{counts['fixed']} of {total} rows fixed"
        headline += "".join(f", {counts[s]} {s}" for s in ("float", "failed") if counts[s])
        rough = sum(bool(r.position.get("base_is_approximate")) for r in self._results)
        details = [f"On an approximate base, and so perhaps metres off: {rough}."] if rough else []
        clean = counts["fixed"] == total and not rough
        level = "good" if clean else "bad" if counts["failed"] == total else "partial"
        return Verdict(level, headline, details)  # type: ignore[arg-type]

    def _summary_rows(self) -> Iterator[Sequence[object]]:
        keys = [key for key in _COLUMNS if any(key in result.position for result in self._results)]
        yield "name", "status", *(column for key in keys for column in _COLUMNS[key]), "message"
        for result in self._results:
            cells = [cell for key in keys for cell in _cells(key, result.position.get(key))]
            yield result.row.name, result.status, *cells, result.message


def _cells(key: str, value: Any) -> list[Any]:
    if value is None:
        return [""] * len(_COLUMNS[key])
    values = value if isinstance(value, list) else [value]
    # Rounded here, since degrees need more decimals than the table gives any other number.
    return [
        Decimal(f"{each:z.{9 if name.endswith('_deg') else 4}f}")
        if isinstance(each, float)
        else each
        for name, each in zip(_COLUMNS[key], values, strict=True)
    ]


def _overview_row(result: RowResult) -> tuple[str, ...]:
    position = result.position
    cells = [*_cells("rover_llh", position.get("rover_llh")), position.get("base_origin")]
    return (
        result.row.name,
        result.status,
        *(str(c or "-") for c in (position.get("epochs"), *cells)),
    )
