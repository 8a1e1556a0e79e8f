"""A coarse position from one epoch's codes, with errors of the time tag as further unknowns.

A tag that is wrong by dt moves each satellite along its orbit, so each code misses by its range
rate times dt: some hundred metres a second, and differently for each satellite. This is the
coarse-time navigation of assisted GPS. The ionosphere and multipath are small beside it.
"""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.records import Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import LIGHT_SPEED_MPS, POSITIONING_SYSTEMS, system_of
from phasecal.gnss.time import SECOND_NS

_MAX_PASSES = 10
_NEAR_M = 1e5  # from the centre of the earth, the offsets would run away
_LINEAR_M = 1000.0  # a step of this size leaves centimetres
_MAX_OUTLIERS = 2
_LARGEST_OFFSET_S = 3600.0
# Above the codes of a phone or a forest, and well below what one second does.
MAX_MISFIT_M = 40.0


class RangeFit(NamedTuple):
    misfit_m: float  # root mean square, in the system where it is largest
    freedom: int
    satellites: Integers  # by system
    xyz_m: Vector
    offsets_s: Vector  # to be added to the tag, by system
    dilutions_s_per_m: Vector  # of the offsets that were estimated, by system


class Ranges:
    """One code for each satellite of an epoch."""

    def __init__(self, epoch: Epoch, orbits: Orbits, start_xyz_m: Vector) -> None:
        is_wanted = system_of(epoch.satellite) < POSITIONING_SYSTEMS
        rows = np.flatnonzero((epoch.code_m > 1e7) & (epoch.code_m < 1e9) & is_wanted)
        self._satellite, first = np.unique(epoch.satellite[rows], return_index=True)
        self._system = system_of(self._satellite)
        self._code_m = epoch.code_m[rows[first]]
        self._time_ns, self._orbits, self._start_xyz_m = epoch.time_ns, orbits, start_xyz_m

    def fit(self, offsets_s: Vector, groups: Integers | None = None) -> RangeFit | None:
        """Fit a position and a clock for each system. Systems of one group share a free offset."""
        if len(self._satellite) < 5:
            return None
        shift_s = round(offsets_s[self._system[0]])
        time_ns, xyz_m = self._time_ns + shift_s * SECOND_NS, self._start_xyz_m
        used, outliers, offsets_s = np.ones(len(self._system), np.bool_), 0, offsets_s.copy()
        is_near = False
        for _ in range(_MAX_PASSES + 2 * _MAX_OUTLIERS):
            sent_s = offsets_s[self._system] - shift_s - self._code_m / LIGHT_SPEED_MPS
            states = self._orbits.states(self._satellite, time_ns, sent_s)
            sight = look(states, xyz_m, time_ns)
            used &= np.isfinite(sight.range_m)
            system = self._system[used]
            satellites = np.bincount(system, minlength=POSITIONING_SYSTEMS)
            columns = [-sight.direction[used], system[:, None] == np.flatnonzero(satellites)]
            members: Matrix = np.zeros((POSITIONING_SYSTEMS, 0))
            if groups is not None and is_near:
                members = (groups[:, None] == sorted(set(groups[system].tolist()))).astype(
                    np.float64
                )
                rate_mps = np.sum(states.velocity_mps * sight.direction, axis=1)[used]
                columns.append(members[system] * rate_mps[:, None])
            design, misfit_m = np.hstack(columns), (self._code_m - sight.range_m)[used]
            freedom, first_offset = (
                len(system) - design.shape[1],
                design.shape[1] - members.shape[1],
            )
            if freedom < 1:
                return None
            normal = design.T @ design
            cofactor = np.linalg.inv(normal + np.diag(1e-12 * normal.diagonal() + 1e-12))
            step = cofactor @ (design.T @ misfit_m)
            xyz_m, offsets_s = xyz_m + step[:3], offsets_s + members @ step[first_offset:]
            moved_m = np.abs(step[:3]).max()
            if not (moved_m < 1e8 and np.abs(offsets_s - shift_s).max() < _LARGEST_OFFSET_S):
                return None
            is_complete, is_near = is_near or groups is None, is_near or moved_m < _NEAR_M
            if not is_complete or moved_m > _LINEAR_M or (np.abs(step[first_offset:]) > 1).any():
                continue
            residual_m = misfit_m - design @ step
            squares_m2 = np.bincount(system, residual_m**2, POSITIONING_SYSTEMS)
            spread_m = np.sqrt(
                (squares_m2 / np.maximum(satellites, 1)).max() * len(system) / freedom
            )
            if spread_m <= MAX_MISFIT_M or outliers == _MAX_OUTLIERS or freedom <= 3:
                dilutions = members @ np.sqrt(np.abs(cofactor.diagonal()[first_offset:]))
                return RangeFit(float(spread_m), freedom, satellites, xyz_m, offsets_s, dilutions)
            leverage = np.sum(design @ cofactor * design, axis=1)
            worst = np.argmax(residual_m**2 / np.maximum(1 - leverage, 1e-6))
            used[np.flatnonzero(used)[worst]], outliers = False, outliers + 1
        return None
