"""Mistakes in a pair's inputs that would give precise, wrong results."""

import logging
import math

import numpy as np

from phasecal.errors import InputError
from phasecal.estimation.grouping import median
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.maps.geoid import geoid_height_m
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.point_fix import PointFix, point_fix
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import SIGNAL_COUNT
from phasecal.gnss.time import MILLISECOND_NS
from phasecal.rtk.observations.pairing import Role

log = logging.getLogger(__name__)

_COMPARED_EPOCHS = 200  # a pair with no common tag among these is not one receiver
_SAME_CODE_M = 0.02  # the coarsest step of any format; two receivers differ by their noise
_FIXES, _TRIES = 5, 200
# On the real recordings a base's point fixes are within 3 m in height, and at worst 4.4 sigmas off.
_LEAST_DOUBT_M, _GEOID_SIGMAS, _ANY_CAUSE_SIGMAS = 10.0, 2.0, 5.0


class SameDataCheck:
    """Refuses one receiver's data in both roles, whatever their files and formats."""

    def __init__(self) -> None:
        self._epochs: dict[tuple[Role, int], Epoch] = {}
        self._is_done = False

    def add(self, role: Role, epoch: Epoch) -> None:
        if self._is_done:
            return
        tag_ms = round(epoch.time_ns / MILLISECOND_NS)
        self._epochs[role, tag_ms] = epoch
        other = self._epochs.get(("base" if role == "rover" else "rover", tag_ms))
        if other is not None and _are_alike(epoch, other):
            raise InputError(
                "the rover and the base hold the same observations; give two receivers' data"
            )
        if other is not None or len(self._epochs) > _COMPARED_EPOCHS:
            self._epochs, self._is_done = {}, True


def _are_alike(one: Epoch, other: Epoch) -> bool:
    keys = [each.satellite.astype(np.int64) * SIGNAL_COUNT + each.signal for each in (one, other)]
    _, rows, other_rows = np.intersect1d(keys[0], keys[1], return_indices=True)
    apart_m = np.abs(one.code_m[rows] - other.code_m[other_rows])
    apart_m = apart_m[np.isfinite(apart_m)]
    return len(apart_m) >= 4 and bool(apart_m.max() <= _SAME_CODE_M)


class BasePlaceCheck:
    """Holds the base's position against its first few point fixes."""

    def __init__(self, navigation: Navigation, orbits: Orbits | None) -> None:
        self._navigation, self._orbits = navigation, orbits
        self._fixes: list[PointFix] = []
        self._tries = 0
        self.is_done = False

    @property
    def is_ready(self) -> bool:
        return len(self._fixes) >= _FIXES or self._tries >= _TRIES

    def add(self, epoch: Epoch) -> None:
        if not self.is_ready:
            self._tries += 1
            start_m = self._fixes[-1].xyz_m if self._fixes else None
            fix = point_fix(epoch, self._navigation, orbits=self._orbits, start_xyz_m=start_m)
            self._fixes += [fix] if fix else []

    def judge(self, base: BasePosition | None) -> None:
        if self.is_done or base is None or not self._fixes:
            return
        self.is_done = True
        axes = enu_axes(np.array(base.xyz_m))
        errors_m = [axes @ (base.xyz_m - fix.xyz_m) for fix in self._fixes]
        variances_m2 = [np.diag(axes @ fix.covariance_m2 @ axes.T) for fix in self._fixes]
        east_m, north_m, up_m = map(median, np.column_stack(errors_m))
        sigma_enu_m = [math.sqrt(median(each)) for each in np.column_stack(variances_m2)]
        up_m, aside_m = up_m + base.antenna_height_m, math.hypot(east_m, north_m)
        side = "above" if up_m > 0 else "below"
        if abs(up_m) > max(_LEAST_DOUBT_M, _GEOID_SIGMAS * sigma_enu_m[2]):
            geoid_m = geoid_height_m(*base.llh[:2])
            if abs(up_m + geoid_m) < abs(up_m) / 2:
                log.warning(
                    "the base's height is %.0f m %s where its own ranges put it, and the geoid is "
                    "at %+.0f m here. Is it a height above sea level? It must be ellipsoidal, "
                    "about %.0f m, or every result is off by as much",
                    *(abs(up_m), side, geoid_m, base.llh[2] + geoid_m),
                )
                return
        limits_m = (
            _ANY_CAUSE_SIGMAS * math.hypot(*sigma_enu_m[:2]),
            _ANY_CAUSE_SIGMAS * sigma_enu_m[2],
        )
        if aside_m > max(limits_m[0], _LEAST_DOUBT_M) or abs(up_m) > max(
            limits_m[1], _LEAST_DOUBT_M
        ):
            log.warning(
                "the base's position is %.0f m aside from and %.0f m %s where its own ranges put "
                "it; check its digits and its datum, or every result is off by as much",
                *(aside_m, abs(up_m), side),
            )
