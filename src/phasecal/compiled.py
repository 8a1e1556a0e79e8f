"""Compilation of inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN marks absent values, so its rules must stay.
_FAST_MATH = {"reassoc", "contract", "arcp"}


def kernel(function: Function) -> Function:
    """Compile a function at its first call and cache the machine code on disk."""
    return _compile(function, fastmath=False)


def fast_kernel(function: Function) -> Function:
    """Like `kernel`, for linear algebra whose sums may be taken in any order."""
    return _compile(function, fastmath=_FAST_MATH)


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    compiler = numba.njit(cache=True, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True)
    return cast(Function, compiler(function))
