"""The types of a kernel's arguments, told without numba."""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class ArrayType(NamedTuple):
    dtype: np.dtype[Any]
    dimensions: int
    layout: str  # "C", "F", or "A" for any strides
    writable: bool

    @cache  # noqa: B019  # there are few, and NumPy is slow to name a dtype
    def __repr__(self) -> str:
        return repr(tuple(self))


class TupleType(NamedTuple):
    kind: type  # `tuple` or a named tuple
    members: tuple["ArgumentType", ...]
    names: tuple[str, ...] = ()


ArgumentType: TypeAlias = ArrayType | TupleType | type

_SCALARS = {bool: np.bool_, int: np.int64, float: np.float64}


def type_of(value: Any) -> ArgumentType:
    """Raise TypeError unless `loading.type_hash` tells this type from all others."""
    kind = type(value)
    if kind is np.ndarray:
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return ArrayType(value.dtype, value.ndim, layout, flags.writeable)
    if isinstance(value, tuple):
        return TupleType(kind, tuple(map(type_of, value)), getattr(kind, "_fields", ()))
    if kind in _SCALARS:
        return _SCALARS[kind]
    if kind in (bytes, bytearray, type(None)):
        return kind
    if isinstance(value, np.bool_ | np.number) and not isinstance(value, np.timedelta64):
        return np.dtype(value.dtype.str).type  # which merges C's long and long long
    raise TypeError(f"a kernel takes no {kind.__name__}")


def structured_dtypes(argument: ArgumentType) -> list[np.dtype[Any]]:
    """Return the dtypes that `loading.type_hash` knows by their addresses alone."""
    if isinstance(argument, TupleType):
        return [dtype for member in argument.members for dtype in structured_dtypes(member)]
    if isinstance(argument, ArrayType) and argument.dtype.kind not in "biufc":
        return [argument.dtype]
    return []
