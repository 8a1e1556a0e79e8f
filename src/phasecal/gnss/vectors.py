"""Geometry on arrays that hold one vector a row."""

import numpy as np

from phasecal.arrays import Matrix, Vector


def dot(first: Matrix, second: Matrix) -> Vector:
    product: Vector = np.einsum("...i,...i->...", first, second)
    return product


def length(vectors: Matrix) -> Vector:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Matrix) -> Matrix:
    return vectors / length(vectors)[..., None]


def cross(first: Matrix, second: Matrix) -> Matrix:
    """Like `np.cross`, in a quarter of its time on a few dozen rows."""
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return first[..., ahead] * second[..., behind] - first[..., behind] * second[..., ahead]
