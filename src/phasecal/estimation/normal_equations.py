"""Normal equations, and the elimination of parameters that leaves the rest unchanged.

This is the equivalence principle of Xu (2016) sections 2.3 and 5.3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from phasecal.arrays import Matrix, Vector


class Estimate(NamedTuple):
    values: Vector
    covariance: Matrix


@dataclass(frozen=True, slots=True, eq=False)
class NormalEquations:
    matrix: Matrix
    right: Vector

    @classmethod
    def of_observations(cls, design: Matrix, observed: Vector, weight: Vector) -> Self:
        weighted = design.T * weight
        return cls(weighted @ design, weighted @ observed)

    @classmethod
    def of_estimate(cls, values: Vector, covariance: Matrix) -> Self:
        """Return the equations that an estimate solves.

        Given part of a larger estimate, they are its equations with the rest eliminated.
        """
        matrix = np.asarray(np.linalg.inv(covariance))
        return cls(matrix, matrix @ values)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.matrix + other.matrix, self.right + other.right)

    def scaled(self, weight: float) -> Self:
        return type(self)(weight * self.matrix, weight * self.right)

    def solve(self) -> Estimate:
        covariance = np.asarray(np.linalg.inv(self.matrix))
        return Estimate(covariance @ self.right, covariance)

    def reduced(self, kept: int) -> Self:
        """Eliminate all but the first parameters."""
        coupling = np.linalg.solve(self.matrix[kept:, kept:], self.matrix[kept:, :kept]).T
        return type(self)(
            self.matrix[:kept, :kept] - coupling @ self.matrix[kept:, :kept],
            self.right[:kept] - coupling @ self.right[kept:],
        )

    def recover(self, first: Vector) -> Vector:
        """Return the eliminated parameters, given the values of the first ones."""
        kept = len(first)
        right = self.right[kept:] - self.matrix[kept:, :kept] @ first
        return np.asarray(np.linalg.solve(self.matrix[kept:, kept:], right))


def solve_by_groups(
    groups: Sequence[NormalEquations], shared: int
) -> tuple[Estimate, list[Vector]]:
    """Solve groups that have only their first parameters in common, at a cost linear in them.

    Return the shared parameters and each group's own.
    """
    first, *rest = (group.reduced(shared) for group in groups)
    estimate = sum(rest, first).solve()
    return estimate, [group.recover(estimate.values) for group in groups]
