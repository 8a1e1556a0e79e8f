"""Whole seconds by which a receiver's tags, or those of one of its systems, are wrong."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from phasecal.arrays import Vector
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    POSITIONING_SYSTEMS,
    QZSS,
    SATELLITE_COUNT,
    SYSTEM_NAMES,
    system_of,
)
from phasecal.gnss.time import BEIDOU_LAG_NS, SECOND_NS, leap_seconds
from phasecal.sources.screening.range_fit import MAX_MISFIT_M, RangeFit, Ranges
from phasecal.sources.screening.references import References

log = logging.getLogger(__name__)

_BY_TRUST = (GPS, GALILEO, QZSS, BEIDOU, GLONASS)  # the last two keep time scales of their own
_CHECK_PERIOD_EPOCHS = 8
_LONGEST_PERIOD_EPOCHS = 64  # of checks that fail, which are slow
_LEAST_SATELLITES = 4  # of a system that has an offset of its own
_LEAST_FREEDOM = 2
_CODE_SIGMA_M = 10.0
_LEAST_GAIN = 4.0  # in misfit, of the corrected tags over those given
_LARGEST_SYSTEM_OFFSET_S = 60
_TIME_ZONES_S = sorted(range(-28 * 1800, 29 * 1800, 1800), key=abs)[1:]
_ZONE_SEARCHES = 3


class TimeOffsets:
    """Checks the codes against the orbits: now and then, and whenever something has changed."""

    def __init__(self, name: str, references: References, may_be_local_time: bool) -> None:
        self.offset_s = 0  # to be added to every tag
        self.system_offsets_s: dict[int, int] = {}  # to be added to that, for a system's rows
        self._name, self._references = name, references
        self._proven_s: dict[int, int] = {}  # by system
        self._xyz_m: Vector = np.zeros(3)
        self._seen = np.zeros(SATELLITE_COUNT, np.bool_)
        self._previous_ns = self._step_ns = self._ephemerides_at_check = self._suspect_until_ns = 0
        self._did_fit = False
        self._epochs_to_check, self._period = 0, 1
        self._zone_searches = _ZONE_SEARCHES if may_be_local_time else 0
        self._warnings: set[str] = set()

    def foresee(self, epochs: Sequence[Epoch]) -> bool:
        """Return whether coming epochs follow evenly, and the last fits its tag as it is.

        If it no longer fits, `update` will check each of them.
        """
        if not epochs:
            return True
        if self._did_fit:
            if not self._fits(self._as_present(self._ranges(epochs[-1]))):
                self._suspect_until_ns = epochs[-1].time_ns
                return False
            self._epochs_to_check = len(epochs) + _CHECK_PERIOD_EPOCHS
        elif self._references.has_orbits:
            return False
        steps_ns = np.diff([self._previous_ns, *(epoch.time_ns for epoch in epochs)])
        return not (self.offset_s or self.system_offsets_s or np.ptp(steps_ns) > SECOND_NS // 2)

    def skip_to(self, time_ns: int) -> None:
        self._previous_ns = time_ns

    def update(self, epoch: Epoch) -> None:
        step_ns, self._previous_ns = epoch.time_ns - self._previous_ns, epoch.time_ns
        has_jumped, self._step_ns = abs(step_ns - self._step_ns) > SECOND_NS // 2, step_ns
        added = self._references.ephemerides_added
        has_new_orbits = not self._proven_s and added != self._ephemerides_at_check
        self._epochs_to_check -= 1
        is_due = self._epochs_to_check <= 0 or has_jumped or has_new_orbits
        if self._has_new_satellite(epoch) or is_due or epoch.time_ns <= self._suspect_until_ns:
            self._ephemerides_at_check, self._did_fit = added, self._check(epoch)
            self._period = min(2 * self._period, _LONGEST_PERIOD_EPOCHS)
            period = max(self._epochs_to_check, _CHECK_PERIOD_EPOCHS)
            self._epochs_to_check = period if self._did_fit else self._period

    def _has_new_satellite(self, epoch: Epoch) -> bool:
        """Only one of a system that has no proven offset counts."""
        if self._seen.take(epoch.satellite).all():
            return False
        new = system_of(epoch.satellite[~self._seen[epoch.satellite]])
        self._seen[epoch.satellite] = True
        return not self._proven_s.keys() >= set(new.tolist())

    def _ranges(self, epoch: Epoch) -> Ranges:
        return Ranges(epoch, self._references.orbits, self._xyz_m)

    def _as_present(self, ranges: Ranges) -> RangeFit | None:
        present_s = [self._proven_s.get(each, self.offset_s) for each in range(POSITIONING_SYSTEMS)]
        return ranges.fit(np.array(present_s, np.float64))

    @staticmethod
    def _fits(fit: RangeFit | None) -> bool:
        return fit is not None and fit.misfit_m <= MAX_MISFIT_M

    def _check(self, epoch: Epoch) -> bool:
        """Return whether the offsets, as they were or as now found, fit the codes."""
        present = self._as_present(ranges := self._ranges(epoch))
        if present and self._fits(present):
            self._adopt(present, epoch.time_ns)
            return True
        self._suspect_until_ns = 0
        limit_m = min(MAX_MISFIT_M, present.misfit_m / _LEAST_GAIN if present else np.inf)
        for free in self._free_fits(ranges, present):
            if free is None or free.freedom < _LEAST_FREEDOM or free.misfit_m > limit_m:
                continue
            whole = ranges.fit(_whole_seconds(free))
            if whole and whole.misfit_m <= limit_m:
                self._adopt(whole, epoch.time_ns)
                return True
            if np.ptp(free.offsets_s) < 1e-6 and not self._proven_s and not self._warnings:
                self._warn(
                    f"its time tags are {-free.offsets_s[0]:+.2f} s off what its ranges show. Only "
                    "whole seconds can be corrected; convert the receiver's own log again"
                )
        return False

    def _free_fits(self, ranges: Ranges, present: RangeFit | None) -> Iterator[RangeFit | None]:
        """Try one offset for all, then one for each system, then time zones."""
        together, start_s = np.zeros(POSITIONING_SYSTEMS, np.int64), float(self.offset_s)
        common = ranges.fit(np.full(POSITIONING_SYSTEMS, start_s), together)
        yield common
        if known := present or common:
            systems, largest = np.arange(POSITIONING_SYSTEMS), known.satellites.argmax()
            apart = np.where(known.satellites >= _LEAST_SATELLITES, systems, largest)
            yield ranges.fit(np.full(POSITIONING_SYSTEMS, start_s), apart)
        if self.offset_s:
            yield ranges.fit(np.zeros(POSITIONING_SYSTEMS), together)
        if self._zone_searches and not self._proven_s and self._references.has_orbits:
            self._zone_searches -= 1
            for zone_s in _TIME_ZONES_S:
                yield ranges.fit(np.full(POSITIONING_SYSTEMS, float(zone_s)), together)

    def _adopt(self, fit: RangeFit, time_ns: int) -> None:
        self._xyz_m = fit.xyz_m
        shown = np.flatnonzero(fit.satellites >= min(_LEAST_SATELLITES, fit.satellites.max()))
        found_s = {system: round(fit.offsets_s[system]) for system in shown.tolist()}
        if fit.freedom < _LEAST_FREEDOM or found_s.items() <= self._proven_s.items():
            return
        if not self.system_offsets_s and any(
            self._proven_s.get(system, offset_s) != offset_s for system, offset_s in found_s.items()
        ):
            self._proven_s.clear()  # the clock has jumped, for the systems not in view too
        self._proven_s |= found_s
        offsets_s = [self._proven_s[each] for each in _BY_TRUST if each in self._proven_s]
        self.offset_s = max(offsets_s, key=offsets_s.count)
        self.system_offsets_s = {
            system: offset_s - self.offset_s
            for system, offset_s in self._proven_s.items()
            if 0 < abs(offset_s - self.offset_s) <= _LARGEST_SYSTEM_OFFSET_S
        }
        if self.offset_s:
            scale = _time_scale(self.offset_s, leap_seconds(time_ns))
            self._warn(f"its time tags are {_lateness(self.offset_s)}{scale}, and are corrected")
        for system, offset_s in self.system_offsets_s.items():
            self._warn(
                f"the time stamps of its {SYSTEM_NAMES[system]} observations are "
                f"{_lateness(offset_s)}; they are moved to the epoch of their true time, or left "
                "out where there is none"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s: %s", self._name, message)


def _whole_seconds(fit: RangeFit) -> Vector:
    """Round the offsets. A system goes with the largest unless it differs by five sigmas."""
    common_s = round(fit.offsets_s[fit.satellites.argmax()])
    differs = np.abs(fit.offsets_s - common_s) > 5 * _CODE_SIGMA_M * fit.dilutions_s_per_m
    return np.where(differs & (fit.satellites > 0), np.round(fit.offsets_s), float(common_s))


def _lateness(offset_s: int) -> str:
    return f"{abs(offset_s)} s {'early' if offset_s > 0 else 'late'}"


def _time_scale(offset_s: int, leap_s: int) -> str:
    names = {
        BEIDOU_LAG_NS // SECOND_NS: "they are BeiDou time",
        leap_s: "they are UTC, not GPS time",
        -leap_s: "they are GPS time, not UTC",
    }
    if abs(offset_s) > _LARGEST_SYSTEM_OFFSET_S and offset_s % 900 in (0, leap_s):
        return " (they are local time)"
    return f" ({names[offset_s]})" if offset_s in names else ""
