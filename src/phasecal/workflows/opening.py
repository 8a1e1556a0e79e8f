"""The public functions that open inputs. Each argument reads as the option of its name does."""

import os
from pathlib import Path

from phasecal.errors import naming_keywords
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.rtk.warm_up import warm_up
from phasecal.sources import opening
from phasecal.sources.source import Source
from phasecal.workflows.jobs.pair import PairArguments
from phasecal.workflows.jobs.sources import SourceArguments
from phasecal.workflows.running.source_pair import SourcePair

_KEYWORDS = {
    "--nav": "navigation", "--date": "date", "--signals": "signals", "--start": "start",
    "--end": "end", "--epochs": "epochs", "--listen-only": "listen_only",
}  # fmt: skip


@naming_keywords({"--nav": "paths", "--date": "date"})
def load_navigation(*paths: str | Path, date: str | None = None) -> Navigation:
    """Read the ephemerides of RINEX navigation files, binary logs and globs of either."""
    date_ns = SourceArguments(date=date).source_options().date_ns
    return opening.load_navigation([os.fspath(path) for path in paths], date_ns)


@naming_keywords(_KEYWORDS)
def open_source(
    source: str | Path,
    *,
    navigation: Navigation | None = None,
    date: str | None = None,
    signals: str | None = None,
    start: str | None = None,
    end: str | None = None,
    epochs: int | None = None,
    listen_only: bool = False,
) -> Source:
    """Open a file, a glob or an address. Use it in a `with` block, and iterate its records once."""
    arguments = SourceArguments(
        date=date, signals=signals, start=start, end=end, epochs=epochs, listen_only=listen_only
    )
    return opening.open_source(source, arguments.source_options(navigation))


@naming_keywords(_KEYWORDS)
def open_pair(
    rover: str | Path,
    base: str | Path,
    *,
    navigation: Navigation | None = None,
    date: str | None = None,
    start: str | None = None,
    end: str | None = None,
    epochs: int | None = None,
    listen_only: bool = False,
) -> SourcePair:
    """Open a rover and a base as one sequence of `(role, record)`, in order for `Engine.feed`."""
    arguments = SourceArguments(
        date=date, start=start, end=end, epochs=epochs, listen_only=listen_only
    )
    options, max_age_s = arguments.source_options(navigation), PairArguments.max_age
    pair = SourcePair(os.fspath(rover), os.fspath(base), options, max_age_s, navigation)
    if pair.feed is not None:
        warm_up()  # ports open at the first iteration, so no epoch waits for the compiler
    return pair
