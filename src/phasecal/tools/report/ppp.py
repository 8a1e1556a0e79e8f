"""The summary and the report of a precise point positioning run."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.formats.solutions.local_position import local_position
from phasecal.gnss.diagnosis.account import Fate
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    SATELLITE_COUNT,
    SYSTEM_NAMES,
    satellite_name,
)
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.ppp.options import Mode
from phasecal.ppp.processor import PppEpoch, Processor
from phasecal.tools.report.page import Plot, Section, Table, Verdict, write_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 8000
_SURVEYED_SIGMA_M = 0.03
_NS_PER_M = 1e9 / LIGHT_SPEED_MPS
_HOURS, _XYZ, _SIGMAS, _DELAY, _SATELLITES, _CLOCK, _BIASES = (
    0,
    slice(1, 4),
    slice(4, 7),
    7,
    8,
    9,
    10,
)


def describe_position(solution: Solution, mode: Mode) -> list[str]:
    place = local_position(solution)
    if place is None or solution.xyz_m is None:
        return []
    xyz = ",".join(f"{value:.4f}" for value in solution.xyz_m)
    sigmas = ", ".join(f"{100 * sigma_m:.1f}" for sigma_m in place.sigma_enu_m)
    lines = [
        f"marker at {to_iso(solution.time_ns)}: latitude {place.latitude_deg:.9f}, "
        f"longitude {place.longitude_deg:.9f}, ellipsoidal height {place.height_m:.4f} m",
        f"sigma east, north, up: {sigmas} cm, in the frame of the orbits on this day",
    ]
    rough = (
        ", though not surveyed to centimetres" if max(place.sigma_enu_m) > _SURVEYED_SIGMA_M else ""
    )
    return [*lines, f"as a base{rough}: --base-xyz={xyz}"] if mode == "static" else lines


class History:
    """What the report shows. It thins itself out, so a run of any length fits."""

    def __init__(self) -> None:
        self.rows: list[list[float]] = []
        self.first_ns = 0
        self.last: Solution | None = None
        self.phases, self.outliers, self.squares = np.zeros((3, SATELLITE_COUNT))
        self._count, self._stride = 0, 1

    def add(self, result: PppEpoch) -> None:
        solution, estimate, place = (
            result.solution,
            result.estimate,
            local_position(result.solution),
        )
        if estimate is None or place is None:
            return
        self.first_ns, self.last = self.first_ns or solution.time_ns, solution
        fit = estimate.fit
        self.phases[fit.satellite] += 1
        self.outliers[fit.satellite] += fit.weight == 0
        self.squares[fit.satellite] += (fit.weight > 0) * fit.standardised**2
        if self._count % self._stride == 0:
            self.rows.append([
                (solution.time_ns - self.first_ns) / SECOND_NS / 3600,
                *estimate.shared[:3],
                *place.sigma_enu_m,
                result.zenith_delay_m or math.nan,
                solution.satellites,
                math.nan if estimate.clock_m is None else estimate.clock_m,
                *(estimate.biases_m.get(k, math.nan) for k in range(POSITIONING_SYSTEMS)),
            ])  # fmt: skip
        self._count += 1
        if len(self.rows) > _MOST_POINTS:
            self.rows, self._stride = self.rows[::2], 2 * self._stride


def write_report(
    path: Path, name: str, history: History, processor: Processor, lacking: Sequence[str]
) -> None:
    from phasecal.tools.report.track_figures import centre_of

    last, table = history.last, np.array(history.rows)
    if last is None or last.xyz_m is None:
        return
    label = f"Hours after {to_iso(history.first_ns)} (GPS time)"
    static = processor.options.mode == "static"
    centre_m = last.xyz_m if static else centre_of(table[:, _XYZ])
    position = Plot(
        f"Distance from the {'last' if static else 'median'} position, with a band of two sigmas.",
        partial(_draw_position, table, centre_m, label),
        4.8,
    )
    terms = Plot(
        "What is estimated beside the position, and the satellites in use.",
        partial(_draw_terms, table, label),
        6.0,
    )
    sections = [
        Section("Position", [position]),
        Section("Troposphere and clocks", [terms]),
        Section("Run", [_run_table(processor, lacking)]),
        Section("Satellites", [_satellite_table(history, processor)]),
    ]
    write_page(path, f"Precise position of {name}", _verdict(last, processor), sections)


def _verdict(last: Solution, processor: Processor) -> Verdict:
    place, details = local_position(last), describe_position(last, processor.options.mode)
    sigma_m = max(place.sigma_enu_m) if place else math.inf
    if processor.has_many_outliers:
        return Verdict("bad", "Many phases do not fit: do not trust this position", details)
    if processor.counts["moves"]:
        return Verdict("partial", "The antenna moved: this is its last place", details)
    if sigma_m > _SURVEYED_SIGMA_M * (1 if processor.options.mode == "static" else 2):
        return Verdict("partial", f"The position is known only to {100 * sigma_m:.0f} cm", details)
    return Verdict("good", "The position has converged", details)


def _run_table(processor: Processor, lacking: Sequence[str]) -> Table:
    options, counts, antenna = processor.options, processor.counts, processor.site.antenna
    rows = [
        ("Mode", options.mode + (", system by system" if options.by_system else "")),
        ("Direction", options.direction),
        ("System weights", options.weights),
        ("Elevation mask", f"{options.mask_deg:g}°"),
        ("Receiver antenna", antenna.model if antenna else "not calibrated"),
        ("Epochs solved", f"{counts['float']} of {counts['float'] + counts['none']}"),
        ("Phases rejected", f"{counts['outliers']} of {counts['phases']}"),
        ("Slips", str(processor.state.arcs.slips)),
        ("Products not given", "; ".join(lacking) or "none"),
    ]
    return Table(("Item", "Value"), rows)


def _satellite_table(history: History, processor: Processor) -> Table:
    epochs, rows = processor.account.satellites, []
    unpaired = [Fate.ONE_BAND, Fate.INCONSISTENT, Fate.NO_ROVER_PHASE]
    paired = epochs.sum(axis=1) - epochs[:, unpaired].sum(axis=1)
    for k in np.flatnonzero(paired).tolist():
        used = history.phases[k] - history.outliers[k]
        counts = paired[k], used, history.outliers[k], *epochs[k, [Fate.NO_ORBIT, Fate.ECLIPSED]]
        scatter = f"{math.sqrt(history.squares[k] / used):.2f}" if used else ""
        rows.append([satellite_name(k), *(f"{count:.0f}" for count in counts), scatter])
    header = "Epochs seen", "Used", "Outliers", "No product", "Attitude unsure", "Residual (sigmas)"
    return Table(("Satellite", *header), rows)


def _draw_position(table: Matrix, centre_m: Vector, label: str, figure: "Figure") -> None:
    offsets_cm = 100 * (table[:, _XYZ] - centre_m) @ enu_axes(centre_m).T
    panels = figure.subplots(3, sharex=True)
    for axes, name, offset_cm, sigma_m in zip(
        panels, ("East", "North", "Up"), offsets_cm.T, table[:, _SIGMAS].T, strict=True
    ):
        band_cm = offset_cm - 200 * sigma_m, offset_cm + 200 * sigma_m
        axes.fill_between(table[:, _HOURS], *band_cm, alpha=0.2, linewidth=0)
        axes.plot(table[:, _HOURS], offset_cm)
        # The first minutes are metres off, and would flatten the rest.
        reach_cm = max(1.3 * np.abs(offset_cm[len(table) // 10 :]).max(), 5.0)
        axes.set(ylim=(-reach_cm, reach_cm), ylabel=f"{name} (cm)")
    panels[-1].set_xlabel(label)


def _draw_terms(table: Matrix, label: str, figure: "Figure") -> None:
    delay, clock, biases, satellites = figure.subplots(4, sharex=True)
    hours = table[:, _HOURS]
    delay.plot(hours, table[:, _DELAY])
    delay.set_ylabel("Zenith delay (m)")
    clock.plot(hours, table[:, _CLOCK] * _NS_PER_M)
    clock.set_ylabel("Clock (ns)")
    for name, bias_m in zip(SYSTEM_NAMES, table[:, _BIASES:].T, strict=False):
        if np.isfinite(bias_m).any():
            biases.plot(hours, bias_m * _NS_PER_M, label=name)
            biases.legend(ncols=POSITIONING_SYSTEMS)
    biases.set_ylabel("ISB (ns)")
    satellites.plot(hours, table[:, _SATELLITES])
    satellites.set(ylabel="Satellites", xlabel=label)
