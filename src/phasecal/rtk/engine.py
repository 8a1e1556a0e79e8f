"""The RTK engine: records in, one solution for each rover epoch out."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from phasecal.arrays import Triple, Vector
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import InputError, NoResultError
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.point_fix import horizontal_dilution, point_fix
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.signals import LIGHT_SPEED_MPS, SATELLITE_COUNT, select_bands
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.rtk.observations.arcs import ArcCounter, TrackedEpoch
from phasecal.rtk.observations.base_station import BaseStation, antenna_offset_m, is_another
from phasecal.rtk.observations.differencing import (
    AntennaModels,
    Differencer,
    Paired,
    Site,
    interpolate,
)
from phasecal.rtk.observations.pairing import Role
from phasecal.rtk.options import EngineOptions
from phasecal.rtk.receiver_pair import ReceiverPair
from phasecal.rtk.relative_fix import EpochDetail
from phasecal.rtk.rover_track import RoverTrack
from phasecal.rtk.weighting.weights import Weights

_log = logging.getLogger(__name__)

Lookup: TypeAlias = Callable[[Station, Station], Calibration | None]

_MIN_SATELLITES = 4
_MAX_CODE_SPREAD_M = 6.0  # more means that the assumed position is tens of metres off
_ABSURD_CODE_SPREAD_M = 100.0  # four times that of the worst epoch under the trees of data/hard
_HDOP_PERIOD_NS = 300 * SECOND_NS


class Step(NamedTuple):
    """What an epoch was solved from, so that it can be solved again."""

    pair: ReceiverPair
    paired: Paired
    base_xyz_m: Vector
    to_marker_m: Vector  # from the rover's antenna
    follows_a_change: bool  # of a receiver or of its antenna's place


class Engine:
    """Positions a rover against a base, and calibrates their phase biases as it goes.

    `calibration` is used at once, unless the data contradict it. `lookup` finds an earlier
    calibration of the two receivers, which is used once the data bear it out.
    """

    def __init__(
        self,
        options: EngineOptions | None = None,
        navigation: Navigation | None = None,
        *,
        calibration: Calibration | None = None,
        lookup: Lookup | None = None,
        orbits: Orbits | None = None,
        antennas: AntennaModels | None = None,
    ) -> None:
        self._options = options = options or EngineOptions()
        self._navigation = navigation or Navigation()
        self._orbits = orbits or self._navigation
        self._bands = select_bands(options.signals)
        self._differencer = Differencer(
            self._navigation, self._orbits, antennas, options.mask_deg, options.max_age_s
        )
        self._given, self._lookup = calibration, lookup
        self._rover, self._rover_arcs = Station(), ArcCounter()
        self._base = BaseStation(options.base_xyz_m, options.max_age_s)
        self._pair = ReceiverPair(options)
        self._priors_are_current = False
        self._track = RoverTrack()
        self._hdop: tuple[object, int, float] = None, 0, 0.0
        self._span_ns: tuple[int, int] | None = None
        self._paired_epochs = self._solved_epochs = self._single_epochs = 0
        self._has_changed, self._absurd_spread_m = False, 0.0
        self.detail: EpochDetail | None = None
        self.last_step: Step | None = None

    def feed(self, role: Role, record: Record) -> Solution | None:
        """Take one record. A rover epoch is solved at once, with the base epochs fed so far."""
        if role not in ("rover", "base"):
            raise InputError(f"the role must be 'rover' or 'base', not {role!r}")
        if isinstance(record, Epoch):
            if role == "rover":
                return self._solve(record)
            self._base.add(record, self._navigation, self._orbits)
        elif isinstance(record, Station):
            self._declare(role, record)
        else:
            self._navigation.add(record)
        return None

    def step(self, rover: Epoch, base: Epoch | None = None) -> Solution:
        """Solve a rover epoch, after taking a new base epoch if there is one."""
        if base is not None:
            self._base.add(base, self._navigation, self._orbits)
        return self._solve(rover)

    def biases(self) -> tuple[Bias, ...]:
        return self._pair.biases()

    def calibration(self) -> Calibration:
        """Return all that has been learnt about the present pair of receivers."""
        base = replace(self._base.station, marker_xyz_m=self._base.marker_xyz_m)
        return self._pair.calibration(self._rover, base)

    @property
    def weights(self) -> Weights:
        """Return the stochastic model as it has been learnt."""
        return self._pair.weights

    def posteriors(self) -> dict[str, tuple[Vector, Vector]]:
        """Return, by the label of each bias, values over its range and their density."""
        return self._pair.calibrator.posteriors() if self._options.calibrate else {}

    def check_result(self) -> None:
        """At the end of a run with no RTK solution, raise the error that says why."""
        if self._solved_epochs:
            return
        if self._span_ns is None:
            raise NoResultError("the rover has no epochs; check --start, --end and --signals")
        span = " to ".join(map(to_iso, self._span_ns))
        if not self._paired_epochs:
            first_ns, last_ns = self._base.first_ns, self._base.last_ns
            of_base = (
                "has none" if first_ns is None else f"has {to_iso(first_ns)} to {to_iso(last_ns)}"
            )
            raise NoResultError(
                f"no common epochs: the rover covers {span}, and the base {of_base}"
            )
        satellites = np.arange(SATELLITE_COUNT, dtype=np.int16)
        clocks_s = [
            self._orbits.states(satellites, t, np.zeros(len(satellites))).clock_s
            for t in self._span_ns
        ]
        if not self._single_epochs and np.isnan(clocks_s).all():
            raise InputError(
                f"no ephemerides for {span}; pass that day's navigation file with --nav"
            )
        self._base.raise_if_unplaced()
        if self._absurd_spread_m:
            raise NoResultError(
                f"no position fits the codes, which miss by {self._absurd_spread_m:,.0f} m; the "
                "receivers' time tags or the ephemerides are probably wrong"
            )
        raise NoResultError(
            f"no epoch had {_MIN_SATELLITES} satellites that both receivers tracked and that "
            "have an ephemeris; check --signals, --mask and --nav"
        )

    def _declare(self, role: Role, station: Station) -> None:
        another = is_another(self._rover if role == "rover" else self._base.station, station)
        if role == "rover":
            moved = self._rover.antenna_offset_enu_m != station.antenna_offset_enu_m
            self._rover = station
        else:
            moved = self._base.declare(station)
        self._priors_are_current = False
        if not self._pair.epochs:
            return
        if another:
            _log.warning(
                "the %s is now another receiver; ambiguities and biases start afresh", role
            )
            self._pair, self._given, self._has_changed = self._pair.successor(), None, True
        elif moved:
            self._restart_after_move(role)

    def _restart_after_move(self, role: Role) -> None:
        _log.warning("the %s antenna has a new position; ambiguities start afresh", role)
        self._pair.restart()
        self._has_changed = True

    def _solve(self, epoch: Epoch) -> Solution:
        time_ns, self.detail, self.last_step = epoch.time_ns, None, None
        self._span_ns = (self._span_ns or (time_ns,))[0], time_ns
        if self._base.follow_declared_move(self._orbits) and self._pair.epochs:
            self._restart_after_move("base")
        rover, bases = self._rover_arcs.track(epoch), self._base.around(time_ns)
        self._paired_epochs += bool(bases)
        placed = bases and self._base.is_placed(bases[0], self._navigation, self._orbits)
        paired = self._paired(rover, bases) if placed else None
        base_xyz_m = self._base.antenna_xyz_m
        if paired is None or base_xyz_m is None:
            return self._single(epoch)
        result = self._pair.solve(paired, base_xyz_m)
        if result is None:
            return self._single(epoch)
        self._solved_epochs, self.detail = self._solved_epochs + 1, result.detail
        self._track.add(time_ns, result.xyz_m)
        to_marker_m = -antenna_offset_m(self._rover, result.xyz_m)
        self.last_step = Step(self._pair, paired, base_xyz_m, to_marker_m, self._has_changed)
        self._has_changed = False
        clock_offset_s = paired.rover_clock_m / LIGHT_SPEED_MPS
        return result.solution(to_marker_m, self._dilution(paired), clock_offset_s)

    def _paired(self, rover: TrackedEpoch, bases: list[TrackedEpoch]) -> Paired | None:
        base_xyz_m = self._base.antenna_xyz_m
        assert base_xyz_m is not None
        if not self._priors_are_current:
            stored = self._lookup(self._rover, self._base.station) if self._lookup else None
            self._pair.set_priors(self._given, stored, self._rover, self._base.station)
            self._priors_are_current = True
        self._pair.choose_signals(rover, bases[0])
        base_site = Site(base_xyz_m, self._base.station.antenna)

        def differenced(xyz_m: Vector, base: TrackedEpoch = bases[0]) -> Paired:
            sites = Site(xyz_m, self._rover.antenna), base_site
            return self._differencer.difference(rover, base, self._pair.signals.table, sites)

        if self._options.rover_xyz_m is None:
            paired = self._near_the_rover(rover.epoch, differenced, base_xyz_m)
        else:
            paired = self._at_the_given_rover(self._options.rover_xyz_m, differenced)
        if paired is None or len(paired.layout.satellites) < _MIN_SATELLITES:
            self._pair.signals.review_soon()
            return None
        self._base.note_use(bases[0], paired.layout.satellites)
        if bases[1:]:
            return interpolate(paired, differenced(paired.differences.rover_xyz_m, bases[1]))
        return paired

    def _near_the_rover(
        self, epoch: Epoch, differenced: Callable[[Vector], Paired], base_xyz_m: Vector
    ) -> Paired | None:
        """Compute the geometry where the rover should be or, if the codes disagree, at its fix."""
        predicted_m = self._track.predict(epoch.time_ns)
        paired = differenced(base_xyz_m if predicted_m is None else predicted_m)
        if paired.code_spread_m <= _MAX_CODE_SPREAD_M:
            return paired
        fix = point_fix(epoch, self._navigation, orbits=self._orbits)
        best = (
            min(paired, differenced(fix.xyz_m), key=lambda each: each.code_spread_m)
            if fix
            else paired
        )
        if best.code_spread_m <= _ABSURD_CODE_SPREAD_M:
            return best
        self._absurd_spread_m = best.code_spread_m
        return None

    def _at_the_given_rover(
        self, marker: Triple, differenced: Callable[[Vector], Paired]
    ) -> Paired:
        marker_m = np.array(marker, np.float64)
        paired = differenced(marker_m + antenna_offset_m(self._rover, marker_m))
        if not self._solved_epochs and paired.code_spread_m > _MAX_CODE_SPREAD_M:
            raise InputError(
                f"the codes miss the given rover position by about {paired.code_spread_m:,.0f} m; "
                "correct --rover-xyz, or leave it out"
            )
        return paired

    def _single(self, epoch: Epoch) -> Solution:
        time_ns = epoch.time_ns
        fix = point_fix(
            epoch.take(self._bands[epoch.band]),
            self._navigation,
            orbits=self._orbits,
            mask_deg=self._options.mask_deg,
            start_xyz_m=self._track.predict(time_ns),
        )
        age_s = (time_ns - self._base.last_ns) / SECOND_NS if self._base.last_ns else None
        self._track.clear()
        if fix is None:
            return Solution(time_ns, "none", age_s=age_s)
        self._track.add(time_ns, fix.xyz_m)
        self._single_epochs += 1
        return Solution(
            time_ns,
            "single",
            fix.xyz_m - antenna_offset_m(self._rover, fix.xyz_m),
            fix.covariance_m2,
            fix.satellites,
            age_s=age_s,
            hdop=fix.hdop,
            clock_offset_s=fix.clock_m / LIGHT_SPEED_MPS,
        )

    def _dilution(self, paired: Paired) -> float:
        differences, layout = paired.differences, paired.layout
        earlier, time_ns, hdop = self._hdop
        if layout is not earlier or abs(differences.time_ns - time_ns) > _HDOP_PERIOD_NS:
            direction = differences.direction[layout.first_row]
            hdop = horizontal_dilution(direction, differences.rover_xyz_m)
            self._hdop = layout, differences.time_ns, hdop
        return hdop
