"""Compilation of inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN marks absent values, so its rules must stay.
_FAST_MATH = {"reassoc", "contract", "arcp"}


def kernel(function: Function) -> Function:
    """Compile a function at its first call and cache the machine code on disk."""
    return _compile(function, fastmath=False)


def fast_kernel(function: Function) -> Function:
    """Like `kernel`, for linear algebra whose sums may be taken in any order."""
    return _compile(function, fastmath=_FAST_MATH)


def also_in_kernels(function: Function) -> Function:
    """Leave a function plain Python, and let kernels call it too."""
    return cast(Function, register_jitable(function))


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    options = {"error_model": "numpy", "fastmath": fastmath}
    try:
        from phasecal.compiled.cache import attach_cache

        dispatcher = numba.njit(**options, no_cfunc_wrapper=True)(function)
        attach_cache(dispatcher, function)
    except (ImportError, AttributeError, TypeError):  # numba's private parts have changed
        try:
            dispatcher = numba.njit(**options, cache=True)(function)
        except RuntimeError:  # no folder is writable
            dispatcher = numba.njit(**options)(function)
    return cast(Function, dispatcher)
