"""The report of `phasecal noise`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasecal.baseline.noise.components import ModelName, SignalNoise
from phasecal.tools.report.page import COLOURS, Plot, Section, Table, Verdict, write_page
from phasecal.tools.text.biases import pair_name
from phasecal.tools.text.noise import NOISE_HEADER, NOISE_LEGEND, noise_rows
from phasecal.tools.text.places import base_text
from phasecal.workflows.running.static_run import StaticRun

_COLUMNS = 3
_STYLES: dict[ModelName, tuple[str, str]] = {
    "edm": (COLOURS[6], ":"),
    "rsm1": (COLOURS[4], "--"),
    "rsm2": (COLOURS[2], "--"),
    "rsm3": (COLOURS[1], "-"),
}


def write_noise_report(
    path: Path,
    run: StaticRun,
    signals: Sequence[SignalNoise],
    model: ModelName,
) -> None:
    sections = [Section("Components", [Table(NOISE_HEADER, noise_rows(signals)), NOISE_LEGEND])]
    for observable in ("phase", "code"):
        own = [signal for signal in signals if signal.observable == observable]
        caption = "Each dot is one satellite over about ten minutes, with its precision."
        rows = -(-len(own) // _COLUMNS)
        if own:
            plot = Plot(caption, partial(_draw, own, rows), 0.5 + 2.2 * rows)
            sections.append(Section(observable.capitalize(), [plot]))
    sections.append(Section("Base", [f"{base_text(run.base)}."]))
    unfitted = [f"{signal.band} {signal.observable}" for signal in signals if not signal.fitted]
    headline = f"{model.upper()} from {len(run.epochs)} epochs with fixed ambiguities"
    verdict = Verdict("good", headline)
    if unfitted and model in ("rsm3", "cn0"):
        note = f"Too few satellites for a curve, so RSM2 stands in: {', '.join(unfitted)}."
        verdict = Verdict("partial", headline, [note])
    write_page(path, f"phasecal noise: {pair_name(run.calibration)}", verdict, sections)


def _draw(signals: Sequence[SignalNoise], rows: int, figure: Figure) -> None:
    columns = min(len(signals), _COLUMNS)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(signals))]
    for axes, signal in zip(panels, signals, strict=True):
        _draw_signal(axes, signal)
    figure.supxlabel("elevation, degrees", fontsize="medium")
    figure.supylabel("sigma of one receiver, mm", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)


def _draw_signal(axes: Axes, signal: SignalNoise) -> None:
    points = signal.satellites
    sigma_mm = 1000 * np.sqrt(points.variance_m2)
    bounds_m2 = np.maximum(points.variance_m2 + np.outer([-1, 1], signal.satellite_sigmas_m2), 0)
    degrees = np.degrees(points.elevation_rad)
    axes.vlines(degrees, *1000 * np.sqrt(bounds_m2), color=COLOURS[5], linewidth=0.6, alpha=0.5)
    axes.plot(degrees, sigma_mm, ".", color=COLOURS[0], markersize=3)
    grid_deg = np.linspace(degrees.min(initial=15.0), 90, 80)
    curves_mm = {name: 1000 * signal.curve(name).sigma_m(np.radians(grid_deg)) for name in _STYLES}
    for name, (colour, line) in _STYLES.items():
        axes.plot(grid_deg, curves_mm[name], line, color=colour, label=name.upper())
    axes.set_ylim(0, 1.2 * max(sigma_mm.max(initial=0.0), curves_mm["rsm3"][0]))
    axes.set_xlim(0, 90)
    axes.set_title(signal.band)
