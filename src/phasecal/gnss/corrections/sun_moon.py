"""Where the Sun and the Moon are, well enough for tides and satellite attitude."""

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.time import DAY_NS, leap_seconds

SUN_GM = 1.32712442099e20
EARTH_GM = 3.986004418e14
MOON_GM = 4.902800222e12

_GPS_ORIGIN_JD = 2_444_244.5
_J2000_JD = 2_451_545.0
_TT_AHEAD_OF_GPS_S = 51.184


def utc_days(time_ns: Integers) -> Vector:
    """Return days since J2000 in UTC, which stands in for UT1."""
    leap_s = leap_seconds(int(time_ns[0])) if len(time_ns) else 0
    return time_ns / DAY_NS - leap_s / 86_400 + (_GPS_ORIGIN_JD - _J2000_JD)


def sun_and_moon_m(time_ns: Integers) -> tuple[Matrix, Matrix]:
    """Return their earth-fixed positions, one row for each instant."""
    import erfa

    terrestrial = time_ns / DAY_NS + _TT_AHEAD_OF_GPS_S / 86_400
    universal = utc_days(time_ns) + (_J2000_JD - _GPS_ORIGIN_JD)
    to_fixed = erfa.DAU * erfa.c2t00b(_GPS_ORIGIN_JD, terrestrial, _GPS_ORIGIN_JD, universal, 0, 0)
    # The raw routine does not warn of dates beyond 2100, where it degrades only slowly.
    earth, _, _ = erfa.ufunc.epv00(_GPS_ORIGIN_JD, terrestrial)
    moon = erfa.moon98(_GPS_ORIGIN_JD, terrestrial)
    return np.einsum("nij,nj->ni", to_fixed, -earth["p"]), np.einsum(
        "nij,nj->ni", to_fixed, moon["p"]
    )
