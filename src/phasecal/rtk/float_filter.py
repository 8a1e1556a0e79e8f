"""The float filter, in information form.

Multipath makes successive epochs repeat their errors, and a filter that counts each in full soon
believes itself far too precise. So the current epoch counts in full, but joins the history only
with the share of it that is news. Covariances then hold at any data rate.
"""

import math

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.estimation.information import add_observations, covariance_root, diffuse, news
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.code_screen import Codes
from phasecal.rtk.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.float_model import Equations, Unknowns
from phasecal.rtk.float_solution import Estimate
from phasecal.rtk.layout import RowLayout
from phasecal.rtk.phase_levels import PhaseLevels
from phasecal.rtk.weights import (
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
        if broken.any():
            self.restart(broken)
            self._born_ns[layout.keys[broken]] = differences.time_ns
        if moved:
            self.release_position()
        if self._origin_xyz_m is None or not self._static or (moved and not self._known):
            self._origin_xyz_m = differences.rover_xyz_m
        level_m = self._levels.levels_m(differences.phase_m, codes.level_m[0], layout, broken)
        shift_m = differences.direction @ (self._origin_xyz_m - differences.rover_xyz_m)
        values_m = np.concatenate(
            [differences.phase_m - level_m + shift_m, codes.values_m + shift_m]
        )
        weights = 1 / np.concatenate([noise.phase_m2, codes.variances_m2])
        weights[np.isnan(values_m)] = 0.0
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
        ageing = 1 + (differences.time_ns - self._born_ns[layout.keys]) / (
            _CODE_AGEING_S * SECOND_NS
        )
        code_weights = 1 / ((codes.variances_m2 + 4 * codes.lasting_m2) * ageing**2)
        self._last = (
            differences.time_ns,
            equations,
            np.concatenate([weights[: layout.size], code_weights]),
        )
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
        variances = np.zeros(unknowns.size)
        variances[unknowns.lasting :] = np.inf
        self._unwandered_s += interval_s
        if self._unwandered_s >= _WANDER_PERIOD_S:
            span_s, self._unwandered_s = self._unwandered_s, 0.0
            kept = np.ones(unknowns.size)  # Gauss-Markov processes of unit variance
            kept[unknowns.troposphere] = math.exp(-span_s / TROPOSPHERE_MEMORY_S)
            kept[unknowns.ionosphere] = math.exp(-span_s / IONOSPHERE_MEMORY_S)
            normal /= np.outer(kept, kept)
            right /= kept
            variances += 1 - kept**2
            onset = np.minimum((time_ns - self._born_ns[unknowns.rows.keys]) / _WANDER_ONSET_NS, 1)
            variances[unknowns.ambiguities] = _AMBIGUITY_WANDER_M2_PER_S * span_s * onset
        diffuse(normal, right, variances)
        self._normal = normal[: unknowns.lasting, : unknowns.lasting].copy()
        self._right = right[: unknowns.lasting].copy()

    def _arrange(self, layout: RowLayout, noise: Variances) -> Unknowns:
        """Make room for the satellites that have risen, and eliminate those that have set."""
        old = self._unknowns
        ionosphere = bool(noise.ionosphere_sigma_m.max() > _NEGLIGIBLE_IONOSPHERE_M)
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
