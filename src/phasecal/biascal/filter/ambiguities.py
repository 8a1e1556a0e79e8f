"""Float ambiguities as a function of the biases, and the differences of them that are integers."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.filter.posterior import EVEN_SIGMA_CYCLES
from phasecal.biascal.filter.terms import BiasDesign
from phasecal.compiled import kernel

_HELD = -1


@dataclass(frozen=True, slots=True, eq=False)
class FloatAmbiguities:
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

    def differences(self, bias_covariance: Matrix) -> tuple[Matrix, Integers]:
        """Return the differences that say something, and the ambiguity that leads each.

        Groups whose fractional biases are unknown against each other get a reference each.
        """
        design = self.design
        between = design.group_matrix @ bias_covariance @ design.group_matrix.T
        anchored = np.zeros(len(between), np.bool_)
        anchored[design.group[self.held]] = True
        return _differences(design.group[self.rows], between, design.group_family, anchored)


@kernel
def _differences(
    group: Integers, covariance: Matrix, family: Integers, anchored: Mask
) -> tuple[Matrix, Integers]:
    datum = np.empty(len(family), np.int64)
    for g in range(len(family)):
        datum[g] = _HELD if anchored[g] else g
    for g in range(len(family)):
        for h in range(g):
            apart = covariance[g, g] + covariance[h, h] - 2 * covariance[g, h]
            if family[g] == family[h] and apart < EVEN_SIGMA_CYCLES**2:
                kept, merged = min(datum[g], datum[h]), max(datum[g], datum[h])
                for k in range(len(family)):
                    datum[k] = kept if datum[k] == merged else datum[k]
    matrix, leaders, count = np.zeros((len(group), len(group))), np.empty(len(group), np.int64), 0
    for row in range(len(group)):
        pivot = 0
        while datum[group[pivot]] != datum[group[row]]:
            pivot += 1
        if pivot < row or datum[group[row]] == _HELD:
            matrix[count, pivot] = 0.0 if datum[group[row]] == _HELD else -1.0
            matrix[count, row], leaders[count], count = 1.0, row, count + 1
    return matrix[:count], leaders[:count]
