"""A base as RTCM 3 with a pair's biases put in, for the rover's own engine."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.biascal.records.calibration_file import load_calibration
from phasecal.biascal.records.insertion import Insertion, on_other_codes, other_base
from phasecal.biascal.records.removal import removable_biases
from phasecal.drivers.control.link import Link
from phasecal.drivers.encoding.base_stream import BaseStream
from phasecal.drivers.transports.connection import POLL_S
from phasecal.drivers.transports.stream_server import StreamServer
from phasecal.errors import InputError, NoResultError
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.signals import select_bands
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.rtk.observations.base_station import is_another
from phasecal.rtk.observations.pairing import Role
from phasecal.sources.opening import is_live, open_sources
from phasecal.workflows.jobs.declaring import listed
from phasecal.workflows.jobs.relay import RelayJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun, base_marker
from phasecal.workflows.running.public import public
from phasecal.workflows.running.relayed_pair import base_first
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.source_pair import Arrivals, latest_toe_ns, live_feed
from phasecal.workflows.running.source_records import source_records
from phasecal.workflows.running.stations import BaseAverage, with_antenna
from phasecal.workflows.running.targets import Target, introduce, open_target

if TYPE_CHECKING:
    from phasecal.sources.live import LiveFeed

log = logging.getLogger(__name__)

_POSITION_PATIENCE_NS = 35 * SECOND_NS  # casters repeat a station's position within 30 s
_LONGEST_PAUSE_S = 60.0  # in a file that is played to a port
_UNDESCRIBED: tuple[Role, Record] = "base", Station()  # many a log never describes itself
_ELSEWHERE_M = 100.0  # more than a survey-in moves a station


@dataclass(frozen=True, slots=True)
class RelayResult:
    epochs: int
    corrected_epochs: int  # those that held any bias
    biases: tuple[Bias, ...]  # that the last epoch held


class Relaying:
    """One run of the relay. Its attributes may be read at any time, for a view."""

    def __init__(self, job: RelayJob, observer: "Observer[Relaying]") -> None:
        self.job, self._observer = job, observer
        self._given = _given_calibration(job)
        self._marker_xyz_m = base_marker(job)
        self._bands = select_bands(job.signals)
        self.pair = None
        if job.rover is not None:  # its engine gets the base as it is sent, with any average
            self.pair = PairRun(replace(job, base_average=None).as_pair(job.rover, job.base))
        if self.pair is None:
            self.navigation = job.load_navigation()
            options, guess_ns = job.source_options(self.navigation), latest_toe_ns(self.navigation)
            self.base = open_sources({"base": job.base}, options, guess_ns)["base"]
            self.files = RunFiles([job.calibration, job.base_xyz, *job.navigation_files()])
            self.files.inputs += self.base.paths
            self.feed: LiveFeed | None = live_feed(self.base)
        else:
            self.navigation, self.base = self.pair.navigation, self.pair.sources.base
            self.files, self.feed = self.pair.files, self.pair.sources.feed
        self.targets: list[Target] = []
        self.station, self.insertion = Station(), Insertion(job.rover_bias)
        self.why_unaligned: str | None = None  # empty while GLONASS is aligned
        self.epochs = self.corrected_epochs = 0
        self.latest_ns: int | None = None
        self._stream = BaseStream(4 if job.msm == "4" else 7)
        self._measured: Calibration | None = None
        self._has_switched = self._lacks_position = self._is_paced = False
        self._first_ns, self._due_s = 0, 0.0
        self._listeners: list[Callable[[Record], None]] = []

    @property
    def links(self) -> Mapping[str, Link]:
        return self.feed.links if self.feed else {}

    def add_listener(self, listener: Callable[[Record], None]) -> None:
        """Have a function called after each of the base's records has gone out."""
        self._listeners.append(listener)

    def run(self) -> RelayResult:
        with ExitStack() as stack:
            stack.enter_context(self.pair or self.base)
            self._open_targets(stack)
            stack.enter_context(self._observer.watch(self))
            self._advance = stack.enter_context(
                self._observer.task("relaying", lambda: self.base.fraction_done)
            )
            if self.pair is None:
                self._forward_alone()
            else:
                self._calibrate_and_forward(self.pair)
            if not self.epochs:
                raise NoResultError(
                    f"{self.base.name}: nothing to relay; check --start, --end and --signals"
                )
        return RelayResult(self.epochs, self.corrected_epochs, (*self.insertion.biases.values(),))

    def _open_targets(self, stack: ExitStack) -> None:
        specs = listed(self.job.to)
        self.files.reserve(*(spec for spec in specs if not is_live(spec)))
        self._is_paced = self.feed is None and any(map(is_live, specs))
        grows = self.feed is not None or self._is_paced
        for spec in specs:
            self.targets.append(open_target(spec, grows, self.links.values(), self.job.msm, stack))
        if self.feed is not None:
            BaseStream.warm_up()

    def _forward_alone(self) -> None:
        needs_orbits = self.feed is None or self.job.base_average is not None
        records = source_records(
            self.base, self.navigation, self.job.mask, Observer(), needs_orbits
        )
        self._forward_all(record for _, record in self._described(("base", r) for r in records))

    def _described(self, records: Arrivals) -> Arrivals:
        """Put what the job says of the base in place of what it declares."""
        job = self.job
        amended = (
            (role, with_antenna(record, job.base_antenna_height, job.base_antenna))
            if role == "base" and isinstance(record, Station)
            else (role, record)
            for role, record in chain([_UNDESCRIBED], records)
        )
        if job.base_average is None:
            return amended
        return BaseAverage(job.base_average, self.navigation, None).apply(amended)

    def _calibrate_and_forward(self, pair: PairRun) -> None:
        self._forward_all(self.navigation.ephemerides())
        pair.sources.before_pairing = lambda records: base_first(
            self._described(records), self._forward
        )
        pair.sources.outlasts_rover = True
        pair.add_listener(self._note_calibration)
        with suppress(NoResultError):  # the reason has been logged, and the stream is still of use
            for _ in pair:
                pass

    def _note_calibration(self, _role: Role, _record: Record, solution: Solution | None) -> None:
        if solution is not None and self.pair is not None:
            calibration = self.pair.engine.calibration()
            self._measured = calibration if calibration.epochs or self._measured else None

    def _forward_all(self, records: Iterable[Record]) -> None:
        for record in records:
            self._forward(record)

    def _forward(self, record: Record) -> None:
        if isinstance(record, Epoch):
            self._send(record)
        elif isinstance(record, Station):
            self._declare(record)
        elif isinstance(record, Ephemeris):
            self._stream.almanac.add(record)
        for listener in self._listeners:
            listener(record)

    def _declare(self, station: Station) -> None:
        if self._marker_xyz_m is not None:
            station = replace(station, marker_xyz_m=self._marker_xyz_m)
        before_m, now_m = self.station.marker_xyz_m, station.marker_xyz_m
        if is_another(self.station, station) or (
            before_m and now_m and math.dist(before_m, now_m) > _ELSEWHERE_M
        ):
            self._has_switched = True
            self._stream.locks.restart(select_bands(None))
        self.station = station

    def _send(self, epoch: Epoch) -> None:
        epoch = self._stream.almanac.with_channels(epoch.take(self._bands[epoch.band]))
        if not len(epoch):
            return
        calibration, reason = self._usable_calibration(epoch)
        changed = self.insertion.update(calibration)
        self._stream.locks.restart(changed)
        station = self.insertion.declared(self.station)
        data = self._stream.observations(self.insertion.corrected(epoch), station)
        self._wait_for(epoch.time_ns)
        for target in self.targets:
            target.send(data)
        ephemerides = self._stream.ephemerides(epoch)
        for target in self.targets:
            if ephemerides:
                target.send(ephemerides)
            introduce(target, station, self._stream.station_messages)
        self._account(epoch.time_ns, reason, bool(changed.any()))

    def _usable_calibration(self, epoch: Epoch) -> tuple[Calibration | None, str]:
        """Return what may be put in, and what speaks against the rest."""
        if (measured := self._measured) is not None:
            if is_another(measured.base, self.station):
                return None, "the base is now another receiver"
            open_rates = (b for b in measured.biases if b.kind == "ifb_rate")
            states = ", ".join(f"{bias.label} is {bias.state}" for bias in open_rates)
            return measured, states or "the two receivers share no GLONASS signal"
        if (given := self._given) is None:
            if self.pair is None:
                return None, "there is neither --calibration nor --rover"
            return None, "the rover and the base have no epoch in common yet"
        if difference := other_base(given.base, self.station):
            return None, f"{difference}; calibrate against this base"
        if self._has_switched and not (given.base.receiver and self.station.receiver):
            return None, "the base has changed, and is not known to be the calibrated one"
        unfit = on_other_codes(given, epoch)
        for bias in unfit:
            if not self.epochs or bias.band in self.insertion.biases:
                log.warning("%s is left out: it holds for other tracking codes", bias.label)
        fit = tuple(bias for bias in given.biases if bias not in unfit)
        return replace(given, biases=fit), "the calibration has no converged IFB rate"

    def _wait_for(self, time_ns: int) -> None:
        """Play a file at its own pace, from when someone listens."""
        if not self._is_paced:
            return
        if self.latest_ns is None:
            if all(isinstance(target, StreamServer) for target in self.targets):
                log.info("waiting for the first client")
            while not any(target.is_sending for target in self.targets):
                time.sleep(POLL_S)
            self._due_s = time.monotonic()
        else:
            pause_s = min(max((time_ns - self.latest_ns) / SECOND_NS, 0.0), _LONGEST_PAUSE_S)
            self._due_s += pause_s / self.job.speed
        time.sleep(max(self._due_s - time.monotonic(), 0.0))

    def _account(self, time_ns: int, reason: str, has_changed: bool) -> None:
        self._first_ns, self.latest_ns = self._first_ns or time_ns, time_ns
        self.epochs += 1
        self.corrected_epochs += bool(self.insertion.biases)
        reason = "" if self.insertion.aligns_glonass else reason
        if reason and reason != self.why_unaligned:
            log.warning("%s: GLONASS is not aligned: %s", to_iso(time_ns), reason)
        self.why_unaligned = reason
        if has_changed and self.insertion.biases:
            values = (f"{b.label} {b.value:+.4f} {b.unit}" for b in self.insertion.biases.values())
            log.info("%s: putting in %s", to_iso(time_ns), ", ".join(values))
        has_waited = self.feed is None or time_ns - self._first_ns >= _POSITION_PATIENCE_NS
        if self.station.marker_xyz_m is None and has_waited and not self._lacks_position:
            self._lacks_position = True
            log.warning("the base declares no position, which a rover needs; pass --base-xyz")
        self._advance()


def _given_calibration(job: RelayJob) -> Calibration | None:
    calibration = job.calibration
    if isinstance(calibration, str | os.PathLike):
        calibration = load_calibration(calibration)
    if calibration is not None and job.rover is None and not removable_biases(calibration):
        raise InputError(
            "--calibration: it has no converged bias; calibrate for longer, or give --rover"
        )
    return calibration


def check_corrected(job: RelayJob, result: RelayResult) -> None:
    """Raise if a run on files, which was asked to put biases in, never could."""
    is_asked = job.calibration is not None or job.rover is not None
    if (
        is_asked
        and not result.corrected_epochs
        and not any(map(is_live, [job.base, job.rover or ""]))
    ):
        raise NoResultError("the base was relayed as it is: no bias could be put in")


@public(RelayJob)
def relay_base(job: RelayJob, observer: Observer[Relaying]) -> RelayResult:
    """Send a base on with a pair's biases put in, as `phasecal relay` does, until it ends."""
    result = Relaying(job, observer).run()
    check_corrected(job, result)
    return result
