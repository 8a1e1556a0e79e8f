"""A pair's records on their way to the engine: amended as the job says, and checked."""

import logging
from collections.abc import Callable, Iterable, Iterator

from phasecal.arrays import Triple
from phasecal.errors import InputError
from phasecal.gnss.base_position import BasePosition, Origin
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.rtk.observations.pairing import Role
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.running.input_checks import BasePlaceCheck, SameDataCheck
from phasecal.workflows.running.pair_antennas import PairAntennas
from phasecal.workflows.running.stations import BaseAverage, with_antenna

log = logging.getLogger(__name__)


class PairInputs:
    """`base_in_use` gives the base as the engine has placed it."""

    def __init__(
        self,
        job: PairJob,
        given_xyz_m: Triple | None,
        navigation: Navigation,
        orbits: Orbits | None,
        antex: Antennas | None,
        base_in_use: Callable[[], Station],
    ) -> None:
        self._job, self._given_xyz_m, self._base_in_use = job, given_xyz_m, base_in_use
        self.antennas = PairAntennas(antex, {"rover": job.rover_antenna, "base": job.base_antenna})
        self.average = None
        if job.base_average is not None:
            self.average = BaseAverage(job.base_average, navigation, orbits)
        self.base_is_rinex = False
        self.refuses_corrected_rover = False
        self._same_data, self._base_place = SameDataCheck(), BasePlaceCheck(navigation, orbits)
        self._base: BasePosition | None = None
        self._base_is_stale, self._has_warned = True, False

    def amended(self, records: Iterable[tuple[Role, Record]]) -> Iterator[tuple[Role, Record]]:
        records = self._with_antennas(records)
        has_base = False
        for role, record in self.average.apply(records) if self.average else records:
            if isinstance(record, Epoch):
                self._same_data.add(role, record)
                if role == "base":
                    has_base = True
                    self._base_place.add(record)
                elif has_base:
                    self._judge()
            yield role, record
            self._base_is_stale |= role == "base" and isinstance(record, Station)

    def base_position(self, afresh: bool = False) -> BasePosition | None:
        """Return the position in use. Unless `afresh`, it is asked for only after a declaration."""
        if afresh or self._base_is_stale:
            station, self._base_is_stale = self._base_in_use(), False
            self._base = station.marker_xyz_m and BasePosition(
                station.marker_xyz_m, self._origin(station), station.antenna_offset_enu_m[2]
            )
        return self._base

    def finish(self) -> None:
        """Judge the base on the fixes there are, which may also explain why a run failed."""
        self._base_place.judge(self.base_position(afresh=True))

    def _with_antennas(
        self, records: Iterable[tuple[Role, Record]]
    ) -> Iterator[tuple[Role, Record]]:
        described: set[Role] = set()
        for role, record in records:
            if isinstance(record, Station):
                described.add(role)
                record = self._station(role, record)
            elif role not in described and isinstance(record, Epoch):
                described.add(role)  # many a log never describes itself
                if (station := self._station(role, Station())) != Station():
                    yield role, station
            yield role, record

    def _station(self, role: Role, declared: Station) -> Station:
        job = self._job
        if role == "base":
            station = with_antenna(declared, job.base_antenna_height, job.base_antenna)
        elif declared.has_biases_removed and self.refuses_corrected_rover:
            raise InputError(
                "`phasecal convert` has already removed the rover's biases, and --calibration "
                "would remove them again; leave it out, or give the original"
            )
        else:
            station = with_antenna(declared, job.rover_antenna_height, job.rover_antenna)
        return self.antennas.declare(role, station)

    def _origin(self, station: Station) -> Origin:
        if station.marker_xyz_m == self._given_xyz_m:
            return "given"
        if self.average is not None:
            return "average"
        if station.station_id is not None:
            return "rtcm"
        return "header" if self.base_is_rinex else "receiver"

    def _judge(self) -> None:
        self.antennas.judge()
        base = self.base_position()
        if self._base_place.is_ready:
            self._base_place.judge(base)
        if base and base.is_approximate and self._job.gives_positions and not self._has_warned:
            self._has_warned = True
            log.warning(
                "the base's position is %s. It may be metres off, and then so is every result, "
                "fixed or not; give the surveyed one with --base-xyz or --base-llh",
                base.origin_text,
            )
