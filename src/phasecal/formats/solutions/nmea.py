"""NMEA 0183 sentences for a solution.

They are not built with pynmeagps 1.1.8, which takes five times as long, rounds 59.99999999 minutes
to 60, and writes zeros and the host's clock for the fields that a solution lacks.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import xor

from phasecal.formats.solutions.local_position import LocalPosition, local_position
from phasecal.gnss.maps.geoid import geoid_height_m
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_calendar, to_utc

GGA_QUALITY = {"none": 0, "single": 1, "fixed": 4, "float": 5}
RMC_MODE = {"none": "N", "single": "A", "fixed": "R", "float": "F"}
_CENTISECOND_NS = 10_000_000
KNOT_MPS = 1852 / 3600
_LEAST_COURSE_MPS = 0.1  # below this the direction is noise
_STEPS_PER_MINUTE = 10**7  # 0.2 mm


def _egm96_m(place: LocalPosition) -> float:
    return geoid_height_m(place.latitude_deg, place.longitude_deg)


def sentences(
    solution: Solution, separation_m: Callable[[LocalPosition], float] = _egm96_m
) -> bytes:
    """Return RMC, VTG, GGA and GST. RMC leads because readers take the date from it."""
    place, mode = local_position(solution), RMC_MODE[solution.status]
    clock, date = utc_fields(solution.gps_time_ns)
    course, knots, kmph = _motion(place)
    validity = "A" if place else "V"
    rmc = f"GNRMC,{clock},{validity},{_angles(place)},{knots},{course},{date},,,{mode}"
    # VTG's modes stop at "differential".
    vtg = f"GNVTG,{course},T,,M,{knots},N,{kmph},K,{'D' if mode in 'RF' else mode}"
    gga = _gga(solution, place, clock, separation_m)
    return framed(rmc) + framed(vtg) + gga + framed(f"GNGST,{clock},,{_errors(place)}")


def gga_sentence(solution: Solution) -> bytes:
    return _gga(solution, local_position(solution), utc_fields(solution.gps_time_ns)[0], _egm96_m)


def _motion(place: LocalPosition | None) -> tuple[str, str, str]:
    """Return the course, and the speed in knots and km/h."""
    if place is None or place.velocity_enu_mps is None:
        return "", "", ""
    east_mps, north_mps, _ = place.velocity_enu_mps
    speed_mps = math.hypot(east_mps, north_mps)
    course_deg = round(math.degrees(math.atan2(east_mps, north_mps)), 2) % 360
    course = f"{course_deg:.2f}" if speed_mps >= _LEAST_COURSE_MPS else ""
    return course, f"{speed_mps / KNOT_MPS:.3f}", f"{3.6 * speed_mps:.3f}"


def _gga(
    solution: Solution,
    place: LocalPosition | None,
    clock: str,
    separation_m: Callable[[LocalPosition], float],
) -> bytes:
    hdop = "" if solution.hdop is None else f"{min(solution.hdop, 99.9):.1f}"
    heights = ",,,"
    if place is not None:
        geoid_m = round(separation_m(place), 3)  # first, so that the two add up to the height
        heights = f"{place.height_m - geoid_m:.3f},M,{geoid_m:.3f},M"
    corrected = solution.status in ("fixed", "float") and solution.age_s is not None
    age = f"{abs(solution.age_s or 0.0):.1f}" if corrected else ""
    quality, count = GGA_QUALITY[solution.status], min(solution.satellites, 99)
    return framed(f"GNGGA,{clock},{_angles(place)},{quality},{count:02d},{hdop},{heights},{age},")


def utc_fields(time_ns: int) -> tuple[str, str]:
    rounded_ns = (time_ns + _CENTISECOND_NS // 2) // _CENTISECOND_NS * _CENTISECOND_NS
    year, month, day, hour, minute, second = to_calendar(to_utc(rounded_ns))
    return f"{hour:02d}{minute:02d}{second:05.2f}", f"{day:02d}{month:02d}{year % 100:02d}"


def _angles(place: LocalPosition | None) -> str:
    if place is None:
        return ",,,"
    return (
        f"{angle_fields(place.latitude_deg, 2, 'NS')},{angle_fields(place.longitude_deg, 3, 'EW')}"
    )


def angle_fields(value_deg: float, digits: int, hemispheres: str) -> str:
    # Whole steps, so that rounding never gives sixty minutes.
    degrees, steps = divmod(round(abs(value_deg) * 60 * _STEPS_PER_MINUTE), 60 * _STEPS_PER_MINUTE)
    return f"{degrees:0{digits}d}{steps / _STEPS_PER_MINUTE:010.7f},{hemispheres[value_deg < 0]}"


def _errors(place: LocalPosition | None) -> str:
    """Return the error ellipse's axes and bearing, then the sigmas north, east and up."""
    if place is None:
        return ",,,,,"
    east_m, north_m, up_m = place.sigma_enu_m
    mean, half_difference = (north_m**2 + east_m**2) / 2, (north_m**2 - east_m**2) / 2
    cross = place.covariance_en_eu_nu_m2[0]
    spread = math.hypot(half_difference, cross)
    major_m, minor_m = math.sqrt(mean + spread), math.sqrt(max(mean - spread, 0.0))
    bearing_deg = math.degrees(math.atan2(cross, half_difference)) / 2 % 180
    return f"{major_m:.3f},{minor_m:.3f},{bearing_deg:.1f},{north_m:.3f},{east_m:.3f},{up_m:.3f}"


def framed(body: str) -> bytes:
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()
