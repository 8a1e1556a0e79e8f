"""The public parts for a loop of one's own: inputs to open, and the engine to feed them to.

Each argument reads as the option of its name does, and errors name these arguments.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, cast

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import NoResultError, naming_keywords
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.solution import Solution
from phasecal.rtk import engine
from phasecal.rtk.observations.pairing import Role
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.warm_up import warm_up
from phasecal.sources import opening
from phasecal.sources.source import Source
from phasecal.workflows.jobs.pair import PairArguments
from phasecal.workflows.jobs.sources import SourceArguments
from phasecal.workflows.running.pair_diagnosis import PairDiagnosis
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

    def __init__(
        self,
        options: EngineOptions | None = None,
        navigation: Navigation | None = None,
        *,
        calibration: Calibration | None = None,
    ) -> None:
        options, navigation = options or EngineOptions(), navigation or Navigation()
        super().__init__(options, navigation, calibration=calibration)
        self._diagnosis = PairDiagnosis(self, options, navigation, None)

    @naming_keywords(_ENGINE_KEYWORDS)
    def feed(self, role: Role, record: Record) -> Solution | None:
        """Take one record. A rover epoch is solved at once, with the base epochs fed so far."""
        solution = super().feed(role, record)
        self._diagnosis.listen(role, record, solution)
        return solution

    def step(self, rover: Epoch, base: Epoch | None = None) -> Solution:
        """Solve a rover epoch, after taking a new base epoch if there is one."""
        if base is not None:
            self.feed("base", base)
        return cast(Solution, self.feed("rover", rover))

    def biases(self) -> tuple[Bias, ...]:
        return tuple(map(self._diagnosis.with_cause, super().biases()))

    def calibration(self) -> Calibration:
        """Return all that has been learnt about the present pair of receivers."""
        found = super().calibration()
        return replace(found, biases=tuple(map(self._diagnosis.with_cause, found.biases)))

    def diagnosis(self) -> list[str]:
        """Return lines that say which observations went unused, and why fixes were few."""
        return [*self._diagnosis.losses(), *self._diagnosis.why_few_fixes()]

    @naming_keywords(_ENGINE_KEYWORDS)
    def check_result(self) -> None:
        """At the end of a run with no RTK solution, raise the error that says why."""
        try:
            super().check_result()
        except NoResultError as error:
            raise self._diagnosis.explained(error) from None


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
