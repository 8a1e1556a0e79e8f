"""The position that a virtual receiver reports: the truth, with the errors of its state.

It is a model of a receiver's behaviour and shares nothing with phasecal's engine, so that either
can be tested against the other.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import LIGHT_SPEED_MPS
from phasecal.gnss.solution import Status
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.devices.corrections import (
    MASK_DEG,
    MAX_AGE_S,
    Agreement,
    CorrectionInput,
    PlacedEpoch,
    agreement,
    has_enough,
)
from phasecal.simulator.scenario import Receiver, Scenario
from phasecal.simulator.site import SimulatedSite
from phasecal.simulator.wire.moments import Moment
from phasecal.simulator.wire.reports.report import (
    Dilution,
    PositionReport,
    Reference,
    SatelliteInView,
)

TIME_TO_FIX_S = 5.0
MAX_FIXED_AGE_S = 30.0
ERROR_TIME_S = 30.0  # of the Gauss-Markov errors
HORIZONTAL_SIGMAS_M = {"none": 0.0, "single": 0.6, "float": 0.12, "fixed": 0.006}  # of each axis

_VERTICAL_FACTOR = 2.0
_MAX_SIGMAS = 3.0  # the errors are cut here, so that `fixed` is never a wrong fix
_VELOCITY_SIGMA_MPS = 0.01
_MAX_DECLARED_ERROR_M = 50.0  # a base that is further off than a survey-in leaves it gives no fix
_MIN_SATELLITES = 4
_STEP_S = 0.001


@dataclass(frozen=True, slots=True)
class _Baseline:
    """What the latest usable corrections allow."""

    time_ns: int
    agreement: Agreement
    station_id: int
    declared_xyz_m: Vector
    declared_error_m: Vector  # which moves the rover by as much


class Navigator:
    """Follows one receiver of a scenario. It works only when asked, or sent corrections."""

    def __init__(
        self, scenario: Scenario, receiver: Receiver, broadcast: Iterable[Ephemeris | Klobuchar]
    ) -> None:
        self._scenario, self._receiver, self._broadcast = scenario, receiver, broadcast
        self._site, self._start_ns = SimulatedSite(scenario), scenario.start_ns
        self._random = np.random.default_rng([scenario.seed, receiver is scenario.rover])
        self._error, self._error_ns = self._random.normal(size=3), self._start_ns
        self._moments: deque[Moment] = deque()
        self._report: PositionReport | None = None
        self.restart()

    def restart(self) -> None:
        self._input = CorrectionInput()
        self._baseline: _Baseline | None = None
        self._fixable_since_ns: int | None = None

    @cached_property
    def _navigation(self) -> Navigation:
        return Navigation(self._broadcast)

    def take_correction(self, frame: bytes) -> None:
        if self._moments:
            self._input.feed(frame, self._moments[-1].epoch.time_ns, self._navigation.channels)

    def observe(self, moment: Moment) -> None:
        moments, now_ns = self._moments, moment.epoch.time_ns
        if moments and moments[-1] is moment:
            return
        moments.append(moment)
        while moment.elapsed_s - moments[0].elapsed_s > MAX_AGE_S:
            moments.popleft()
        self._report = None
        if self._baseline and now_ns - self._baseline.time_ns > MAX_AGE_S * SECOND_NS:
            self._baseline = None
        if (base_epoch := self._input.newest(now_ns)) is not None:
            self._judge(base_epoch)
        if not self._can_fix(moment):
            self._fixable_since_ns = None
        elif self._fixable_since_ns is None:
            self._fixable_since_ns = now_ns

    def report(self) -> PositionReport | None:
        """Return the position at the latest moment."""
        if self._report is None and self._moments:
            self._report = self._new_report(self._moments[-1].epoch)
        return self._report

    def _judge(self, base_epoch: Epoch) -> None:
        station, time_ns = self._input.station, base_epoch.time_ns
        if station.marker_xyz_m is None or (self._baseline and time_ns < self._baseline.time_ns):
            return
        marker_m = np.array(station.marker_xyz_m)
        declared_m = marker_m + np.array(station.antenna_offset_enu_m) @ enu_axes(marker_m)
        bases = filter(None, (self._scenario.base, self._scenario.next_base))
        places_m = [self._antenna_m(base, time_ns) for base in bases]
        true_m = min(places_m, key=lambda place_m: math.dist(place_m, declared_m))
        if math.dist(true_m, declared_m) > _MAX_DECLARED_ERROR_M:
            true_m = declared_m  # a base from elsewhere, whose ranges must then bear it out
        own = min((m.epoch for m in self._moments), key=lambda e: abs(e.time_ns - time_ns))
        rover = PlacedEpoch(own, *self._motion(own.time_ns))
        found = agreement(rover, PlacedEpoch(base_epoch, true_m, np.zeros(3)), self._navigation)
        if found is not None:
            number, error_m = station.station_id or 0, declared_m - true_m
            usable = _Baseline(time_ns, found, number, declared_m, error_m)
            self._baseline = usable if found.common else None

    def _can_fix(self, moment: Moment) -> bool:
        baseline, epoch = self._baseline, moment.epoch
        if baseline is None or epoch.time_ns - baseline.time_ns > MAX_FIXED_AGE_S * SECOND_NS:
            return False
        locked = epoch.satellite[moment.lock_s > 0].tolist()
        return has_enough(baseline.agreement.fixable.intersection(locked))

    def _status(self, time_ns: int, used: set[int]) -> Status:
        if len(used) < _MIN_SATELLITES:
            return "none"
        if self._baseline is None or not has_enough(self._baseline.agreement.common & used):
            return "single"
        since_ns = self._fixable_since_ns
        is_fixed = since_ns is not None and time_ns - since_ns >= (TIME_TO_FIX_S - 0.01) * SECOND_NS
        return "fixed" if is_fixed else "float"

    def _new_report(self, epoch: Epoch) -> PositionReport:
        time_ns = round(epoch.time_ns, -7)  # a solution is for the round instant, not for the tag
        xyz_m, velocity_mps = self._motion(time_ns)
        axes = enu_axes(xyz_m)
        in_view, direction = self._sky(epoch, xyz_m)
        status = self._status(epoch.time_ns, {each.satellite for each in in_view if each.is_used})
        baseline = self._baseline if status in ("float", "fixed") else None
        reference = None
        if baseline is not None:
            age_s = max(round((epoch.time_ns - baseline.time_ns) / SECOND_NS, 2), 0.0)
            reference = Reference(baseline.station_id, baseline.declared_xyz_m, age_s)
            xyz_m = xyz_m + baseline.declared_error_m
        corrected = baseline.agreement.common if baseline else frozenset()
        sigma_m = HORIZONTAL_SIGMAS_M[status] * np.array([1, 1, _VERTICAL_FACTOR])
        noise_mps = self._random.normal(scale=_VELOCITY_SIGMA_MPS, size=3)
        return PositionReport(
            time_ns,
            status,
            xyz_m + (sigma_m * self._unit_error(time_ns)) @ axes,
            tuple((axes @ velocity_mps + noise_mps).tolist()),
            tuple(sigma_m.tolist()),
            [
                each._replace(
                    is_used=each.is_used and status != "none",
                    is_corrected=each.satellite in corrected,
                )
                for each in in_view
            ],
            Dilution() if status == "none" else _dilution(direction @ axes.T),
            reference,
        )

    def _sky(self, epoch: Epoch, xyz_m: Vector) -> tuple[list[SatelliteInView], Matrix]:
        """Return the tracked satellites, and the directions of those above the mask."""
        satellites, rows = np.unique(epoch.satellite, return_index=True)
        travel_s = np.nan_to_num(epoch.code_m[rows]) / LIGHT_SPEED_MPS
        states = self._navigation.states(satellites, epoch.time_ns, -travel_s)
        sight = look(states, xyz_m, epoch.time_ns)
        cn0_dbhz: dict[int, dict[int, float]] = {}
        columns = epoch.satellite, epoch.signal, np.nan_to_num(epoch.cn0_dbhz).clip(0, 99)
        for satellite, signal, value in zip(*(each.tolist() for each in columns), strict=True):
            cn0_dbhz.setdefault(satellite, {})[signal] = value
        elevation_deg, azimuth_deg = np.degrees([sight.elevation_rad, sight.azimuth_rad])
        columns = satellites, elevation_deg, azimuth_deg
        in_view = [
            SatelliteInView(satellite, up, around, cn0_dbhz[satellite], up > MASK_DEG, False)
            for satellite, up, around in zip(*(each.tolist() for each in columns), strict=True)
            if math.isfinite(up)
        ]
        return in_view, sight.direction[elevation_deg > MASK_DEG]

    def _unit_error(self, time_ns: int) -> Vector:
        kept = math.exp(-abs(time_ns - self._error_ns) / SECOND_NS / ERROR_TIME_S)
        self._error = kept * self._error + math.sqrt(1 - kept**2) * self._random.normal(size=3)
        self._error_ns = time_ns
        return self._error.clip(-_MAX_SIGMAS, _MAX_SIGMAS)

    def _motion(self, time_ns: int) -> tuple[Vector, Vector]:
        """Return the antenna's true position and velocity."""
        receiver, successor = self._receiver, self._scenario.next_base
        at_s = (time_ns - self._start_ns) / SECOND_NS
        if receiver is self._scenario.base and successor and at_s >= successor.start_s:
            receiver = successor
        now_m = self._antenna_m(receiver, time_ns)
        later_m = self._antenna_m(receiver, time_ns + round(_STEP_S * SECOND_NS))
        return now_m, (later_m - now_m) / _STEP_S

    def _antenna_m(self, receiver: Receiver, time_ns: int) -> Vector:
        at_s = (time_ns - self._start_ns) / SECOND_NS
        marker_m = np.array(self._site.marker_xyz_m(receiver, at_s))
        antenna_m: Vector = marker_m + receiver.antenna_height_m * enu_axes(marker_m)[2]
        return antenna_m


def _dilution(direction_enu: Matrix) -> Dilution:
    design = np.column_stack([direction_enu, np.ones(len(direction_enu))])
    cofactors = np.linalg.inv(design.T @ design + 1e-9 * np.eye(4)).diagonal()
    return Dilution(*np.sqrt(np.abs(cofactors)).clip(max=99.99).tolist())
