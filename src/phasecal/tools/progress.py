"""Progress of long work, on standard error."""

import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Self, TypeVar

Item = TypeVar("Item")

_BAR_COLUMNS = 24


class Progress:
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


def with_progress(
    items: Iterable[Item],
    label: str,
    fraction_done: Callable[[], float | None],
    unit: str = "epochs",
) -> Iterator[Item]:
    """Pass items on while showing how many have gone by."""
    with Progress(label, fraction_done, unit) as progress:
        for item in items:
            yield item
            progress.advance()
