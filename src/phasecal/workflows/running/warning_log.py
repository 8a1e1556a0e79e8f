"""The warnings of a run, for a result that has room for them."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_KEPT = 10


@contextmanager
def collected_warnings(this_thread_only: bool = False) -> Iterator[list[str]]:
    """Yield a list that gathers the first few different warnings while the block lasts."""
    messages: list[str] = []
    thread = threading.get_ident()

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            is_wanted = record.thread == thread or not this_thread_only
            if is_wanted and len(messages) < _KEPT and record.getMessage() not in messages:
                messages.append(record.getMessage())

    handler = Keeper(logging.WARNING)
    logging.getLogger("phasecal").addHandler(handler)
    try:
        yield messages
    finally:
        logging.getLogger("phasecal").removeHandler(handler)
