"""A position for each event mark, as the track passes it."""

import logging
from bisect import bisect_right, insort
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from phasecal.arrays import Triple
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.interpolation import REACH, interpolate
from phasecal.gnss.records import EventMark, Record, Station
from phasecal.gnss.solution import Solution
from phasecal.rtk.observations.pairing import Role

log = logging.getLogger(__name__)

_KEPT_SOLUTIONS = 2000  # for marks that a source gives late


class EventLocator:
    """Takes the rover's marks, or those of a file in their place, and the final solutions."""

    def __init__(self, given: Sequence[EventMark] | None) -> None:
        self._uses_rover = given is None
        self._waiting = sorted(given or (), key=_time_ns)
        self._seen_ns: set[int] = set()  # overlapping files repeat marks
        self._track: deque[Solution] = deque(maxlen=_KEPT_SOLUTIONS)
        self._antenna_offset_enu_m: Triple = (0.0, 0.0, 0.0)

    def listen(self, role: Role, record: Record, _: Solution | None) -> None:
        if role == "rover" and isinstance(record, Station):
            self._antenna_offset_enu_m = record.antenna_offset_enu_m
        is_wanted = role == "rover" and self._uses_rover
        if is_wanted and isinstance(record, EventMark) and record.time_ns not in self._seen_ns:
            self._seen_ns.add(record.time_ns)
            insort(self._waiting, record, key=_time_ns)

    def add(self, solution: Solution) -> Iterator[Solution]:
        """Take the track's next solution, and yield the events that it settles."""
        self._track.append(solution)
        if self._waiting and len(self._track) >= REACH:
            settled_ns = self._track[-REACH].gps_time_ns
            while self._waiting and self._waiting[0].time_ns < settled_ns:
                yield self._locate(self._waiting.pop(0))

    def finish(self) -> Iterator[Solution]:
        while self._waiting:
            yield self._locate(self._waiting.pop(0))

    def _locate(self, mark: EventMark) -> Solution:
        track = self._track
        place = bisect_right(track, mark.time_ns, key=lambda each: each.gps_time_ns)
        before = [track[k] for k in range(max(place - REACH, 0), place)]
        after = [track[k] for k in range(place, min(place + REACH, len(track)))]
        event = interpolate(before, after, mark.time_ns)
        if mark.lever_arm_enu_m is None or event.xyz_m is None:
            return event
        # The track is the marker's, and the arm starts at the antenna.
        arm_enu_m = np.add(mark.lever_arm_enu_m, self._antenna_offset_enu_m)
        return replace(event, xyz_m=event.xyz_m + arm_enu_m @ enu_axes(event.xyz_m))


def _time_ns(mark: EventMark) -> int:
    return mark.time_ns
