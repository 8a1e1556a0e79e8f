"""The sky plot and the residuals of a run."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from phasecal.arrays import Vector
from phasecal.gnss.signals import SYSTEM_NAMES, band_name, satellite_name, system_of
from phasecal.gnss.time import SECOND_NS
from phasecal.tools.report.collector import Signals
from phasecal.tools.report.page import COLOURS, Plot, Table


def _column(epochs: Sequence[Signals], name: str) -> Any:
    return np.concatenate([getattr(epoch, name) for epoch in epochs])


def sky_plot(epochs: Sequence[Signals]) -> Plot:
    caption = "Left: the satellites used, named where they were last. Right: how many at a time."
    return Plot(caption, partial(_draw_sky, epochs), 4.0)


def _draw_sky(epochs: Sequence[Signals], figure: Figure) -> None:
    sky: Any = figure.add_subplot(1, 2, 1, projection="polar")
    sky.set(theta_zero_location="N", theta_direction=-1, rlim=(0, 90))
    sky.set_xticks(np.radians([0, 90, 180, 270]), ["N", "E", "S", "W"])
    sky.set_yticks([30, 60], ["60°", "30°"], color="#8a939c")
    satellites, azimuth_rad = _column(epochs, "satellite"), _column(epochs, "azimuth_rad")
    zenith_deg = 90 - np.degrees(_column(epochs, "elevation_rad"))
    for satellite in np.unique(satellites):
        rows, colour = np.flatnonzero(satellites == satellite), COLOURS[system_of(satellite)]
        last = azimuth_rad[rows[-1]], zenith_deg[rows[-1]]
        sky.plot(azimuth_rad[rows], zenith_deg[rows], ".", color=colour, markersize=1.5)
        sky.plot(*last, "o", color=colour, markersize=4)
        offset = {"xytext": (3, 3), "textcoords": "offset points"}
        sky.annotate(satellite_name(satellite), last, color=colour, fontsize=7, **offset)

    counts = figure.add_subplot(1, 2, 2, xlabel="minutes", ylabel="satellites")
    minutes = [(epoch.time_ns - epochs[0].time_ns) / (60 * SECOND_NS) for epoch in epochs]
    systems = np.unique(system_of(satellites))
    in_view = [system_of(np.unique(epoch.satellite)) for epoch in epochs]
    counts.stackplot(
        minutes,
        [[np.count_nonzero(seen == system) for seen in in_view] for system in systems],
        labels=[SYSTEM_NAMES[system] for system in systems],
        colors=[COLOURS[system] for system in systems],
        step="post",
        alpha=0.75,
    )
    counts.margins(x=0)
    counts.locator_params(axis="y", integer=True)
    counts.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, columnspacing=1.0)


def residual_plot(epochs: Sequence[Signals]) -> Plot:
    caption = "Residuals between the receivers against elevation, for a sample of the epochs."
    return Plot(caption, partial(_draw_residuals, epochs), 3.0)


def _draw_residuals(epochs: Sequence[Signals], figure: Figure) -> None:
    phase, code = figure.subplots(1, 2)
    systems = system_of(_column(epochs, "satellite"))
    elevation_deg = np.degrees(_column(epochs, "elevation_rad"))
    for axes, title, unit, residuals in (
        (phase, "Phase", "mm", 1000 * _column(epochs, "phase_residual_m")),
        (code, "Code", "m", _column(epochs, "code_residual_m")),
    ):
        axes.set(title=title, xlabel="elevation, degrees", ylabel=unit, xlim=(0, 90))
        for system in np.unique(systems):
            rows = systems == system
            style = {"color": COLOURS[system], "label": SYSTEM_NAMES[system], "markersize": 1.5}
            axes.plot(elevation_deg[rows], residuals[rows], ".", alpha=0.6, **style)
    entries = phase.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper right", ncols=5, markerscale=6)


def residual_table(epochs: Sequence[Signals]) -> Table:
    bands, satellites = _column(epochs, "band"), _column(epochs, "satellite")
    code_m, phase_m = _column(epochs, "code_residual_m"), _column(epochs, "phase_residual_m")
    fixed = _column(epochs, "fixed")
    rows = []
    for band in np.unique(bands):
        on_band = bands == band
        rows.append(
            (
                band_name(band),
                str(len(np.unique(satellites[on_band]))),
                f"{100 * fixed[on_band].mean():.0f}",
                _rms(1000 * phase_m[on_band & fixed], decimals=1),
                _rms(code_m[on_band], decimals=2),
            )
        )
    return Table(("Band", "Satellites", "Fixed, %", "Fixed phase RMS, mm", "Code RMS, m"), rows)


def _rms(values: Vector, decimals: int) -> str:
    present = values[np.isfinite(values)]
    return f"{np.sqrt(np.mean(present**2)):.{decimals}f}" if len(present) else "-"
