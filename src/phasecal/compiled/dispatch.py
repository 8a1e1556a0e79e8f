"""Calling a kernel: finding, or ordering, the machine code for the types of its arguments."""

import contextlib
import functools
import inspect
import logging
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from phasecal.compiled import cache
from phasecal.compiled.signatures import TupleType, structured_dtypes, type_of

if TYPE_CHECKING:
    from phasecal.compiled.loading import Loader
    from phasecal.compiled.workers import Workers

_log = logging.getLogger(__name__)

plain_functions: list[Callable[..., Any]] = []  # that numba has yet to be told of

_MOST_HASHES = 256  # of one kernel; an unpickled structured array brings a new one each time


class _Rehearsal(threading.local):
    """Kernels that lack machine code order it, and meanwhile run as plain Python."""

    under_way = False
    in_kernel = False  # a kernel that only kernels call needs no machine code of its own


_rehearsal = _Rehearsal()
_expected: set[Callable[[], object]] = set()
_starting = threading.Lock()


def expect(exercise: Callable[[], object]) -> None:
    """Say that the kernels which `exercise` calls will be needed.

    If any kernel then has to be compiled, they all are, side by side. Otherwise this costs nothing.
    """
    _expected.add(exercise)


class Kernel:
    # Each instance has a `__call__` of its own, so that machine code can be reached without Python.
    __slots__ = ("__call__", "__dict__", "__weakref__")

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self.options = function, options
        self._by_signature: dict[TupleType, Callable[..., Any]] = {}
        self._by_hash: dict[int, Callable[..., Any]] = {}
        self._hashed_dtypes: list[np.dtype[Any]] = []  # whose addresses must not be used again
        self.__call__: Callable[..., Any] = self._call_anew

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @property
    def signatures(self) -> list[TupleType]:
        return list(self._by_signature)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Return the kernel as numba's public interface makes it, which is slower to start."""
        import numba

        register_plain_functions()
        try:
            return numba.njit(**self.options, cache=True)(self.py_func)
        except RuntimeError:  # no folder is writable
            return numba.njit(**self.options)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """Let numba compile a call from another kernel."""
        return self.dispatcher._numba_type_

    def _call_anew(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != self.py_func.__code__.co_argcount:
            bound = inspect.signature(self.py_func).bind(*arguments, **keywords)
            bound.apply_defaults()
            return self.__call__(*bound.args)
        if _rehearsal.in_kernel:
            return self.py_func(*arguments)
        try:
            signature = TupleType(tuple, tuple(map(type_of, arguments)))
        except TypeError:
            return self.dispatcher(*arguments)
        if signature not in self._by_signature:
            if (function := self._obtain(signature)) is None:
                return self._rehearse(arguments)
            self._by_signature[signature] = function
        if loader := _loader():
            if len(self._by_hash) >= _MOST_HASHES:
                self._by_hash.clear()
                self._hashed_dtypes.clear()
            if not self._by_hash:
                self.__call__ = loader.dispatcher(self._by_hash, self._call_anew)
            self._hashed_dtypes += structured_dtypes(signature)
            self._by_hash[loader.type_hash(arguments)] = self._by_signature[signature]
        return self._by_signature[signature](*arguments)

    def _obtain(self, signature: TupleType) -> Callable[..., Any] | None:
        """Return None in a rehearsal, if the machine code is not there yet."""
        try:
            if loader := _loader():
                kernel_name = f"{self.py_func.__module__}.{self.py_func.__name__}"
                name = cache.entry_name(kernel_name, signature, loader.processor)
                code = cache.read(name) or self._compile(name, signature)
                return None if code is None else loader.load(code)
        except Exception as error:  # if the fault is the kernel's, numba will now say so
            _fall_back(error)
        function: Callable[..., Any] = self.dispatcher
        return function

    def _compile(self, name: str, signature: TupleType) -> cache.MachineCode | None:
        from phasecal.compiled.workers import Order

        _announce(
            "compiling inner loops for this machine; later runs start at once"
            if cache.writable_folder()
            else "compiling inner loops; to do so only once, set NUMBA_CACHE_DIR to a folder"
        )
        with _starting:
            workers = _workers(os.getpid())
        result = workers.submit(Order(name, self, signature), urgent=not _rehearsal.under_way)
        if _rehearsal.under_way:
            return None
        _rehearse_expected()
        return result.result()

    def _rehearse(self, arguments: tuple[Any, ...]) -> Any:
        _rehearsal.in_kernel = True
        try:
            return self.py_func(*arguments)
        finally:
            _rehearsal.in_kernel = False


def register_plain_functions() -> None:
    from numba.extending import register_jitable

    while plain_functions:
        register_jitable(plain_functions.pop())


def _rehearse_expected() -> None:
    _rehearsal.under_way = True
    try:
        while _expected:
            # Python may raise where machine code would not. The rest is then compiled when called.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                _expected.pop()()
    finally:
        _rehearsal.under_way = False


def _loader() -> "Loader | None":
    with _starting:
        return _only_loader()


@functools.cache
def _only_loader() -> "Loader | None":
    try:
        from phasecal.compiled.loading import Loader

        return Loader()
    except Exception as error:  # numba's private parts have changed
        _fall_back(error)
        return None


@functools.cache
def _workers(_process_id: int) -> "Workers":
    """A forked process inherits no threads, and so needs workers of its own."""
    from phasecal.compiled.workers import Workers

    return Workers()


def _fall_back(error: Exception) -> None:
    _log.debug("no machine code of phasecal's own", exc_info=error)
    _announce("starting slowly, through numba's own compiler and cache")


@functools.cache
def _announce(message: str) -> None:
    _log.info(message)
