"""Time scales. An instant is integer nanoseconds of GPS time since 1980-01-06."""

import datetime as dt
import re
from bisect import bisect_right
from functools import lru_cache

from phasecal.errors import InputError

MILLISECOND_NS = 1_000_000
SECOND_NS = 1_000_000_000
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
WEEK_NS = 7 * DAY_NS
ERA_NS = 1024 * WEEK_NS  # after which the week number that GPS broadcasts rolls over
ASSUMED_ERA_NS = 2286 * WEEK_NS  # October 2023: where nothing tells, a date lies in 2014 to 2033

BEIDOU_LAG_NS = 14 * SECOND_NS
BEIDOU_FIRST_WEEK = 1356
GALILEO_FIRST_WEEK = 1024
GLONASS_AHEAD_OF_UTC_NS = 3 * HOUR_NS

_GPS_ORIGIN = dt.date(1980, 1, 6).toordinal()
_ISO = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?)?")


def from_calendar(
    year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: float = 0.0
) -> int:
    """Return the instant of a calendar date; an impossible date raises ValueError."""
    days = dt.date(year, month, day).toordinal() - _GPS_ORIGIN
    return days * DAY_NS + (hour * 3600 + minute * 60) * SECOND_NS + round(second * SECOND_NS)


def to_calendar(time_ns: int) -> tuple[int, int, int, int, int, float]:
    """Return year, month, day, hour, minute and second."""
    days, of_day_ns = divmod(time_ns, DAY_NS)
    date = dt.date.fromordinal(_GPS_ORIGIN + days)
    minutes, of_minute_ns = divmod(of_day_ns, 60 * SECOND_NS)
    return date.year, date.month, date.day, minutes // 60, minutes % 60, of_minute_ns / SECOND_NS


def from_week(week: int, second_of_week: float) -> int:
    return week * WEEK_NS + round(second_of_week * SECOND_NS)


def to_week(time_ns: int) -> tuple[int, float]:
    week, of_week_ns = divmod(time_ns, WEEK_NS)
    return week, of_week_ns / SECOND_NS


def nearest(time_ns: int, period_ns: int, near_ns: int) -> int:
    """Move an instant known modulo a period (a day, a week, 1024 weeks) next to `near_ns`."""
    return time_ns + (near_ns - time_ns + period_ns // 2) // period_ns * period_ns


def to_iso(time_ns: int) -> str:
    """Return ISO 8601 text to the millisecond."""
    hours, of_hour_ms = divmod((time_ns + 500_000) // MILLISECOND_NS, 3_600_000)
    return f"{_iso_hour(hours)}:{of_hour_ms // 60_000:02d}:{of_hour_ms % 60_000 / 1000:06.3f}"


@lru_cache(maxsize=1)
def _iso_hour(hours: int) -> str:
    return f"{dt.date.fromordinal(_GPS_ORIGIN + hours // 24)}T{hours % 24:02d}"


def from_iso(text: str) -> int:
    """Read a date, or a date and a time of day, as GPS time."""
    match = _ISO.fullmatch(text.strip())
    if match:
        year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
        second = float(match[6] or 0)
        try:
            dt.time(hour, minute, int(second))
            return from_calendar(year, month, day, hour, minute, second)
        except ValueError:
            pass
    raise InputError(f"{text!r} is not a GPS time; write it as 2020-06-25T00:30:00, with no zone")


# The UTC months that began after a leap second (IERS Bulletin C).
_LEAP_MONTHS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7),
    (1993, 7), (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7),
    (2015, 7), (2017, 1),
)  # fmt: skip
_LEAPS_UTC_NS = [from_calendar(year, month, 1) for year, month in _LEAP_MONTHS]
_LEAPS_GPS_NS = [utc + (count + 1) * SECOND_NS for count, utc in enumerate(_LEAPS_UTC_NS)]


def leap_seconds(time_ns: int) -> int:
    """Return GPS time minus UTC."""
    return bisect_right(_LEAPS_GPS_NS, time_ns)


def to_utc(time_ns: int) -> int:
    """Return the count whose calendar date is the UTC of this instant."""
    return time_ns - leap_seconds(time_ns) * SECOND_NS


def from_utc(utc_ns: int) -> int:
    return utc_ns + bisect_right(_LEAPS_UTC_NS, utc_ns) * SECOND_NS
