"""Positions with and without calibration, side by side."""

from collections.abc import Mapping
from functools import partial

from matplotlib.figure import Figure

from phasecal.arrays import Vector
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS
from phasecal.tools.report.collector import Track
from phasecal.tools.report.page import Plot, Table
from phasecal.tools.report.track_figures import STATUS_COLOURS, centre_of, xyz_of


def position_table(tracks: Mapping[str, Track]) -> Table:
    header = ("", "Fixed, %", "Fixed", "Float", "Single", "None", "First fix", "Integers per fix")
    return Table(header, [_track_row(name, track) for name, track in tracks.items()])


def _track_row(name: str, track: Track) -> tuple[str, ...]:
    counts = track.statuses
    return (
        name,
        f"{100 * counts['fixed'] / max(counts.total(), 1):.1f}",
        *map(str, (counts["fixed"], counts["float"], counts["single"], counts["none"])),
        f"epoch {track.first_fix}" if track.first_fix else "-",
        f"{track.fixed_ambiguities / counts['fixed']:.1f}" if counts["fixed"] else "-",
    )


def _with_status(track: Track, *statuses: str) -> list[Solution]:
    return [solution for solution in track.solutions if solution.status in statuses]


def position_plot(tracks: Mapping[str, Track]) -> Plot | None:
    first = next(iter(tracks.values()))
    best = _with_status(first, "fixed") or _with_status(first, "float")
    if not best:
        return None
    origin_m = centre_of(xyz_of(best))
    caption = "Fixed and float positions of the rover about their median, on the same scales."
    return Plot(caption, partial(_draw_positions, tracks, origin_m), 4.2)


def _draw_positions(tracks: Mapping[str, Track], origin_m: Vector, figure: Figure) -> None:
    grid = figure.subplots(3, len(tracks), sharex=True, sharey="row", squeeze=False)
    axes_enu = enu_axes(origin_m)
    for panels, (name, track) in zip(grid.T, tracks.items(), strict=True):
        start_ns = next(iter(track.solutions)).time_ns
        for status in ("float", "fixed"):
            colour = STATUS_COLOURS[status]
            solutions = _with_status(track, status)
            minutes = [(solution.time_ns - start_ns) / (60 * SECOND_NS) for solution in solutions]
            enu_m = axes_enu @ (xyz_of(solutions) - origin_m).T
            for axes, offsets_m in zip(panels, enu_m, strict=True):
                axes.plot(minutes, offsets_m, ".", color=colour, markersize=3, label=status)
        panels[0].set_title(name)
        panels[-1].set_xlabel("minutes")
    for axes, direction in zip(grid[:, 0], ("east", "north", "up"), strict=True):
        axes.set_ylabel(f"{direction}, m")
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper right", ncols=2, markerscale=3)
