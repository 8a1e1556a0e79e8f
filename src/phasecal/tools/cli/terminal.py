"""The observers of commands: progress and the live view on standard error, and a report's data."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from phasecal.workflows.running.observer import FractionDone, Observer, Run

if TYPE_CHECKING:
    from phasecal.tools.report.collector import RunCollector
    from phasecal.workflows.relay import Relaying
    from phasecal.workflows.running.pair_run import PairRun
    from phasecal.workflows.running.ppp_run import PppRun

_BAR_COLUMNS = 24


class _ProgressLine:
    """One line that is redrawn on a terminal, or a line now and then in a log.

    Work that ends quickly shows nothing.
    """

    def __init__(
        self, label: str, fraction_done: Callable[[], float | None], unit: str = "epochs"
    ) -> None:
        self._label, self._fraction_done, self._unit = label, fraction_done, unit
        self._terminal = sys.stderr.isatty()
        self._interval_s = 0.25 if self._terminal else 10.0
        self._due_s = time.monotonic() + max(self._interval_s, 0.5)
        self._drawn_columns = 0
        self.count = 0

    def advance(self, note: Callable[[], str] | None = None) -> None:
        """Count one unit. `note` is asked for its text only when a line is due."""
        self.count += 1
        now_s = time.monotonic()
        if now_s >= self._due_s:
            self._due_s = now_s + self._interval_s
            self._show(note() if note else "")

    def _show(self, note: str) -> None:
        fraction = self._fraction_done()
        words = [self._label]
        if fraction is not None:
            if self._terminal:
                words.append(f"[{'#' * round(fraction * _BAR_COLUMNS):-<{_BAR_COLUMNS}}]")
            words.append(f"{fraction:4.0%}")
        line = " ".join([*words, f"{self.count} {self._unit}"]) + (f", {note}" if note else "")
        if self._terminal:
            line = line[: shutil.get_terminal_size().columns - 1]
            # The cursor is left at the margin, so that a warning overwrites the line.
            print(line.ljust(self._drawn_columns), end="\r", file=sys.stderr, flush=True)
            self._drawn_columns = len(line)
        else:
            print(f"phasecal: {line}", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn_columns:
            print(" " * self._drawn_columns, end="\r", file=sys.stderr, flush=True)


class Terminal(Observer[Run]):
    @contextmanager
    def task(
        self,
        label: str,
        fraction_done: FractionDone,
        unit: str = "epochs",
        note: Callable[[], str] | None = None,
    ) -> Iterator[Callable[[], object]]:
        with _ProgressLine(label, fraction_done, unit) as line:
            yield lambda: line.advance(note)


def _live_page(run: "PairRun | Relaying", place: str | None) -> AbstractContextManager[object]:
    if place is None:
        return nullcontext()
    from phasecal.rtk.warm_up import warm_up
    from phasecal.tools.web.server import serving
    from phasecal.tools.web.state import PageState

    warm_up()  # the sky plot needs kernels that a relay alone would not have loaded
    return serving(place, PageState(run).current)


class PairTerminal(Terminal["PairRun"]):
    """Shows a live run, keeps `report` free, and with `collect` gathers what that will show."""

    run: "PairRun"
    collector: "RunCollector"

    def __init__(
        self,
        report: Path | None = None,
        collect: bool = False,
        rows_on_terminal: bool = False,
        web: str | None = None,
    ) -> None:
        super().__init__()
        self._report, self._collect, self._rows_on_terminal = report, collect, rows_on_terminal
        self._web = web

    @contextmanager
    def watch(self, run: "PairRun") -> Iterator[None]:
        self.run = run
        run.files.reserve(self._report)
        if self._report is not None and self._collect:
            from phasecal.tools.report.collector import RunCollector

            self.collector = RunCollector(run)
        with _live_page(run, self._web), self._live_view(run):
            yield

    def _live_view(self, run: "PairRun") -> AbstractContextManager[object]:
        if run.sources.feed is None:
            return nullcontext()
        from phasecal.tools.live.view import watch

        return watch(run, run.sources.feed, self._rows_on_terminal)

    def task(self, label: str, *args: Any, **kwargs: Any) -> Any:
        if self.run.live and label == "solving":  # the live view shows that
            return nullcontext(lambda: None)
        return super().task(label, *args, **kwargs)


class RelayTerminal(Terminal["Relaying"]):
    def __init__(self, web: str | None) -> None:
        super().__init__()
        self._web = web

    def watch(self, run: "Relaying") -> AbstractContextManager[object]:
        self._is_live = run.feed is not None
        if run.feed is not None:
            from phasecal.tools.live.view import log_relay

            log_relay(run, run.feed)
        return _live_page(run, self._web)

    def task(self, *args: Any, **kwargs: Any) -> Any:
        return nullcontext(lambda: None) if self._is_live else super().task(*args, **kwargs)


class PppTerminal(Terminal["PppRun"]):
    run: "PppRun"

    def __init__(self, report: Path | None = None) -> None:
        super().__init__()
        self._report = report

    def watch(self, run: "PppRun") -> AbstractContextManager[object]:
        self.run = run
        run.files.reserve(self._report)
        return nullcontext()
