"""The base: its recent epochs, and a position that its own ranges bear out."""

import logging
import math
from collections import deque

import numpy as np

from phasecal.arrays import Integers, Mask, Triple, Vector
from phasecal.errors import InputError
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.point_fix import point_fix
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import SATELLITE_COUNT
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.antenna_motion import AntennaMotion
from phasecal.rtk.observations.arcs import ArcCounter, TrackedEpoch
from phasecal.rtk.observations.base_gaps import fill_gaps
from phasecal.rtk.observations.pairing import SAME_INSTANT_NS

_log = logging.getLogger(__name__)

_KEPT_EPOCHS = 64
_DECLARATION_WAIT_NS = 150 * SECOND_NS  # casters repeat their position every 10 to 60 s
_USUAL_DECLARATION_NS = 10 * SECOND_NS
_SAME_PLACE_M = 0.002
_SLIGHT_REVISION_M = 2.5  # a receiver's own fix scatters by this much; more is a correction
_CHECK_PERIOD_NS, _RETRY_PERIOD_NS = 7200 * SECOND_NS, 10 * SECOND_NS
_POINT_FIX_ERROR_M = 40.0  # what the ionosphere can do to a single-frequency fix
_STRIKES = 3


def antenna_offset_m(station: Station, xyz_m: Vector) -> Vector:
    """Return the earth-fixed vector from the marker to the antenna reference point."""
    if not any(station.antenna_offset_enu_m):
        return np.zeros(3)
    offset_m: Vector = np.array(station.antenna_offset_enu_m).dot(enu_axes(xyz_m))
    return offset_m


class BaseStation:
    def __init__(self, given_xyz_m: Triple | None, max_age_s: float) -> None:
        self._max_age_ns, self._was_current = max_age_s * SECOND_NS + SAME_INSTANT_NS, False
        self._given_xyz_m = given_xyz_m
        self._arcs = ArcCounter()
        self._epochs: deque[TrackedEpoch] = deque(maxlen=_KEPT_EPOCHS)
        self.first_ns: int | None = None
        self.last_ns = 0
        self.station = Station()
        self.marker_xyz_m: Triple | None = None
        self.antenna_xyz_m: Vector | None = None
        self._next_check_ns = self._strikes = 0
        self._distance_m = 0.0
        self._motion = AntennaMotion()
        self._revised_ns: int | None = None
        self._judged_ns = 0
        self._last_use: tuple[Integers, Integers] = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._has_warned_of_revision = self._has_warned_of_no_position = False
        self.declare(self.station)

    def declare(self, station: Station) -> bool:
        """Take what the base says of itself; return whether its antenna has moved.

        A base that surveys itself revises its coordinates while its antenna stands still. So a
        slight revision, and any that closely follows another, waits for `follow_declared_move`.
        """
        before, self.station = self.station, station
        another = is_another(before, station)
        if another:
            self._epochs.clear()
            self._motion.restart()
            self.first_ns, self._next_check_ns, self._revised_ns = None, 0, None
            if self._given_xyz_m and _is_elsewhere(before, station):
                _log.warning("the base is now another station, so its own position replaces yours")
                self._given_xyz_m = None
        same_mount = not another and before.antenna_offset_enu_m == station.antenna_offset_enu_m
        shift_m, was_surveying = _declared_shift_m(before, station), self._is_surveying
        if shift_m:
            self._revised_ns = self.last_ns
        if self._given_xyz_m:
            # Only RTCM counts: the rough positions of RINEX headers differ from file to file.
            if shift_m > 0.01 and station.station_id is not None:
                self._next_check_ns = 0
                if not was_surveying or not self._has_warned_of_revision:
                    self._warn_of_revision(shift_m, "yours is kept, wrongly if the antenna moved")
        elif same_mount and self.marker_xyz_m and station.marker_xyz_m and self.first_ns:
            slight_m = _POINT_FIX_ERROR_M if was_surveying else _SLIGHT_REVISION_M
            if shift_m < slight_m and not self._strikes:
                return False
        return self._place(self._given_xyz_m or station.marker_xyz_m, kept_epochs=0)

    def follow_declared_move(self, orbits: Orbits) -> bool:
        """Take a revised position unless the phases show a still antenna; say if it moved."""
        declared_m, used_m = self.station.marker_xyz_m, self.marker_xyz_m
        if self._given_xyz_m or not declared_m or not used_m or self._judged_ns == self.last_ns:
            return False
        shift_m, self._judged_ns = math.dist(declared_m, used_m), self.last_ns
        if shift_m < _SAME_PLACE_M or not self._is_surveying:
            return False
        assert self.antenna_xyz_m is not None
        if self._motion.is_still(orbits, self.antenna_xyz_m, np.subtract(declared_m, used_m)):
            if not self._has_warned_of_revision:
                self._warn_of_revision(
                    shift_m,
                    "its antenna stands still, so the earlier one is kept and the track stays "
                    "steady. Pass --base-xyz to choose another",
                )
            return False
        return self._place(declared_m, kept_epochs=1)

    @property
    def _is_surveying(self) -> bool:
        """Whether the base has revised its position lately."""
        revised_ns = self._revised_ns
        return revised_ns is not None and self.last_ns - revised_ns <= _DECLARATION_WAIT_NS

    def _warn_of_revision(self, shift_m: float, consequence: str) -> None:
        self._has_warned_of_revision = True
        _log.warning(
            "the base now declares a position %.2f m from its earlier one; %s", shift_m, consequence
        )

    def _place(self, marker_xyz_m: Triple | None, kept_epochs: int) -> bool:
        """Use this marker; return whether that moves the antenna, and drop its older epochs."""
        before = self.antenna_xyz_m
        self.marker_xyz_m, self.antenna_xyz_m = marker_xyz_m, None
        if marker_xyz_m is not None:
            marker_m = np.array(marker_xyz_m, np.float64)
            self.antenna_xyz_m = marker_m + antenna_offset_m(self.station, marker_m)
        if before is None or (
            self.antenna_xyz_m is not None and math.dist(before, self.antenna_xyz_m) < _SAME_PLACE_M
        ):
            return False
        while len(self._epochs) > kept_epochs:
            self._epochs.popleft()
        self._motion.restart()
        for tracked in self._epochs:
            self._motion.add(tracked.measured())
        self._next_check_ns = self._strikes = 0
        return True

    def add(self, epoch: Epoch, navigation: Navigation, orbits: Orbits) -> None:
        if self._epochs and epoch.time_ns < self._epochs[-1].epoch.time_ns:
            self._epochs.clear()
        tracked = self._arcs.track(epoch)
        self._motion.add(tracked)
        if self._epochs and (xyz_m := self.antenna_xyz_m) is not None:
            earlier, max_lag_s = self._epochs[-1], self._max_age_ns / SECOND_NS
            channels = navigation.channels
            tracked = fill_gaps(earlier, tracked, orbits, channels, xyz_m, max_lag_s, self._idle)
        self._epochs.append(tracked)
        self.first_ns, self.last_ns = (
            min(self.first_ns or epoch.time_ns, epoch.time_ns),
            epoch.time_ns,
        )

    def note_use(self, base: TrackedEpoch, used_satellites: Integers) -> None:
        self._last_use = base.epoch.satellite, used_satellites

    def _idle(self) -> Mask:
        """Return the satellites that were of no use lately. Most that go missing have just set."""
        idle, (offered, used) = np.zeros(SATELLITE_COUNT, np.bool_), self._last_use
        idle[offered], idle[used] = True, False
        return idle

    def around(self, time_ns: int) -> list[TrackedEpoch]:
        """Return the nearest epoch, then the one on the other side where they can be blended."""
        epochs = self._epochs
        while len(epochs) > 1 and epochs[1].epoch.time_ns <= time_ns:
            epochs.popleft()
        if not epochs:
            return []
        age_ns = time_ns - epochs[0].epoch.time_ns
        sides = (
            [epochs[0], epochs[1]] if age_ns > SAME_INSTANT_NS and len(epochs) > 1 else [epochs[0]]
        )
        if sides[1:] and (ahead_ns := sides[1].epoch.time_ns - time_ns) < age_ns:
            sides = sides[1:] if ahead_ns <= SAME_INSTANT_NS else sides[::-1]
        usable = [side for side in sides if abs(side.epoch.time_ns - time_ns) <= self._max_age_ns]
        if self._was_current and not usable:
            _log.warning(
                "the corrections are %.0f s old, more than --max-age; positions are single until "
                "newer ones come",
                age_ns / SECOND_NS,
            )
        self._was_current = bool(usable)
        return usable

    def is_placed(self, base: TrackedEpoch, navigation: Navigation, orbits: Orbits) -> bool:
        """Tell whether the position may be used; raise once it is clear that it never can."""
        epoch = base.epoch
        if self.antenna_xyz_m is None:
            waited_ns = epoch.time_ns - (self.first_ns or epoch.time_ns)
            if waited_ns > _DECLARATION_WAIT_NS:
                self.raise_if_unplaced()
            if waited_ns >= _USUAL_DECLARATION_NS and not self._has_warned_of_no_position:
                self._has_warned_of_no_position = True
                _log.warning(
                    "the base has declared no position in %.0f s, so positions are single; wait "
                    "for its survey-in to end, or pass --base-xyz or --base-llh",
                    waited_ns / SECOND_NS,
                )
            return False
        if self._strikes or not 0 < self._next_check_ns - epoch.time_ns <= _CHECK_PERIOD_NS:
            self._check(base.measured().epoch, navigation, orbits, self.antenna_xyz_m)
        if self._strikes >= _STRIKES:
            self.raise_if_unplaced()
        return not self._strikes

    def raise_if_unplaced(self) -> None:
        if self.antenna_xyz_m is None:
            raise InputError("the base declares no position; pass --base-xyz or --base-llh")
        if self._strikes:
            whose = "given" if self._given_xyz_m else "declared"
            raise InputError(
                f"the {whose} base position is {self._distance_m:,.0f} m from where the base's own "
                "ranges put it; pass the right one with --base-xyz or --base-llh"
            )

    def _check(self, epoch: Epoch, navigation: Navigation, orbits: Orbits, xyz_m: Vector) -> None:
        fix = point_fix(epoch, navigation, orbits=orbits)
        self._next_check_ns = epoch.time_ns + (_CHECK_PERIOD_NS if fix else _RETRY_PERIOD_NS)
        if fix is not None:
            self._distance_m = math.dist(fix.xyz_m, xyz_m)
            far = self._distance_m > _POINT_FIX_ERROR_M + 4 * math.sqrt(fix.covariance_m2.trace())
            self._strikes = self._strikes + 1 if far else 0


def is_another(before: Station, now: Station) -> bool:
    """Tell whether a declaration contradicts the one before, rather than adding to it."""
    names = "station_id", "receiver", "serial", "firmware", "antenna"
    pairs = [(getattr(before, name), getattr(now, name)) for name in names]
    return any(old not in ("", None) and new not in ("", None) and old != new for old, new in pairs)


def _declared_shift_m(before: Station, now: Station) -> float:
    if before.marker_xyz_m is None or now.marker_xyz_m is None:
        return 0.0
    return math.dist(before.marker_xyz_m, now.marker_xyz_m)


def _is_elsewhere(before: Station, now: Station) -> bool:
    if before.marker_xyz_m is None or now.marker_xyz_m is None:
        return before.station_id != now.station_id
    return (
        math.dist(before.marker_xyz_m, now.marker_xyz_m) > _POINT_FIX_ERROR_M
        or before.station_id != now.station_id
    )
