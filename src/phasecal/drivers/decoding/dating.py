"""Finding the week, or the day, of times that a stream gives only in part."""

import logging
from collections import deque

from phasecal.gnss.time import (
    ASSUMED_ERA_NS,
    DAY_NS,
    ERA_NS,
    SECOND_NS,
    WEEK_NS,
    from_calendar,
    nearest,
    to_iso,
)

logger = logging.getLogger(__name__)

# A stated date counts only if its time of week is this close to that of the observations, which
# leaves out stale ephemerides and the clocks of receivers that have no fix.
AGREEMENT_NS = 6 * 3600 * SECOND_NS
_JUMP_NS = 3600 * SECOND_NS
_PLAUSIBLE_NS = range(from_calendar(1994, 1, 1), from_calendar(2200, 1, 1))


class UndatedError(Exception):
    """The date is not known yet. It never reaches a user: the frame is held and tried again."""


def is_plausible(time_ns: int) -> bool:
    """Tell a date from the zero, or the filler, of a receiver that has none yet."""
    return time_ns in _PLAUSIBLE_NS


class Calendar:
    """What is known of a stream's date.

    In falling order of trust: the week in the receiver's own observations, a date that another
    message states, and the hint from outside. A binding hint outranks a stated date, since users
    need a way to correct a sender that is wrong.
    """

    def __init__(
        self, name: str, hint_ns: int | None, waits_for_proof: bool, hint_binds: bool = False
    ) -> None:
        self.now_ns: int | None = None  # of the latest observations
        self.is_proven = False
        self.is_last_chance = False  # no later message can help: make do with what is known
        self._name = name
        self._hint_ns = hint_ns
        self._waits_for_proof = waits_for_proof
        self._hint_binds, self._has_objected = hint_binds, False
        self._stated_ns: deque[int] = deque(maxlen=16)
        self._first_time_of_day_ns: int | None = None

    @property
    def best_ns(self) -> int | None:
        if self.now_ns is not None:
            return self.now_ns
        return max(self._stated_ns, default=self._hint_ns)

    @property
    def is_only_hinted(self) -> bool:
        return self.now_ns is None and not self._stated_ns

    def hint(self, time_ns: int | None) -> None:
        if not self.is_proven:
            self._hint_ns, self.now_ns = time_ns, None

    def prove(self, time_ns: int) -> None:
        """Take the full date of a receiver's observations."""
        self.now_ns, self.is_proven = time_ns, True

    def state(self, time_ns: int) -> None:
        """Take a date that some message states, to be checked against the observations."""
        if self._hint_ns is not None:
            # Old firmware is 1024 weeks behind.
            in_hinted_era_ns = nearest(time_ns, ERA_NS, self._hint_ns)
            if in_hinted_era_ns - time_ns > 0 and abs(in_hinted_era_ns - self._hint_ns) < WEEK_NS:
                time_ns = in_hinted_era_ns
        if not is_plausible(time_ns):
            return
        assumed_ns = self._hint_ns if self.now_ns is None else self.now_ns
        if not self._hint_binds or assumed_ns is None or abs(time_ns - assumed_ns) < WEEK_NS:
            self._stated_ns.append(time_ns)
        elif not (self._has_objected or self.is_proven):
            self._has_objected = True
            message = (
                "%s: the stream says %s; going by --date. Leave that out if the stream is right"
            )
            logger.warning(message, self._name, to_iso(time_ns)[:10])

    def state_modulo_era(self, time_ns: int) -> None:
        """Take a date with a ten-bit week, which can put right a hint that is a year or two off."""
        if self._hint_ns is not None:
            time_ns = nearest(time_ns, ERA_NS, self._hint_ns)
            if abs(time_ns - self._hint_ns) < ERA_NS // 8:
                self.state(time_ns)

    def near_ns(self, may_assume_era: bool = False) -> int:
        """Return a time by which to date an ephemeris."""
        best_ns = self.best_ns
        if best_ns is None and may_assume_era and self.is_last_chance:
            return ASSUMED_ERA_NS
        may_wait = self._waits_for_proof and not self.is_last_chance
        if best_ns is None or (may_wait and self.now_ns is None):
            raise UndatedError
        return best_ns

    def place(self, time_ns: int, period_ns: int = WEEK_NS) -> int:
        """Return the instant of observations whose time is known modulo a week or a day."""
        if self.now_ns is not None:
            placed_ns = nearest(time_ns, period_ns, self.now_ns)
            if abs(placed_ns - self.now_ns) > _JUMP_NS:  # logs joined, or a long outage
                self._hint_ns, self.now_ns, self.is_proven = self.now_ns, None, False
                self._stated_ns.clear()
            elif self.is_proven or period_ns == DAY_NS:
                self.now_ns = placed_ns
                return placed_ns
        if period_ns == DAY_NS:
            self._await_time_of_week(time_ns)
        self.now_ns = self._place_anew(time_ns, period_ns)
        return self.now_ns

    def _await_time_of_week(self, time_of_day_ns: int) -> None:
        """Let the other systems of a first epoch say which day it is; the hint may not."""
        if self._first_time_of_day_ns is None:
            self._first_time_of_day_ns = time_of_day_ns
        if time_of_day_ns == self._first_time_of_day_ns and not self.is_last_chance:
            raise UndatedError

    def _place_anew(self, time_ns: int, period_ns: int) -> int:
        assumed_ns = self._hint_ns if self.now_ns is None else self.now_ns
        for stated_ns in reversed(self._stated_ns):
            placed_ns = nearest(time_ns, period_ns, stated_ns)
            # Across a week's end, senders differ in whether an ephemeris has the week of its toe.
            is_same_week = placed_ns // WEEK_NS == stated_ns // WEEK_NS
            if is_same_week and abs(placed_ns - stated_ns) <= AGREEMENT_NS:
                if assumed_ns is not None and abs(placed_ns - assumed_ns) > WEEK_NS:
                    message = "%s: the stream dates itself %s, not near %s; going by the stream"
                    logger.warning(
                        message, self._name, to_iso(placed_ns)[:10], to_iso(assumed_ns)[:10]
                    )
                self.is_proven = True
                return placed_ns
        may_wait = self._waits_for_proof and self.now_ns is None and not self.is_last_chance
        if assumed_ns is None or may_wait:
            raise UndatedError
        return nearest(time_ns, period_ns, assumed_ns)
