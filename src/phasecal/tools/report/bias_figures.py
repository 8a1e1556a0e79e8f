"""Figures of biases: their convergence, their posterior, and their history."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from phasecal.arrays import Vector
from phasecal.biascal.records.calibration import Bias
from phasecal.biascal.records.history import HistoryPoint, comparable_value
from phasecal.tools.report.collector import Densities
from phasecal.tools.report.page import COLOURS, Plot
from phasecal.tools.text.biases import SHOWN_SCALE, SHOWN_UNIT, bias_name

_COLUMNS = 3
_ROW_HEIGHT_IN = 1.9
_FAINTEST = 0.01
_UNDECIDED = "#9aa3ab"
_LEAST_HALF_RANGE = {"ifb_rate": 2.0, "fractional_isb": 0.05}  # in the shown units


def _height_in(panels: int) -> float:
    return 0.3 + _ROW_HEIGHT_IN * math.ceil(panels / _COLUMNS)


def _panels(figure: Figure, biases: Sequence[Bias]) -> list[Axes]:
    rows = math.ceil(len(biases) / _COLUMNS)
    columns = math.ceil(len(biases) / rows)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(biases))]
    for axes, bias in zip(panels, biases, strict=True):
        axes.set(title=bias_name(bias.kind, bias.label), ylabel=SHOWN_UNIT[bias.kind])
    return panels


def _shown_values(biases: Sequence[Bias], last: Bias) -> Vector:
    """Return values in the shown unit, with F-ISBs unrolled from the circle around the last."""
    if last.kind == "ifb_rate":
        return np.array([bias.value * SHOWN_SCALE[last.kind] for bias in biases])
    offsets = np.array([comparable_value(bias) for bias in biases]) - comparable_value(last)
    return np.asarray(last.value + (offsets + 0.5) % 1.0 - 0.5)


def convergence_plot(
    biases: Sequence[Bias], estimates: Sequence[tuple[int, tuple[Bias, ...]]]
) -> Plot:
    def draw(figure: Figure) -> None:
        for axes, bias in zip(_panels(figure, biases), biases, strict=True):
            series = {n: b for n, at_epoch in estimates for b in at_epoch if b.label == bias.label}
            if series:
                _draw_convergence(axes, list(series), list(series.values()))
        figure.supxlabel("epoch", fontsize="medium")

    caption = "Each estimate with twice its sigma: blue once converged, grey while it is not."
    return Plot(caption, draw, _height_in(len(biases)))


def _draw_convergence(axes: Axes, epochs: list[int], series: list[Bias]) -> None:
    converged = np.array([bias.state == "converged" for bias in series])
    last = series[np.flatnonzero(converged)[-1] if converged.any() else -1]
    values = _shown_values(series, last)
    reach = 2 * SHOWN_SCALE[last.kind] * np.array([bias.sigma for bias in series])
    reach[~np.isfinite(reach)] = np.nan
    for rows, colour in ((~converged, _UNDECIDED), (converged, COLOURS[0])):
        line = np.where(rows, values, np.nan)
        axes.fill_between(epochs, line - reach, line + reach, color=colour, alpha=0.2, linewidth=0)
        axes.plot(epochs, line, ".-", color=colour, markersize=2.5)
    axes.set(xscale="log", xlim=(0.9, 1.1 * max(epochs[-1], 10)))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if epochs[-1] < 2000 else (1,)))
    if converged.any():  # a search's own sigma would hide the result
        margin = max(_LEAST_HALF_RANGE[last.kind], 1.3 * np.nanmax(reach[converged]))
        axes.set_ylim(np.nanmin(values) - margin, np.nanmax(values) + margin)


def posterior_plot(biases: Sequence[Bias], epochs: Sequence[tuple[int, Densities]]) -> Plot | None:
    drawn = [bias for bias in biases if any(bias.label in densities for _, densities in epochs)]
    if not drawn:
        return None
    caption = (
        "The probability density of each bias after each epoch, against that of knowing nothing. "
        "Rival values are lines that fade until one is left. The arrow marks a converged estimate."
    )
    return Plot(caption, partial(_draw_posteriors, drawn, epochs), _height_in(len(drawn)))


def _draw_posteriors(
    biases: Sequence[Bias], epochs: Sequence[tuple[int, Densities]], figure: Figure
) -> None:
    numbers = np.array([number for number, _ in epochs])
    edges = np.append(numbers, numbers[-1] + 1) - 0.2
    for axes, bias in zip(_panels(figure, biases), biases, strict=True):
        values = next(each[bias.label][0] for _, each in epochs if bias.label in each)
        step, scale = values[1] - values[0], SHOWN_SCALE[bias.kind]
        image = np.full((len(values), len(epochs)), np.nan)
        for column, (_, densities) in enumerate(epochs):
            if bias.label in densities:
                # Spread over a few steps, or a narrow peak would fall between two pixels.
                density = np.convolve(densities[bias.label][1], np.full(5, 0.2), "same")
                image[:, column] = np.maximum(density * step * len(values), _FAINTEST)
        rows = (np.append(values, values[-1] + step) - step / 2) * scale
        mesh = axes.pcolormesh(edges, rows, image, norm=LogNorm(_FAINTEST, 100.0), cmap="magma")
        figure.colorbar(mesh, pad=0.05).minorticks_off()
        axes.set(xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if numbers[-1] < 2000 else (1,)))
        axes.grid(False)
        if bias.state == "converged":
            place = axes.get_yaxis_transform()
            axes.plot(1.03, bias.value * scale, "<", transform=place, clip_on=False)
    figure.supxlabel("epoch", fontsize="medium")


def history_plot(history: Sequence[Sequence[HistoryPoint]]) -> Plot:
    def draw(figure: Figure) -> None:
        panels = _panels(figure, [points[-1].bias for points in history])
        for axes, points in zip(panels, history, strict=True):
            _draw_history(axes, points)

    caption = "Each calibration with twice its sigma. A red ring marks a jump from the one before."
    return Plot(caption, draw, _height_in(len(history)))


def _draw_history(axes: Axes, points: Sequence[HistoryPoint]) -> None:
    last = points[-1].bias
    ends_ns = np.array([point.calibration.end_ns or 0 for point in points], "timedelta64[ns]")
    times = np.datetime64("1980-01-06") + ends_ns
    centre = replace(last, value=comparable_value(last), approximate_isb_m=None)
    values = _shown_values([point.bias for point in points], centre)
    reach = [2 * SHOWN_SCALE[last.kind] * point.bias.sigma for point in points]
    axes.errorbar(times, values, reach, fmt=".-", linewidth=0.8)
    jumped = np.array([point.jump is not None for point in points])
    axes.plot(times[jumped], values[jumped], "o", color="#c03a1d", markersize=10, fillstyle="none")
    margin = max(_LEAST_HALF_RANGE[last.kind], 0.15 * np.ptp(values), *reach)
    axes.set_ylim(values.min() - margin, values.max() + margin)
