"""The solutions of a run, as Python callers get them."""

from collections.abc import Generator, Iterator
from typing import Any, Self

from numpy.typing import NDArray

from phasecal.errors import InputError, naming_keywords
from phasecal.formats.solutions.table import Row, SolutionTable
from phasecal.gnss.solution import Solution
from phasecal.workflows.jobs.declaring import keywords_by_option
from phasecal.workflows.jobs.sources import SourceArguments


class Solutions:
    """One Solution for each epoch: iterate it, or take its `columns()`.

    Files are solved before the function returns, and live sources as you iterate. A live run with
    neither `epochs` nor `end` keeps nothing, so that its memory is bounded.
    """

    def __init__(
        self,
        rows: Generator[Row, None, None],
        job: SourceArguments,
        live: bool,
        table: SolutionTable,
    ) -> None:
        self._coming, self._table = rows, table
        self._keywords = keywords_by_option(type(job))
        self._endless = live and job.epochs is None and job.end is None
        self._live = live
        self._rows = [] if live else list(rows)

    def __iter__(self) -> Iterator[Solution]:
        yield from (solution for solution, _ in self._rows)
        with naming_keywords(self._keywords):
            for row in self._coming:
                if not self._endless:
                    self._rows.append(row)
                yield row[0]

    def __len__(self) -> int:
        if self._live:  # `list` asks, and takes this error for "unknown"
            raise TypeError("a live run has no length")
        return len(self._rows)

    def __bool__(self) -> bool:
        return self._live or bool(self._rows)

    def __getitem__(self, index: int) -> Solution:
        return self._all_rows()[index][0]

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the columns of the solution CSV by name, as `pandas.DataFrame` takes them."""
        return self._table.columns(self._all_rows())

    def _all_rows(self) -> list[Row]:
        if self._endless:
            raise InputError("this live run has no end; iterate it, or give `epochs` or `end`")
        with naming_keywords(self._keywords):
            self._rows += self._coming
        return self._rows

    def close(self) -> None:
        """End a live run, and let go of its receivers and files."""
        self._coming.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
