"""The float filter, in information form.

Multipath makes successive epochs repeat their errors, and a filter that counts each in full soon
believes itself far too precise. So the current epoch counts in full, but joins the history only
with the share of it that is news. Covariances then hold at any data rate.
"""

import math

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.estimation.information import add_observations, covariance_root, diffuse, news
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.filter.code_screen import Codes
from phasecal.rtk.filter.float_model import Equations, Unknowns
from phasecal.rtk.filter.float_solution import Estimate
from phasecal.rtk.filter.phase_levels import PhaseLevels
from phasecal.rtk.observations.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import (
    IONOSPHERE_MEMORY_S,
    MULTIPATH_MEMORY_S,
    TROPOSPHERE_MEMORY_S,
    Variances,
)

_WHITE_SHARE = 0.3  # of the noise; the rest is multipath
# Slow multipath and receiver drift are smooth, so their variance grows faster as an arc ages.
_AMBIGUITY_WANDER_M2_PER_S, _WANDER_ONSET_NS = 1.5e-4**2, 5400 * SECOND_NS
_WANDER_PERIOD_S = 10.0
_CODE_AGEING_S = 600.0  # a code's bias is constant, so after this its further epochs add little
_FREE_WEIGHT, _AMBIGUITY_WEIGHT, _KNOWN_POSITION_WEIGHT = 1e-6, 1e-4, 0.005**-2
_NEGLIGIBLE_IONOSPHERE_M = 0.001


class FloatFilter:
    def __init__(self, static: bool, known: bool) -> None:
        """Where the position is `known`, it is the one that the differences are computed for."""
        self._static, self._known = static or known, known
        self._levels = PhaseLevels()
        self._born_ns = np.zeros(ROW_KEYS, np.int64)
        self.reset()

    def reset(self) -> None:
        self._unknowns: Unknowns | None = None
        self._normal, self._right = np.zeros((0, 0)), np.zeros(0)
        self._last: tuple[int, Equations, Vector] | None = None
        self._origin_xyz_m: Vector | None = None
        self._unwandered_s = 0.0

    def advance(
        self,
        differences: SingleDifferences,
        layout: RowLayout,
        noise: Variances,
        codes: Codes,
        broken: Mask,
        moved: bool,
    ) -> Equations:
        """Move to this epoch, starting the ambiguities of `broken` rows afresh."""
        if self._last is None:
            broken = np.ones(layout.size, np.bool_)
        else:
            self._absorb(differences.time_ns, *self._last)
        unknowns = self._arrange(layout, noise)
        if np.count_nonzero(broken):
            self.restart(broken)
            self._born_ns[layout.keys[broken]] = differences.time_ns
        if moved:
            self.release_position()
        if self._origin_xyz_m is None or not self._static or (moved and not self._known):
            self._origin_xyz_m = differences.rover_xyz_m
        level_m = self._levels.levels_m(differences.phase_m, codes.level_m[0], layout, broken)
        values_m, weights, lasting_weights = _observations(
            differences.phase_m - level_m,
            codes.values_m,
            differences.direction @ (self._origin_xyz_m - differences.rover_xyz_m),
            noise.phase_m2,
            codes.variances_m2,
            codes.lasting_m2,
            differences.time_ns - self._born_ns[layout.keys],
        )
        priors = np.full(unknowns.size - unknowns.lasting, _FREE_WEIGHT)
        priors[-len(layout.bands) :] = 1 / codes.offset_m2
        equations = Equations(
            unknowns,
            unknowns.coefficients(differences, noise),
            values_m,
            weights,
            priors,
            self._origin_xyz_m,
            unknowns.base_cycles(level_m - self._levels.clock_jumps_m, codes.level_m),
            noise.memory_s,
        )
        self._last = differences.time_ns, equations, lasting_weights
        return equations

    def restart(self, rows: Mask) -> None:
        """Forget the ambiguities of these rows of the current epoch."""
        assert self._unknowns is not None
        self._forget(self._unknowns.ambiguities.start + np.flatnonzero(rows), _AMBIGUITY_WEIGHT)

    def release_position(self) -> None:
        """Forget where a static rover stood."""
        if self._static and not self._known:
            self._forget(np.arange(3), _FREE_WEIGHT)

    def _forget(self, lost: Integers, weight: float) -> None:
        variances = np.zeros(len(self._right))
        variances[lost] = np.inf
        diffuse(self._normal, self._right, variances)
        self._normal[lost] = self._normal[:, lost] = self._right[lost] = 0.0
        self._normal[lost, lost] = weight

    def solve(self, equations: Equations, with_history: bool = True) -> Estimate:
        unknowns = equations.unknowns
        history = (self._normal, self._right) if with_history else self._ignorance(unknowns)
        normal, right = _combine(*history, equations, equations.weights, 1.0)
        root = covariance_root(normal)
        state = (root @ right) @ root
        cycles_root = unknowns.to_cycles @ root.T
        return Estimate(equations, state, equations.residuals_m(state), root, cycles_root, root[:0])

    def _absorb(self, time_ns: int, last_ns: int, equations: Equations, weights: Vector) -> None:
        """Add the last epoch to the history, and let the history age."""
        interval_s, unknowns = (time_ns - last_ns) / SECOND_NS, equations.unknowns
        share = 1 / (_WHITE_SHARE + (1 - _WHITE_SHARE) / news(interval_s, MULTIPATH_MEMORY_S))
        normal, right = _combine(self._normal, self._right, equations, share * weights, share)
        self._unwandered_s += interval_s
        span_s = self._unwandered_s if self._unwandered_s >= _WANDER_PERIOD_S else 0.0
        self._unwandered_s -= span_s
        ages_ns = time_ns - self._born_ns[unknowns.rows.keys]
        diffuse(
            normal,
            right,
            _age(normal, right, unknowns.troposphere, unknowns.lasting, ages_ns, span_s),
        )
        self._normal = normal[: unknowns.lasting, : unknowns.lasting].copy()
        self._right = right[: unknowns.lasting].copy()

    def _arrange(self, layout: RowLayout, noise: Variances) -> Unknowns:
        """Make room for the satellites that have risen, and eliminate those that have set."""
        old = self._unknowns
        ionosphere = max(noise.ionosphere_sigma_m.tolist()) > _NEGLIGIBLE_IONOSPHERE_M
        if old is not None and old.rows is layout and old.with_ionosphere >= ionosphere:
            return old
        new = self._unknowns = Unknowns(layout, self._static, ionosphere)
        normal, right = self._ignorance(new)
        if old is not None:
            _, were, are = np.intersect1d(old.keys, new.keys, True, return_indices=True)
            variances = np.full(old.lasting, np.inf)
            variances[were] = 0.0
            diffuse(self._normal, self._right, variances)
            normal[are[:, None], are] = self._normal[were[:, None], were]
            right[are] = self._right[were]
        self._normal, self._right = normal, right
        return new

    def _ignorance(self, unknowns: Unknowns) -> tuple[Matrix, Vector]:
        weights = np.ones(unknowns.lasting)
        weights[unknowns.position] = _KNOWN_POSITION_WEIGHT if self._known else _FREE_WEIGHT
        weights[unknowns.ambiguities] = _AMBIGUITY_WEIGHT
        return np.diag(weights), np.zeros(unknowns.lasting)


def _combine(
    history: Matrix, history_right: Vector, equations: Equations, weights: Vector, share: float
) -> tuple[Matrix, Vector]:
    size, lasting = equations.unknowns.size, equations.unknowns.lasting
    normal, right = np.zeros((size, size)), np.zeros(size)
    normal[:lasting, :lasting], right[:lasting] = history, history_right
    normal.ravel()[lasting * (size + 1) :: size + 1] = share * equations.passing_priors
    columns = equations.unknowns.columns
    add_observations(normal, right, columns, equations.coefficients, equations.values_m, weights)
    return normal, right


@kernel
def _observations(
    phase_m: Vector,
    code_m: Vector,
    shift_m: Vector,
    phase_m2: Vector,
    code_m2: Vector,
    code_bias_m2: Vector,
    ages_ns: Integers,
) -> tuple[Vector, Vector, Vector]:
    """Return the phases and codes in one vector, their weights now, and those in the history."""
    rows = len(phase_m)
    values_m, weights, lasting = np.empty(2 * rows), np.empty(2 * rows), np.empty(2 * rows)
    for row in range(rows):
        values_m[row], values_m[rows + row] = (
            phase_m[row] + shift_m[row],
            code_m[row] + shift_m[row],
        )
        weights[row] = lasting[row] = 0.0 if np.isnan(phase_m[row]) else 1 / phase_m2[row]
        weights[rows + row] = 1 / code_m2[row]
        ageing = 1 + ages_ns[row] / (_CODE_AGEING_S * SECOND_NS)
        lasting[rows + row] = 1 / ((code_m2[row] + 4 * code_bias_m2[row]) * ageing * ageing)
    return values_m, weights, lasting


@kernel
def _age(
    normal: Matrix, right: Vector, troposphere: int, lasting: int, ages_ns: Integers, span_s: float
) -> Vector:
    """Let the atmosphere's unknowns decay, and return the process noise of all unknowns."""
    variances, first_ambiguity = np.zeros(len(right)), lasting - len(ages_ns)
    for k in range(troposphere if span_s else lasting, len(right)):
        if k < first_ambiguity:  # a Gauss-Markov process of unit variance
            memory_s = TROPOSPHERE_MEMORY_S if k == troposphere else IONOSPHERE_MEMORY_S
            kept = math.exp(-span_s / memory_s)
            variances[k], right[k] = 1 - kept * kept, right[k] / kept
            for j in range(len(right)):
                normal[k, j] /= kept
                normal[j, k] /= kept
        elif k < lasting:
            onset = min(ages_ns[k - first_ambiguity] / _WANDER_ONSET_NS, 1.0)
            variances[k] = _AMBIGUITY_WANDER_M2_PER_S * span_s * onset
        else:
            variances[k] = np.inf
    return variances
