"""What the receivers of one run are held against: its orbits, and the era of its dates."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.time import ASSUMED_ERA_NS, ERA_NS, WEEK_NS, from_utc, to_iso, to_utc

log = logging.getLogger(__name__)

_ERA_WEEKS = ERA_NS // WEEK_NS


class References:
    """Shared by a rover and its base, since either may bring the ephemerides or the right date.

    It keeps its own navigation, so that trial times and reading ahead leave the engine's alone.
    """

    def __init__(
        self,
        navigation: Navigation | None,
        precise: Orbits | None,
        date_ns: int | None,
        starts_ns: Iterable[int | None],
    ) -> None:
        self.navigation = Navigation()
        self.ephemerides_added = 0
        self._precise = precise
        self._likeliest_week = (ASSUMED_ERA_NS if date_ns is None else date_ns) // WEEK_NS
        self._given = navigation.ephemerides() if navigation else []
        times_ns = [date_ns, *starts_ns, *(ephemeris.toe_ns for ephemeris in self._given)]
        self._weeks = {time_ns // WEEK_NS for time_ns in times_ns if time_ns is not None}
        self._eras_off: dict[int, int] = {}  # by week
        self._warned: set[str] = set()

    @property
    def has_orbits(self) -> bool:
        return bool(self.ephemerides_added or self._precise)

    @property
    def orbits(self) -> Orbits:
        return self.navigation if self.ephemerides_added or not self._precise else self._precise

    def take_given(self, first_ns: int) -> list[Ephemeris]:
        """Take in the given navigation, and return those of its records that had to be redated."""
        given, self._given = self._given, []
        self._note(first_ns // WEEK_NS)
        return [new for old in given if (new := self.add("--nav", old)) is not old]

    def add(self, name: str, ephemeris: Ephemeris) -> Ephemeris:
        """Take in an ephemeris, and return it with the right date."""
        if shift_ns := self.era_shift_ns(name, ephemeris.toe_ns):
            ephemeris = _redated(ephemeris, shift_ns)
        self.navigation.add(ephemeris)
        self.ephemerides_added += 1
        return ephemeris

    def era_shift_ns(self, name: str, time_ns: int) -> int:
        """Return the multiple of 1024 weeks that puts an instant beside the run's other dates.

        Where two dates are that far apart, the one nearer to --date, or else to today's receivers,
        is taken to be right.
        """
        week = time_ns // WEEK_NS
        if week not in self._eras_off:
            self._note(week)
            twins = [week + eras * _ERA_WEEKS for eras in range(-2, 3)]
            known = [twin for twin in twins if self._weeks & {twin - 1, twin, twin + 1}]
            self._eras_off[week] = (
                min(known, key=lambda twin: abs(twin - self._likeliest_week)) - week
            )
        weeks = self._eras_off[week]
        if weeks and name not in self._warned:
            self._warned.add(name)
            log.warning(
                "%s: its date, %s, is %d weeks %s, as after a rollover of the GPS week; taking it "
                "as %s",
                name,
                to_iso(time_ns)[:10],
                abs(weeks),
                "early" if weeks > 0 else "late",
                to_iso(time_ns + weeks * WEEK_NS)[:10],
            )
        return weeks * WEEK_NS

    def _note(self, week: int) -> None:
        if week not in self._weeks:
            self._weeks.add(week)
            self._eras_off.clear()


def _redated(ephemeris: Ephemeris, shift_ns: int) -> Ephemeris:
    sent_ns = ephemeris.transmitted_ns
    if isinstance(ephemeris, GlonassEphemeris):  # its times came in UTC, whose leaps have changed
        toe_ns = from_utc(to_utc(ephemeris.toe_ns) + shift_ns)
        sent_ns = sent_ns and sent_ns + toe_ns - ephemeris.toe_ns
        return replace(ephemeris, toe_ns=toe_ns, transmitted_ns=sent_ns)
    return replace(
        ephemeris,
        toe_ns=ephemeris.toe_ns + shift_ns,
        toc_ns=ephemeris.toc_ns + shift_ns,
        transmitted_ns=sent_ns and sent_ns + shift_ns,
    )
