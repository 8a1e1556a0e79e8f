"""Rows that fall into numbered groups, and the statistics of each group."""

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.compiled import kernel


@kernel
def group_medians(values: Vector, group: Integers, groups: int) -> Vector:
    """Return the upper median of each group, leaving out NaN; zero for an empty group."""
    medians, ordered = np.zeros(groups), np.empty(len(values))
    for wanted in range(groups):
        count = 0
        for row in range(len(values)):
            if group[row] == wanted and values[row] == values[row]:
                place = count
                while place > 0 and ordered[place - 1] > values[row]:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = values[row]
                count += 1
        if count:
            medians[wanted] = ordered[count // 2]
    return medians


@kernel
def median(values: Vector) -> float:
    """Return the upper median as `group_medians` does, in a tenth of NumPy's time."""
    return float(group_medians(values, np.zeros(len(values), np.int64), 1)[0])


@kernel
def distinct(values: Integers) -> tuple[Integers, Integers, Integers]:
    """Return what `np.unique` does with index and inverse, for a few small numbers from 0 up."""
    largest = count = 0
    for value in values:
        largest = max(largest, value)
    place, first = np.zeros(largest + 1, np.int64), np.empty(len(values), np.int64)
    for row in range(len(values) - 1, -1, -1):
        place[values[row]] = row + 1
    found, index = np.empty(len(values), np.int64), np.empty(len(values), np.int64)
    for value in range(largest + 1):
        if place[value]:
            found[count], first[count] = value, place[value] - 1
            place[value], count = count, count + 1
    for row in range(len(values)):
        index[row] = place[values[row]]
    return found[:count], first[:count], index


def changes(values: Integers) -> Mask:
    """Return where a value differs from the one before; the first does."""
    return np.asarray(np.diff(values, prepend=values[:1] - 1) != 0)


def number_groups(*keys: Integers | Mask) -> Integers:
    """Number the distinct combinations of non-negative keys from 0, in their sorted order."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        combined = combined * (int(key.max(initial=0)) + 1) + key
    return np.unique(combined, return_inverse=True)[1]


def members(group: Integers) -> list[Integers]:
    """Return the rows of each group that has any, in their present order."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(changes(group[order]))[1:])


def group_means(group: Integers, values: Vector, weight: Vector) -> Vector:
    """Return for each row the weighted mean of its group."""
    return np.bincount(group, weight * values)[group] / np.bincount(group, weight)[group]


def long_group_medians(group: Integers, values: Vector, count: int) -> Vector:
    """Return the median of each of `count` groups, or 0 for an empty one, for long columns."""
    ranked = np.append(values[np.lexsort((values, group))], 0.0)
    sizes = np.bincount(group, minlength=count)
    first = np.cumsum(sizes) - sizes
    middle = (ranked[first + (sizes - 1) // 2] + ranked[first + sizes // 2]) / 2
    return np.where(sizes > 0, middle, 0.0)


def group_sums(group: Integers, values: Vector, count: int = 0) -> Vector:
    """Return the sum of the values in each of at least `count` groups."""
    return np.asarray(np.bincount(group, values, count), dtype=np.float64)


def padded_members(group: Integers) -> tuple[Integers, Mask]:
    """Return the rows of each group, padded to one length, and where they are real."""
    order = np.argsort(group, kind="stable")
    _, first, sizes = np.unique(group[order], return_index=True, return_counts=True)
    place = np.arange(sizes.max())
    present = place < sizes[:, None]
    return order[first[:, None] + place * present], present
