"""How a workflow tells whoever runs it what is going on."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Generic, TypeAlias, TypeVar

Run = TypeVar("Run")
Item = TypeVar("Item")

FractionDone: TypeAlias = Callable[[], float | None]


class Observer(Generic[Run]):
    """Passes progress to a function, if given one. The command line overrides both hooks."""

    def __init__(self, progress: Callable[[str, float | None], object] | None = None) -> None:
        self._progress = progress

    def watch(self, run: Run) -> AbstractContextManager[object]:
        """Return a block that lasts from when the sources are open until they are closed."""
        return nullcontext()

    @contextmanager
    def task(
        self,
        label: str,
        fraction_done: FractionDone,
        unit: str = "epochs",
        note: Callable[[], str] | None = None,
    ) -> Iterator[Callable[[], object]]:
        """Yield the function to call after each unit of some long work."""
        yield lambda: self._progress and self._progress(label, fraction_done())

    def counted(
        self, items: Iterable[Item], label: str, fraction_done: FractionDone, unit: str = "epochs"
    ) -> Iterator[Item]:
        """Pass items on as the units of a task."""
        with self.task(label, fraction_done, unit) as advance:
            for item in items:
                yield item
                advance()
