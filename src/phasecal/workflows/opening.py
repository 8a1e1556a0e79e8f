"""The public parts for a loop of one's own: inputs to open, and the engine to feed them to.

Each argument reads as the option of its name does, and errors name these arguments.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from phasecal.errors import naming_keywords
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.rtk import engine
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
_ENGINE_KEYWORDS = _KEYWORDS | {
    "--base-xyz": "base_xyz_m", "--base-llh": "base_xyz_m", "--rover-xyz": "rover_xyz_m",
    "--mask": "mask_deg", "--max-age": "max_age_s", "--calibration": "calibration",
}  # fmt: skip

Item = TypeVar("Item")


class Engine(engine.Engine):
    __doc__ = engine.Engine.__doc__

    feed = naming_keywords(_ENGINE_KEYWORDS)(engine.Engine.feed)
    step = naming_keywords(_ENGINE_KEYWORDS)(engine.Engine.step)
    check_result = naming_keywords(_ENGINE_KEYWORDS)(engine.Engine.check_result)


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
    opened = opening.open_source(source, arguments.source_options(navigation))
    all_records = opened.all_records  # some errors come only as it is read
    vars(opened)["all_records"] = lambda: _naming_keywords_in(all_records())
    return opened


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
    pair.amend = _naming_keywords_in
    if pair.feed is not None:
        warm_up()  # ports open at the first iteration, so no epoch waits for the compiler
    return pair


def _naming_keywords_in(items: Iterable[Item]) -> Iterator[Item]:
    with naming_keywords(_KEYWORDS):
        yield from items
