"""The report of `phasecal baseline`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from phasecal.arrays import Vector
from phasecal.baseline.double_differences import DoubleDifference
from phasecal.estimation.serial_correlation import Z_CRITICAL
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.tools.report.caveats import with_base
from phasecal.tools.report.page import COLOURS, Plot, Section, Table, Verdict, write_page
from phasecal.tools.text.baseline import (
    WINDOW_HEADER,
    model_notes,
    position_rows,
    status_text,
    window_rows,
)
from phasecal.tools.text.biases import pair_name
from phasecal.tools.text.places import base_text, grid_lines, position_text
from phasecal.workflows.baseline import BaselineResult

_LISTED_PAIRS = 30
_PAIR_HEADER = (
    "Pair", "Band", "Minute", "Epochs", "Curve", "RMS before", "RMS after", "Z before", "Z after",
)  # fmt: skip


def write_baseline_report(path: Path, result: BaselineResult, warnings: Sequence[str]) -> None:
    whole = result.whole
    sections = [
        Section(
            "Position",
            [
                Table(("", "X or east", "Y or north", "Z or up"), position_rows(result)),
                f"Rover marker: {position_text(result.rover_xyz_m)}.",
                *grid_lines(result.grids, result.rover_xyz_m),
                f"{base_text(result.run.base)}.",
            ],
        )
    ]
    if result.windows:
        caption = "Each window against the whole session, with one sigma. Hollow marks are float."
        plot = Plot(caption, partial(_draw_windows, result), 2.4)
        sections.append(Section("Windows", [plot, Table(WINDOW_HEADER, window_rows(result))]))
    if whole.pairs:
        sections += [
            Section("Residuals", [_residual_plot(result)]),
            _pair_section(whole.pairs, whole.start_ns),
        ]
    span = f"{whole.epochs} epochs from {to_iso(whole.start_ns)} to {to_iso(whole.end_ns)}"
    details = [f"{span}, estimator {result.method.estimator}.", *model_notes(whole)]
    verdict = Verdict("good" if whole.fixed else "partial", status_text(whole), details)
    title = f"phasecal baseline: {pair_name(result.run.calibration)}"
    write_page(path, title, with_base(verdict, result.run.base, warnings), sections)


def _pair_section(pairs: Sequence[DoubleDifference], start_ns: int) -> Section:
    worst = sorted(pairs, key=lambda pair: -_rms_mm(pair.before_m))[:_LISTED_PAIRS]
    rows = [
        (
            pair.name,
            pair.band,
            f"{(pair.time_ns[0] - start_ns) / (60 * SECOND_NS):.0f}",
            str(len(pair.time_ns)),
            "yes" if pair.modelled else "no",
            *(f"{_rms_mm(values_m):.1f}" for values_m in (pair.before_m, pair.after_m)),
            *(f"{z:z.1f}" for z in (pair.z_before, pair.z_after)),
        )
        for pair in worst
    ]
    text = (
        f"The {len(worst)} of {len(pairs)} pairs with the largest residuals, in mm. "
        f"A Z above {Z_CRITICAL:.2f} means that they are not white noise."
    )
    return Section("Satellite pairs", [text, Table(_PAIR_HEADER, rows)])


def _rms_mm(values_m: Vector) -> float:
    return 1000 * float(np.sqrt(np.mean(values_m**2)))


def _residual_plot(result: BaselineResult) -> Plot:
    pairs = result.whole.pairs
    columns = {"least squares": [pair.before_m for pair in pairs]}
    if any(pair.modelled for pair in pairs):
        columns["systematic errors"] = [pair.systematic_m for pair in pairs]
    if result.method.estimator != "ls":
        columns[f"after {result.method.estimator}"] = [pair.after_m for pair in pairs]
    bands = list(dict.fromkeys(pair.band for pair in pairs))

    def draw(figure: Figure) -> None:
        grid = figure.subplots(len(bands), len(columns), sharex=True, sharey="row", squeeze=False)
        for panels, (title, series) in zip(grid.T, columns.items(), strict=True):
            for pair, values_m in zip(pairs, series, strict=True):
                minutes = (pair.time_ns - result.whole.start_ns) / (60 * SECOND_NS)
                panels[bands.index(pair.band)].plot(minutes, 1000 * values_m, linewidth=0.5)
            panels[0].set_title(title)
            panels[-1].set_xlabel("minutes")
        for axes, band in zip(grid[:, 0], bands, strict=True):
            axes.set_ylabel(f"{band}, mm")

    return Plot("Double differences of phase, a line for each pair.", draw, 0.8 + 1.3 * len(bands))


def _draw_windows(result: BaselineResult, figure: Figure) -> None:
    panels = figure.subplots(1, 3, sharey=True)
    for window in result.windows:
        minutes = (window.start_ns - result.whole.start_ns) / (60 * SECOND_NS)
        offsets_mm, sigmas_mm = 1000 * result.offset_enu_m(window), 1000 * window.sigma_enu_m
        fill = COLOURS[0] if window.fixed else "white"
        for axes, offset_mm, sigma_mm in zip(panels, offsets_mm, sigmas_mm, strict=True):
            axes.errorbar(minutes, offset_mm, sigma_mm, fmt="o", color=COLOURS[0], mfc=fill, ms=4)
    for axes, direction in zip(panels, ("east", "north", "up"), strict=True):
        axes.set(title=direction, xlabel="minutes")
    panels[0].set_ylabel("mm")
