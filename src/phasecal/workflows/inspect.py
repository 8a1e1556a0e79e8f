"""What a source holds, and its quality, gathered in bounded memory."""

import heapq
from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from phasecal.arrays import Vector
from phasecal.gnss.diagnosis.account import ObservationAccount
from phasecal.gnss.diagnosis.advice import has_main_loss, main_losses, remediable_losses
from phasecal.gnss.ephemeris import Klobuchar
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, EventMark, Record, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    SIGNALS_PER_SYSTEM,
    UNKNOWN_CHANNEL,
    frequency_hz,
    satellite_name,
    signal_name,
)
from phasecal.gnss.time import MILLISECOND_NS, SECOND_NS, to_iso
from phasecal.sources.opening import Source, open_source
from phasecal.sources.source import NO_OBSERVATIONS
from phasecal.workflows.jobs.sources import SourceJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.public import public
from phasecal.workflows.running.source_records import source_records
from phasecal.workflows.running.warning_log import collected_warnings

FORMAT = 1

_LISTED = 10  # gaps and changes of station

# One cycle on both GPS L1 and L2 parts their phases by 5.4 cm; the ionosphere adds its own drift.
_JUMP_M, _IONOSPHERE_MPS, _MAX_COMPARED_S = 0.04, 0.002, 60.0


def inspect(job: SourceJob, observer: Observer[None]) -> dict[str, Any]:
    navigation = job.load_navigation()
    options = replace(job.source_options(navigation, event_marks=True), as_recorded=True)
    contents = Contents()
    account = ObservationAccount(navigation, 0.0, job.signals)
    with collected_warnings() as warnings, open_source(job.source, options) as source:
        for record in source_records(source, navigation, job.mask, observer, needs_orbits=True):
            contents.add(record)
            if isinstance(record, Epoch) and account.count_epoch():
                account.add_alone(record)
    return {
        "format": FORMAT,
        "source": source.name,
        **contents.findings(),
        **_stream_findings(source),
        "warnings": warnings,
        "account": account.shares(),
        "advice": _advice(source, account),
    }


def _advice(source: Source, account: ObservationAccount) -> list[str]:
    if (
        source.is_log
        and not account.epochs
        and not (source.options.start_ns or source.options.end_ns)
    ):
        return [NO_OBSERVATIONS]
    return remediable_losses(account) or [main_losses(account)] * has_main_loss(account)


@public(SourceJob)
def inspect_source(job: SourceJob, observer: Observer[None]) -> dict[str, Any]:
    """Read a source to its end, and return the findings that `phasecal inspect --json` prints."""
    return inspect(job, observer)


class Contents:
    def __init__(self) -> None:
        self._station = Station()
        self._identities: list[str] = []
        self._with_orbits: set[int] = set()
        self._has_ionosphere = False
        self._event_marks = 0
        self._timing = _Timing()
        self._tracking = _Tracking()

    def add(self, record: Record) -> None:
        if isinstance(record, Epoch):
            if len(record):
                self._tracking.add(record, self._timing.step_s(record.time_ns))
        elif isinstance(record, Station):
            self._station = record
            name = record.receiver
            if name and name not in self._identities and len(self._identities) < _LISTED:
                self._identities.append(name)
        elif isinstance(record, EventMark):
            self._event_marks += 1
        elif isinstance(record, Klobuchar):
            self._has_ionosphere = True
        else:
            self._with_orbits.add(record.satellite)
            channel = getattr(record, "channel", UNKNOWN_CHANNEL)
            self._tracking.channels[record.satellite] = channel

    def findings(self) -> dict[str, Any]:
        return {
            "station": asdict(self._station),
            "receivers": self._identities,
            **self._timing.findings(),
            **self._tracking.findings(),
            "ephemerides": sorted(map(satellite_name, self._with_orbits)),
            "event_marks": self._event_marks,
            "ionosphere_model": self._has_ionosphere,
        }


class _Timing:
    """The span, the usual interval and the gaps."""

    def __init__(self) -> None:
        self._count = 0
        self._first_ns = self._last_ns = 0
        self._steps_ms: Counter[int] = Counter()
        self._longest: list[tuple[int, int]] = []  # a heap of step and start

    def step_s(self, time_ns: int) -> float:
        """Count an epoch, and return the time since the one before; infinite for the first."""
        step_ns, start_ns = time_ns - self._last_ns, self._last_ns
        self._count, self._last_ns = self._count + 1, time_ns
        if self._count == 1:
            self._first_ns = time_ns
            return float("inf")
        self._steps_ms[round(step_ns / MILLISECOND_NS)] += 1
        keep = heapq.heappush if len(self._longest) < _LISTED else heapq.heappushpop
        keep(self._longest, (step_ns, start_ns))
        return step_ns / SECOND_NS

    def findings(self) -> dict[str, Any]:
        forward = Counter({step: count for step, count in self._steps_ms.items() if step > 0})
        usual_ms = max(sorted(forward), key=forward.__getitem__, default=0)
        gaps = {step: count for step, count in forward.items() if step > 1.5 * usual_ms}
        return {
            "epochs": self._count,
            "start": to_iso(self._first_ns) if self._count else None,
            "end": to_iso(self._last_ns) if self._count else None,
            "interval_s": usual_ms / 1000 or None,
            "gaps": sum(gaps.values()),
            "missing_epochs": sum(
                (round(step / usual_ms) - 1) * count for step, count in gaps.items()
            ),
            "longest_gaps": [
                {"after": to_iso(start_ns), "length_s": round(step_ns / SECOND_NS, 3)}
                for step_ns, start_ns in sorted(self._longest, reverse=True)
                if round(step_ns / MILLISECOND_NS) in gaps
            ],
        }


class _Tracking:
    """Counts for each signal, and the jumps between a satellite's phases that no flag announces."""

    _COUNTS = ("codes", "phases", "lost_locks", "half_cycles_unknown", "strengths")

    def __init__(self) -> None:
        self.channels = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
        shape = (SATELLITE_COUNT, SIGNALS_PER_SYSTEM)
        self._seen = np.zeros(shape, np.bool_)
        self._last_phase_cycles = np.full(shape, np.nan)
        self._last_phase_epoch = np.zeros(shape, np.int64)
        self._epochs = 0
        self._counts = np.zeros((len(self._COUNTS), BAND_COUNT * 32), np.int64)
        self._strength_sum_dbhz = np.zeros(BAND_COUNT * 32)
        self._jumps = np.zeros(SATELLITE_COUNT, np.int64)

    def add(self, epoch: Epoch, step_s: float) -> None:
        self._epochs += 1
        place = epoch.satellite, epoch.signal % SIGNALS_PER_SYSTEM
        self._seen[place] = True
        has_phase, has_strength = np.isfinite(epoch.phase_cycles), np.isfinite(epoch.cn0_dbhz)
        change_cycles = epoch.phase_cycles - self._last_phase_cycles[place]
        # A flag on a signal's very first phase is its acquisition, not a slip.
        lost_lock = (epoch.flags & LOST_LOCK > 0) & np.isfinite(change_cycles)
        half_cycle = (epoch.flags & HALF_CYCLE_UNKNOWN > 0) & has_phase
        rows = np.isfinite(epoch.code_m), has_phase, lost_lock, half_cycle, has_strength
        for counts, chosen in zip(self._counts, rows, strict=True):
            np.add.at(counts, epoch.signal[chosen], 1)
        np.add.at(self._strength_sum_dbhz, epoch.signal[has_strength], epoch.cn0_dbhz[has_strength])

        if 0 < step_s <= _MAX_COMPARED_S:
            steady = (epoch.flags == 0) & (self._last_phase_epoch[place] == self._epochs - 1)
            self._count_jumps(epoch, np.where(steady, change_cycles, np.nan), step_s)
        place = place[0][has_phase], place[1][has_phase]
        self._last_phase_cycles[place] = epoch.phase_cycles[has_phase]
        # The step that resolves a half cycle has been announced, so it is not compared.
        self._last_phase_epoch[place] = np.where(half_cycle[has_phase], -1, self._epochs)

    def _count_jumps(self, epoch: Epoch, change_cycles: Vector, step_s: float) -> None:
        known = epoch.channel != UNKNOWN_CHANNEL
        channel = np.where(known, epoch.channel, self.channels[epoch.satellite])
        change_m = change_cycles * LIGHT_SPEED_MPS / frequency_hz(epoch.band, channel)
        lowest_m, highest_m = np.full((2, SATELLITE_COUNT), np.nan)
        np.fmin.at(lowest_m, epoch.satellite, change_m)
        np.fmax.at(highest_m, epoch.satellite, change_m)
        self._jumps += highest_m - lowest_m > _JUMP_M + _IONOSPHERE_MPS * step_s

    def findings(self) -> dict[str, Any]:
        satellites = self._seen.reshape(-1, 100, SIGNALS_PER_SYSTEM).sum(axis=1).ravel()
        signals = {}
        for signal in np.flatnonzero(satellites).tolist():
            counts = dict(zip(self._COUNTS, self._counts[:, signal].tolist(), strict=True))
            strengths = counts.pop("strengths")
            mean = round(self._strength_sum_dbhz.item(signal) / strengths, 1) if strengths else None
            signals[signal_name(signal)] = {
                "satellites": int(satellites[signal]),
                **counts,
                "mean_cn0_dbhz": mean,
            }
        observed = np.flatnonzero(self._seen.any(axis=1)).tolist()
        return {
            "satellites": sorted(map(satellite_name, observed)),
            "signals": signals,
            "unflagged_jumps": {
                satellite_name(satellite): int(self._jumps[satellite])
                for satellite in observed
                if self._jumps[satellite]
            },
        }


def _stream_findings(source: Source) -> dict[str, Any]:
    decoder = source.decoder
    if decoder is None:
        return {"protocols": ["rinex"], "frames": {}, "messages": {}, "dropped_bytes": 0}
    frames = {name: count for name, count in sorted(decoder.framer.frame_counts.items()) if count}
    return {
        "protocols": list(frames),
        "frames": frames,
        "messages": dict(sorted(decoder.message_counts.items())),
        "dropped_bytes": decoder.framer.dropped_bytes,
    }
