"""The processes that compile. There may be one for each core, and they end when left idle."""

import atexit
import contextlib
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from concurrent.futures import Future
from typing import Any, NamedTuple

from phasecal.compiled import cache
from phasecal.compiled.signatures import TupleType

_MOST_WORKERS = 6  # each repeats a second or two of start-up, so more gain little
_BYTES_PER_WORKER = 2**30  # a quarter of which it uses
_IDLE_S = 5.0
_START = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from phasecal.compiled.compiler import serve
serve()
"""


class Order(NamedTuple):
    name: str  # in the cache
    kernel: object
    signature: TupleType


class _RefusedError(Exception):
    """A worker could not compile one kernel."""


class Workers:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: deque[Order] = deque()
        self._results: dict[str, Future[cache.MachineCode]] = {}
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._count = self._idle = 0
        self._failure: Exception | None = None
        self._owner = os.getpid()
        atexit.register(self._stop)

    def submit(self, order: Order, urgent: bool) -> Future[cache.MachineCode]:
        with self._changed:
            if order.name not in self._results:
                self._results[order.name] = Future()
                self._waiting.append(order)
            if urgent and order in self._waiting:
                self._waiting.remove(order)
                self._waiting.appendleft(order)
            if len(self._waiting) > self._idle and self._count < _affordable_workers():
                self._count += 1
                threading.Thread(target=self._attend, name="compiler", daemon=True).start()
            self._changed.notify()
            return self._results[order.name]

    def _attend(self) -> None:
        """Keep one process supplied with orders."""
        process = None
        while order := self._next_order():
            result = self._results[order.name]
            try:
                if self._failure is not None:
                    raise self._failure
                if (code := cache.read(order.name)) is None:  # or another run has just made it
                    process = process or self._start()
                    code = _exchange(process, order)
                    cache.write(order.name, code)
                result.set_result(code)
            except _RefusedError as error:
                result.set_exception(error)
            except Exception as error:  # no process works, so start none for the other orders
                self._failure = error
                result.set_exception(error)
        self._end(process)

    def _next_order(self) -> Order | None:
        with self._changed:
            self._idle += 1
            self._changed.wait_for(lambda: self._waiting, _IDLE_S)
            self._idle -= 1
            self._count -= not self._waiting
            return self._waiting.popleft() if self._waiting else None

    def _start(self) -> subprocess.Popen[bytes]:
        if getattr(sys, "frozen", False):
            raise RuntimeError("a frozen program cannot start Python")
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for this process to answer
        )
        self._processes.add(process)
        _send(process, sys.path)
        return process

    def _end(self, process: subprocess.Popen[bytes] | None) -> None:
        if process is not None:
            with contextlib.suppress(OSError), process:
                process.kill()
            self._processes.discard(process)

    def _stop(self) -> None:
        if os.getpid() == self._owner:
            self._waiting.clear()
            for process in list(self._processes):
                process.kill()
                process.wait()


def _send(process: subprocess.Popen[bytes], message: Any) -> None:
    assert process.stdin
    process.stdin.write(pickle.dumps(message))
    process.stdin.flush()


def _exchange(process: subprocess.Popen[bytes], order: Order) -> cache.MachineCode:
    assert process.stdout
    _send(process, tuple(order))
    answer = pickle.load(process.stdout)
    if not isinstance(answer, cache.MachineCode):
        raise _RefusedError(answer)
    return answer


def _affordable_workers() -> int:
    if multiprocessing.parent_process():  # its siblings take the other cores
        return 1
    if sys.platform != "linux":
        return min(os.cpu_count() or 1, _MOST_WORKERS)
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    affordable = max(1, round(memory_bytes / _BYTES_PER_WORKER))
    return min(len(os.sched_getaffinity(0)), affordable, _MOST_WORKERS)
