"""Float ambiguities as a function of the biases, and the differences of them that are integers."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES
from phasecal.biascal.filter.terms import BiasDesign
from phasecal.compiled import kernel
from phasecal.estimation.information import propagated

HELD = -1  # the pivot of a float that is counted from held rows


class Groups(NamedTuple):
    """Rows that have the same fractional biases."""

    of_floats: Integers
    bias_design: Matrix  # a row for each group
    family: Integers
    is_anchored: Mask  # by held rows


class FloatAmbiguities(NamedTuple):
    """The single-difference ambiguities that may be fixed, the best measured first.

        cycles - bias_design @ biases = integers + noise

    holds as it is in a family of bands with held rows, and elsewhere for differences.
    """

    rows: Integers  # the place of each among the rows of `design`
    arcs: Integers  # a number that no other arc has
    cycles: Vector
    covariance: Matrix
    bias_design: Matrix  # cycles per unit of each bias
    design: BiasDesign
    held: Mask  # the rows of `design` whose integers are known
    freedom: int  # of Student's law, by how well the variances are known

    def given(self, biases: Matrix) -> Matrix:
        """Return one row of ambiguities for each row of bias values."""
        return self.cycles - biases @ self.bias_design.T

    def take(self, chosen: Integers) -> "FloatAmbiguities":
        return FloatAmbiguities(
            self.rows[chosen],
            self.arcs[chosen],
            self.cycles[chosen],
            self.covariance[chosen[:, None], chosen],
            self.bias_design[chosen],
            self.design,
            self.held,
            self.freedom,
        )

    def groups(self) -> Groups:
        design = self.design
        is_anchored = np.zeros(len(design.group_family), np.bool_)
        is_anchored[design.group[self.held]] = True
        return Groups(
            design.group[self.rows], design.group_matrix, design.group_family, is_anchored
        )


@kernel
def differences(groups: Groups, bias_covariance: Matrix) -> tuple[Matrix, Integers]:
    """Return the differences that say something, and the float that each float is counted from.

    Groups whose fractional biases are unknown against each other get a pivot each.
    """
    group, design, family, is_anchored = groups
    covariance = propagated(design, bias_covariance)
    datum = np.empty(len(family), np.int64)
    for g in range(len(family)):
        datum[g] = HELD if is_anchored[g] else g
    for g in range(len(family)):
        for h in range(g):
            apart = covariance[g, g] + covariance[h, h] - 2 * covariance[g, h]
            if family[g] == family[h] and apart < EVEN_SIGMA_CYCLES**2:
                kept, merged = min(datum[g], datum[h]), max(datum[g], datum[h])
                for k in range(len(family)):
                    datum[k] = kept if datum[k] == merged else datum[k]
    matrix, pivots, count = np.zeros((len(group), len(group))), np.empty(len(group), np.int64), 0
    for row in range(len(group)):
        first = 0
        while datum[group[first]] != datum[group[row]]:
            first += 1
        pivots[row] = HELD if datum[group[row]] == HELD else first
        if pivots[row] != row:
            matrix[count, first] = 0.0 if pivots[row] == HELD else -1.0
            matrix[count, row], count = 1.0, count + 1
    return matrix[:count], pivots
