"""Where the Sun and the Moon are, well enough for tides and satellite attitude."""

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.gnss.time import DAY_NS, SECOND_NS, leap_seconds

SUN_GM = 1.32712442099e20
EARTH_GM = 3.986004418e14
MOON_GM = 4.902800222e12

_GPS_ORIGIN_JD = 2_444_244.5
_J2000_JD = 2_451_545.0
_TT_AHEAD_OF_GPS_S = 51.184
_NODE_NS = 600 * SECOND_NS  # a chord this long is 130 m from the Moon's path, or 0.3 µm of tide


def utc_days(time_ns: Integers) -> Vector:
    """Return days since J2000 in UTC, which stands in for UT1."""
    leap_s = leap_seconds(int(time_ns[0])) if len(time_ns) else 0
    return time_ns / DAY_NS - leap_s / 86_400 + (_GPS_ORIGIN_JD - _J2000_JD)


def sun_and_moon_m(time_ns: Integers) -> tuple[Matrix, Matrix]:
    """Return their earth-fixed positions, one row for each instant."""
    import erfa

    # The series are long, so they are summed only at nodes. The earth's turn is exact.
    before, since_ns = np.divmod(time_ns, _NODE_NS)
    nodes, place = np.unique([before, before + 1], return_inverse=True)
    terrestrial = nodes * _NODE_NS / DAY_NS + _TT_AHEAD_OF_GPS_S / 86_400
    # The raw routine does not warn of dates beyond 2100, where it degrades only slowly.
    earth, _, _ = erfa.ufunc.epv00(_GPS_ORIGIN_JD, terrestrial)
    celestial = np.stack([-earth["p"], erfa.moon98(_GPS_ORIGIN_JD, terrestrial)["p"]], axis=2)
    at_nodes_m = erfa.DAU * erfa.c2i00b(_GPS_ORIGIN_JD, terrestrial) @ celestial
    first_m, second_m = at_nodes_m[place.reshape(2, -1)]
    unturned_m = first_m + (second_m - first_m) * (since_ns / _NODE_NS)[:, None, None]
    angle_rad = erfa.era00(_J2000_JD, utc_days(time_ns))
    fixed_m = erfa.rz(angle_rad, np.eye(3)) @ unturned_m
    return fixed_m[..., 0].copy(), fixed_m[..., 1].copy()
