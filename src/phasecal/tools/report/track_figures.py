"""Where the rover went: a map by status, its height and speed, its gaps and its events."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasecal.arrays import Matrix, Vector
from phasecal.formats.solutions.local_position import local_position
from phasecal.formats.solutions.table import SolutionTable
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.frames import enu_axes, to_degrees
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.tools.report.collector import Outage, Track
from phasecal.tools.report.page import COLOURS, Plot, Table

# In the order of drawing, so that the better lies on top.
STATUS_COLOURS = {"single": COLOURS[3], "float": COLOURS[4], "fixed": COLOURS[2]}

_MOVING_M = 1.0
_LISTED_GAPS, _LISTED_EVENTS = 10, 50
_GRID_HEADERS = {
    "easting_m": "Easting, m",
    "northing_m": "Northing, m",
    "orthometric_height_m": "Above geoid, m",
}


def best_solutions(track: Track) -> list[Solution]:
    """Return the sampled solutions of the best status that occurs."""
    groups = ([s for s in track.solutions if s.status == status] for status in STATUS_COLOURS)
    return next(filter(None, reversed(list(groups))), [])


def is_moving(track: Track) -> bool:
    best = best_solutions(track)
    if not best:
        return False
    sigma_m = np.median([np.sqrt(np.trace(each.covariance_m2)) for each in best])  # type: ignore[arg-type]
    extent_m = np.linalg.norm(np.ptp(xyz_of(best), axis=0))
    return bool(extent_m > max(_MOVING_M, 10 * sigma_m))


def xyz_of(solutions: Sequence[Solution]) -> Matrix:
    return np.array([solution.xyz_m for solution in solutions], dtype=float).reshape(-1, 3)


def centre_of(xyz_m: Matrix) -> Vector:
    """Return the median of east, north and up; that of earth-fixed axes lies off the ground."""
    axes = enu_axes(xyz_m[0].copy())
    return np.asarray(xyz_m[0] + np.median((xyz_m - xyz_m[0]) @ axes.T, axis=0) @ axes)


def coordinate_table(track: Track, base: BasePosition | None, grids: SolutionTable) -> Table | None:
    places = {"Base": np.array(base.xyz_m)} if base else {}
    if best := best_solutions(track):
        status = best[0].status
        if is_moving(track):
            first, last = track.ends[status]
            places[f"First {status}"], places[f"Last {status}"] = xyz_of([first, last])
        else:
            places[f"Median {status}"] = centre_of(xyz_of(best))
    rows = [(name, *_place_cells(xyz_m, grids)) for name, xyz_m in places.items()]
    return Table(("", *_place_header(grids)), rows) if rows else None


def _place_header(grids: SolutionTable) -> tuple[str, ...]:
    later = (_GRID_HEADERS[name] for name in grids.grid_columns)
    return "Latitude", "Longitude", "Height, m", *later


def _place_cells(xyz_m: Vector | None, grids: SolutionTable) -> list[str]:
    if xyz_m is None:
        return ["-"] * len(_place_header(grids))
    latitude, longitude, height_m = llh = to_degrees(xyz_m)
    metres = ("-" if m is None else f"{m:.3f}" for m in (height_m, *grids.grid_cells(*llh)))
    return [f"{latitude:.9f}", f"{longitude:.9f}", *metres]


def map_plot(track: Track, base: BasePosition | None, events: Sequence[Solution]) -> Plot:
    caption = "The track by status, in metres east and north of the base."
    return Plot(caption, partial(_draw_map, track, base, events), 5.6)


def _draw_map(
    track: Track, base: BasePosition | None, events: Sequence[Solution], figure: Figure
) -> None:
    placed = [each for each in track.solutions if each.xyz_m is not None]
    origin_m = np.array(base.xyz_m) if base else xyz_of(placed)[0]

    def plane_m(solutions: Sequence[Solution]) -> Matrix:
        return np.asarray(enu_axes(origin_m)[:2] @ (xyz_of(solutions) - origin_m).T)

    axes = figure.add_subplot(xlabel="east, m", ylabel="north, m")
    axes.plot(*plane_m(placed), color="#c5ccd3", linewidth=0.6, scalex=False, scaley=False)
    for status, colour in STATUS_COLOURS.items():
        if chosen := [each for each in placed if each.status == status]:
            axes.plot(*plane_m(chosen), ".", color=colour, markersize=4, label=status)
    if located := [each for each in events if each.xyz_m is not None]:
        axes.plot(*plane_m(located), "o", color=COLOURS[0], fillstyle="none", label="event")
    start_m, reach_m = plane_m(placed[:1])[:, 0], np.ptp(plane_m(placed), axis=1).max()
    axes.annotate("start", tuple(start_m), xytext=(6, 6), textcoords="offset points")
    if base and np.linalg.norm(plane_m(placed), axis=0).min() < reach_m:
        axes.plot(0, 0, "^", color="#1c242c", markersize=7, label="base")
    axes.autoscale()
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside upper right", ncols=5, markerscale=1.5)


def profile_plot(track: Track, events: Sequence[Solution]) -> Plot:
    caption = "Ellipsoidal height and horizontal speed. Grey spans have no position"
    caption += "; ticks are events." if events else "."
    return Plot(caption, partial(_draw_profile, track, events), 4.0)


def _draw_profile(track: Track, events: Sequence[Solution], figure: Figure) -> None:
    height, speed = figure.subplots(2, sharex=True)
    placed = [each for each in track.solutions if each.xyz_m is not None]
    start_ns = next(iter(track.solutions)).time_ns

    def minutes(times_ns: Sequence[int]) -> Vector:
        return np.asarray((np.array(times_ns) - start_ns) / (60 * SECOND_NS))

    at, statuses = minutes([s.time_ns for s in placed]), np.array([s.status for s in placed])
    heights_m = np.array([to_degrees(xyz_m)[2] for xyz_m in xyz_of(placed)])
    for axes, values in ((height, heights_m), (speed, _speeds_mps(placed))):
        for status, colour in STATUS_COLOURS.items():
            axes.plot(at[statuses == status], values[statuses == status], ".", color=colour, ms=3)
        for gap in track.gaps:
            axes.axvspan(*minutes([gap.after_ns, gap.until_ns]), color="#c5ccd3", linewidth=0)
        _frame(axes, values[statuses == best_solutions(track)[0].status], values)
    for time in minutes([event.time_ns for event in events]):
        height.axvline(time, ymax=0.06, color=COLOURS[0], linewidth=0.8)
    height.set_ylabel("height, m")
    speed.set(ylabel="speed, m/s", xlabel=f"minutes after {to_iso(start_ns)} GPS time")


def _frame(axes: Axes, best: Vector, every: Vector) -> None:
    """Show all of the best solutions and the bulk of the others, whose strays are far off."""
    if np.isfinite(best).any():
        low, high = np.nanpercentile(every, [3, 97])
        low, high = min(low, np.nanmin(best)), max(high, np.nanmax(best))
        margin = 0.08 * (high - low) + 0.02
        axes.set_ylim(low - margin, high + margin)


def _speeds_mps(placed: Sequence[Solution]) -> Vector:
    """Return the stated speeds or, lacking one, that from the last position of the same status."""
    speeds_mps = np.full(len(placed), np.nan)
    for k, solution in enumerate(placed):
        place, earlier = local_position(solution), placed[k - 1]
        if place and place.velocity_enu_mps:
            speeds_mps[k] = np.hypot(*place.velocity_enu_mps[:2])
        elif earlier.status == solution.status and earlier.time_ns < solution.time_ns:
            before_m, now_m = xyz_of([earlier, solution])
            step_m = np.hypot(*(enu_axes(now_m) @ (now_m - before_m))[:2])
            speeds_mps[k] = step_m * SECOND_NS / (solution.time_ns - earlier.time_ns)
    return speeds_mps


def gap_blocks(track: Track) -> list[str | Table]:
    kinds = {"no position": track.gaps, "no fix": track.unfixed}
    counts = [f"{len(spans)} with {kind}" for kind, spans in kinds.items()]
    rows = [
        (kind, to_iso(span.after_ns), f"{span.length_s:.1f}")
        for kind, spans in kinds.items()
        for span in sorted(spans, key=_shortness)[:_LISTED_GAPS]
    ]
    if not rows:
        return ["The track has no gap, and no fix was lost."]
    text = f"Spans within the track: {' and '.join(counts)}. The longest are listed."
    return [text, Table(("Span with", "After (GPS time)", "Seconds"), rows)]


def _shortness(span: Outage) -> float:
    return -span.length_s


def event_blocks(events: Sequence[Solution], grids: SolutionTable) -> list[str | Table]:
    # Where not all fit, those that need a look come first.
    numbered = sorted(enumerate(events, 1), key=lambda each: each[1].status == "fixed")
    rows = [
        (str(number), to_iso(event.time_ns)[11:], event.status, *_place_cells(event.xyz_m, grids))
        for number, event in sorted(numbered[:_LISTED_EVENTS], key=lambda each: each[0])
    ]
    text = f"{sum(event.status == 'fixed' for event in events)} of {len(events)} events are fixed."
    if len(rows) < len(events):
        text += f" {len(rows)} are listed, with preference for those that are not."
    return [text, Table(("Event", "GPS time", "Status", *_place_header(grids)), rows)]
