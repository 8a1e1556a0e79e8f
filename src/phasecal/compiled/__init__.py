"""Compilation of inner loops. docs/architecture.md says how the modules here work together."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

from phasecal.compiled.dispatch import Kernel, expect, plain_functions

__all__ = ["also_in_kernels", "expect", "fast_kernel", "kernel"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN marks absent values, so its rules must stay.
_FAST_MATH = {"reassoc", "contract", "arcp"}


def kernel(function: Function) -> Function:
    """Compile a function at its first call and cache the machine code on disk."""
    return _declare(function, fastmath=False)


def fast_kernel(function: Function) -> Function:
    """Like `kernel`, for linear algebra whose sums may be taken in any order."""
    return _declare(function, fastmath=_FAST_MATH)


def also_in_kernels(function: Function) -> Function:
    """Leave a function plain Python, and let kernels call it too."""
    plain_functions.append(function)
    return function


def _declare(function: Function, fastmath: bool | set[str]) -> Function:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return function
    return cast(Function, Kernel(function, {"error_model": "numpy", "fastmath": fastmath}))
