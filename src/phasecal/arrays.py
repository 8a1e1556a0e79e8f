"""Names for the array types in signatures, and tables made of arrays."""

from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]

Triple: TypeAlias = tuple[float, float, float]


def any_of(mask: Mask) -> bool:
    """Do as `mask.any()`, in a tenth of its time on the few rows of an epoch."""
    return 1 in mask.tobytes()


@dataclass(frozen=True, slots=True, eq=False)
class Columns:
    """A base for dataclasses whose fields are arrays with the same rows."""

    def take(self, rows: Mask | Integers | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))
