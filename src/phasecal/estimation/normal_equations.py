"""Normal equations, and the elimination of parameters that leaves the rest unchanged.

This is the equivalence principle of Xu (2016) chapter 2.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.grouping import group_means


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
        matrix = invert_positive(covariance)
        return cls(matrix, matrix @ values)

    @classmethod
    def sum_of(cls, parts: Iterable[tuple[Integers, Self]], size: int) -> Self:
        """Add up independent equations, each given with the places of its parameters (eq. 5.24)."""
        matrix, right = np.zeros((size, size)), np.zeros(size)
        for places, part in parts:
            matrix[np.ix_(places, places)] += part.matrix
            right[places] += part.right
        return cls(matrix, right)

    def solve(self) -> Estimate:
        covariance = invert_positive(self.matrix)
        return Estimate(covariance @ self.right, covariance)


def without_clocks(
    design: Matrix, observed: Vector, weight: Vector, clock: Integers
) -> tuple[Matrix, Vector]:
    """Eliminate an unknown that all rows with the same `clock` share (eq. 2.68).

    With the weights unchanged, the result solves as differences between those rows would with
    their full covariance, whichever row is their reference.
    """
    *columns, observed = (x - group_means(clock, x, weight) for x in (*design.T, observed))
    return np.column_stack(columns), observed


def invert_positive(matrix: Matrix) -> Matrix:
    """Invert a symmetric matrix; one that is not positive definite raises LinAlgError."""
    from scipy.linalg.lapack import dpotrf, dpotri

    root, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    lower = dpotri(root, lower=True, overwrite_c=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)
