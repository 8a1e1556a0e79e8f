"""The state of a live run: a panel on a terminal, or a line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import SYSTEM_NAMES, system_of
from phasecal.gnss.time import to_iso
from phasecal.tools.text.biases import bias_table
from phasecal.tools.text.places import position_text
from phasecal.tools.text.tables import printable

if TYPE_CHECKING:
    from rich.text import Text

    from phasecal.sources.live import LiveFeed
    from phasecal.workflows.relay import Relaying
    from phasecal.workflows.running.pair_run import PairRun

log = logging.getLogger(__name__)

_REDRAW_S = 0.5
_LOG_LINE_S = 10.0
_COLOURS = {"fixed": "green", "float": "yellow", "single": "magenta", "none": "red"}


@contextmanager
def watch(run: "PairRun", feed: "LiveFeed", rows_on_terminal: bool) -> Iterator[None]:
    """Show the run while the block lasts. Drawing is done when no bytes are waiting."""
    if not sys.stderr.isatty():
        feed.when_idle = _Every(_LOG_LINE_S, lambda: log.info("%s", _status_line(run)))
        yield
        return
    from rich.console import Console
    from rich.live import Live

    terminal = sys.stderr
    handlers = [
        handler
        for handler in logging.getLogger("phasecal").handlers
        if isinstance(handler, logging.StreamHandler) and handler.stream is terminal
    ]
    console = Console(file=terminal, highlight=False)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        feed.when_idle = redraw = _Every(
            _REDRAW_S, lambda: live.update(_panel(run, feed), refresh=True)
        )

        def make_room(_role: object, _record: object, solution: object) -> None:
            if solution is not None and rows_on_terminal:
                live.update("", refresh=True)
                redraw.due_s = 0.0

        run.add_listener(make_room)
        for handler in handlers:
            handler.setStream(sys.stderr)  # now rich's stand-in, which prints above the panel
        try:
            yield
        finally:
            for handler in handlers:
                handler.setStream(terminal)


def log_relay(relaying: "Relaying", feed: "LiveFeed") -> None:
    from phasecal.tools.text.relay import relay_status

    feed.when_idle = _Every(_LOG_LINE_S, lambda: log.info("%s", relay_status(relaying)))


class _Every:
    """Runs an action when called, but at most once in each interval."""

    def __init__(self, interval_s: float, action: Callable[[], None]) -> None:
        self._interval_s, self._action = interval_s, action
        self.due_s = time.monotonic() + interval_s

    def __call__(self) -> None:
        if time.monotonic() >= self.due_s:
            self.due_s = time.monotonic() + self._interval_s
            self._action()


def _status_line(run: "PairRun") -> str:
    if run.latest is None:
        return "waiting for the rover's first epoch"
    return f"{to_iso(run.latest.time_ns)} {run.latest.status}, {_quality(run)}"


def _quality(run: "PairRun") -> str:
    solution = run.latest
    assert solution is not None
    if solution.status == "none" and not run.navigation.ephemerides():
        return "waiting for ephemerides; if neither source sends them, pass --nav"
    age = "no base" if solution.age_s is None else f"age {solution.age_s:z.1f} s"
    return (
        f"{solution.satellites} satellites, ratio {solution.ratio:.1f}, {age}, "
        f"{run.counts['fixed']} of {run.counts.total()} fixed"
    )


def _panel(run: "PairRun", feed: "LiveFeed") -> "Text":
    from rich.text import Text

    panel = Text("\n", no_wrap=True, overflow="ellipsis")
    if run.latest is None:
        panel.append(_status_line(run) + "\n")
    else:
        # A fix is only as good as it is recent.
        stale = run.sources.rover.live and not feed.links["rover"].is_receiving
        status, colour = run.latest.status, _COLOURS[run.latest.status]
        panel.append(" STALE " if stale else f" {status.upper()} ", f"bold reverse {colour}")
        if stale:
            panel.stylize("red")
        panel.append(f" {_quality(run)}\n{to_iso(run.latest.time_ns)} GPS time\n")
        panel.append("".join(f"{line}\n" for line in _position_lines(run)))
    for role, link in feed.links.items():
        decoder = getattr(run.sources, role).decoder
        panel.append(f"\n{role:5}  ", "bold").append(printable(link.name))
        panel.append(f"\n       {printable(link.state)}", "green" if link.is_receiving else "red")
        panel.append(
            f", {link.received_bytes / 1000:.0f} kB, {decoder.framer.dropped_bytes} B skipped, "
            f"{link.reconnections} reconnections"
        )
    if run.options.calibrate and (biases := run.engine.biases()):
        panel.append(f"\n\n{bias_table(biases)}")
    return panel


def _position_lines(run: "PairRun") -> Iterator[str]:
    solution, detail = run.latest, run.engine.detail
    if solution is not None and solution.xyz_m is not None and solution.covariance_m2 is not None:
        axes = enu_axes(solution.xyz_m)
        east, north, up = np.sqrt(np.abs(np.diag(axes @ solution.covariance_m2 @ axes.T)))
        yield position_text(solution.xyz_m)
        yield f"sigma east {east:.3f}, north {north:.3f}, up {up:.3f} m"
    if detail is not None:
        used, fixed = (
            np.bincount(system_of(np.unique(detail.differences.satellite[rows])), minlength=9)
            for rows in (detail.used, detail.fixed)
        )
        systems = [(name, i) for i, name in enumerate(SYSTEM_NAMES) if used[i]]
        yield "fixed/used: " + ", ".join(f"{name} {fixed[i]}/{used[i]}" for name, i in systems)
