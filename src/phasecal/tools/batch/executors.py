"""Where jobs run. Local processes and a Dask cluster are both a standard Executor."""

import asyncio
import logging
import multiprocessing
import signal
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
)
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias, TypeVar

from phasecal.errors import InputError

logger = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")
OpenExecutor: TypeAlias = Callable[[], AbstractContextManager[Executor]]

_CONNECT_TIMEOUT_S = 10


@contextmanager
def local_processes(count: int | None) -> Iterator[Executor]:
    """None is one process for each core. They leave Ctrl-C to this one, which then ends them."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        count, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install phasecal's `cluster` extra") from None
    # It logs a lost connection as tracebacks, and the rows report that already.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        asyncio.run(_reach(address))
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"--scheduler {address}: {error}; give the address that `dask scheduler` printed"
        ) from None
    with client:
        if not client.nthreads():
            logger.warning("%s has no workers yet; waiting for `dask worker`", address)
        yield _DaskExecutor(client)


class _DaskExecutor(Executor):
    """Dask's own executor never finishes a task whose scheduler dies as it fetches the result."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._remote: list[Any] = []  # Dask drops a task that nobody refers to

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()

        def finish(remote: Any) -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:
                future.set_exception(error)

        self._remote.append(self._client.submit(fn, *args, **kwargs, pure=False))
        self._remote[-1].add_done_callback(finish)
        return future


async def _reach(address: str) -> None:
    """Connect once, because a Client with an unusable address hangs in its own clean-up."""
    from distributed import Security
    from distributed.comm import connect

    arguments = Security().get_connection_args("client")
    await (await connect(address, _CONNECT_TIMEOUT_S, **arguments)).close()


def run_all(
    work: Callable[[Task], Result], tasks: Mapping[int, Task], open_executor: OpenExecutor
) -> Generator[tuple[int, Result | Exception], None, None]:
    """Yield each task's key with its result or its failure, as they finish.

    Dask reruns a dead worker's tasks itself. A local pool breaks as a whole, so it is started
    again; its oldest task runs alone first, which in the end singles out one that kills workers.
    """
    waiting = dict(tasks)
    while waiting:
        waiting = yield from _run_once(work, waiting, open_executor)
        if waiting:
            key = next(iter(waiting))
            if (yield from _run_once(work, {key: waiting.pop(key)}, open_executor)):
                yield key, BrokenExecutor("its process died twice; is memory short?")


def _run_once(
    work: Callable[[Task], Result], tasks: Mapping[int, Task], open_executor: OpenExecutor
) -> Generator[tuple[int, Result | Exception], None, dict[int, Task]]:
    """Return the tasks that a broken executor left unfinished."""
    unfinished = dict(tasks)
    with open_executor() as executor:
        try:
            keys = {executor.submit(work, task): key for key, task in tasks.items()}
        except BrokenExecutor:
            return unfinished
        for future in as_completed(keys):
            result: Result | Exception
            try:
                result = future.result()
            except BrokenExecutor:
                continue
            except (CancelledError, asyncio.CancelledError):
                result = CancelledError("the scheduler went away; run the batch again")
            except Exception as error:  # whatever one task does, the others go on
                result = error
            del unfinished[keys[future]]
            yield keys[future], result
    return unfinished
