"""The built-in constellations: each system's nominal design, with plausible imperfections."""

import math
from dataclasses import dataclass
from functools import cache

from phasecal.gnss.frames import EARTH_ROTATION_RADPS, EQUATOR_RADIUS_M
from phasecal.gnss.signals import (
    GLONASS,
    UNKNOWN_CHANNEL,
    is_beidou_geo,
    number_of,
    satellite_id,
    system_of,
)
from phasecal.gnss.time import from_calendar

REFERENCE_NS = from_calendar(2024, 1, 1)
GRAVITY_M3PS2 = 3.986004418e14
_J2 = 1.08262575e-3
_SYNCHRONOUS_RADIUS_M = 42_165e3

# Slots 1 to 24. Satellites on opposite sides of the earth share a channel.
_GLONASS_CHANNELS = (
    1, -4, 5, 6, 1, -4, 5, 6, -2, -7, 0, -1, -2, -7, 0, -1, 4, -3, 3, 2, 4, -3, 3, 2,
)  # fmt: skip
_BEIDOU_MEO = (*range(19, 31), *range(32, 38), *range(41, 47))

# Name, longitude, argument of latitude at the reference time, inclination, eccentricity.
_SYNCHRONOUS = (
    ("C01", 140.0, 20, 1.2, 0.0005), ("C02", 80.0, 95, 1.5, 0.0005),
    ("C03", 110.5, 170, 1.0, 0.0005), ("C04", 160.0, 240, 0.9, 0.0005),
    ("C05", 58.75, 310, 1.6, 0.0005), ("C59", 144.0, 130, 1.4, 0.0003),
    ("C06", 95.0, 60, 55, 0.005), ("C07", 95.0, 180, 55, 0.005), ("C08", 95.0, 300, 55, 0.005),
    ("C38", 118.0, 0, 55, 0.002), ("C39", 118.0, 120, 55, 0.002), ("C40", 118.0, 240, 55, 0.002),
    ("J02", 139.0, 30, 41, 0.075), ("J03", 139.0, 150, 41, 0.075), ("J04", 139.0, 270, 41, 0.075),
    ("J07", 127.0, 0, 0.05, 0.0002),
)  # fmt: skip


@dataclass(frozen=True, slots=True, kw_only=True)
class Orbit:
    """A Kepler orbit with the first-order effects of the earth's flattening; angles in radians.

    The flattening matters because receivers integrate it when they use a GLONASS state vector.
    """

    satellite: int
    sqrt_a: float
    eccentricity: float
    inclination: float
    perigee: float
    node: float  # earth-fixed longitude of the ascending node
    node_rate: float
    anomaly: float  # mean
    anomaly_rate: float
    crc: float
    cus: float
    channel: int


@cache
def nominal_orbits() -> tuple[Orbit, ...]:
    """Return all built-in satellites at REFERENCE_NS, in the order of their ids."""
    orbits = [
        *_walker("G", range(1, 31), 6, 26_560e3, 55.0, 0.012, first_node_deg=17, scatter_deg=14),
        *_walker("R", range(1, 25), 3, 25_508e3, 64.8, 0.001, first_node_deg=71, scatter_deg=1),
        *_walker("E", range(1, 25), 3, 29_600e3, 56.0, 0.0004, first_node_deg=38, scatter_deg=1),
        *_walker("C", _BEIDOU_MEO, 3, 27_906e3, 55.0, 0.0008, first_node_deg=102, scatter_deg=1),
        *(_synchronous(*row) for row in _SYNCHRONOUS),
    ]
    return tuple(sorted(orbits, key=lambda orbit: orbit.satellite))


def _walker(
    letter: str,
    numbers: range | tuple[int, ...],
    planes: int,
    radius_m: float,
    inclination_deg: float,
    eccentricity: float,
    first_node_deg: float,
    scatter_deg: float,
) -> list[Orbit]:
    per_plane = len(numbers) // planes
    orbits = []
    for index, number in enumerate(numbers):
        plane, slot = divmod(index, per_plane)
        # Multiples of the golden angle scatter evenly and need no random generator.
        scatter = math.sin(2.399963 * index)
        latitude_deg = 360 * (plane / len(numbers) - slot / per_plane) + scatter_deg * scatter
        orbit = _orbit(
            f"{letter}{number:02d}",
            radius_m,
            eccentricity * (0.6 + 0.4 * scatter),
            inclination_deg,
            perigee_deg=137.5 * index,
            node_deg=first_node_deg + 360 * plane / planes,
            latitude_deg=latitude_deg,
        )
        orbits.append(orbit)
    return orbits


def _synchronous(
    name: str, longitude_deg: float, latitude_deg: float, inclination_deg: float, e: float
) -> Orbit:
    node_deg = longitude_deg - latitude_deg
    return _orbit(name, _SYNCHRONOUS_RADIUS_M, e, inclination_deg, 270, node_deg, latitude_deg)


def _orbit(
    name: str,
    radius_m: float,
    eccentricity: float,
    inclination_deg: float,
    perigee_deg: float,
    node_deg: float,
    latitude_deg: float,
) -> Orbit:
    satellite = satellite_id(name)
    inclination = math.radians(inclination_deg)
    sine2, cosine = math.sin(inclination) ** 2, math.cos(inclination)
    # BeiDou states its GEO orbits in a tilted frame, where these terms would take another form.
    flattening = 0.0 if is_beidou_geo(satellite) else _J2 * (EQUATOR_RADIUS_M / radius_m) ** 2
    motion = math.sqrt(GRAVITY_M3PS2 / radius_m**3)
    precession = -1.5 * flattening * motion * cosine
    anomaly_rate = motion * (1 + 0.75 * flattening * (1 - 1.5 * sine2)) - precession * cosine
    if radius_m == _SYNCHRONOUS_RADIUS_M:  # kept on station
        anomaly_rate = EARTH_ROTATION_RADPS - precession
    is_glonass = system_of(satellite) == GLONASS
    return Orbit(
        satellite=satellite,
        sqrt_a=round(math.sqrt(radius_m) * 2**19) / 2**19,
        eccentricity=eccentricity,
        inclination=inclination,
        perigee=math.radians(perigee_deg),
        node=math.radians(node_deg),
        node_rate=precession - EARTH_ROTATION_RADPS,
        anomaly=math.radians(latitude_deg - perigee_deg),
        anomaly_rate=anomaly_rate,
        crc=flattening * radius_m * sine2 / 4,
        cus=flattening * sine2 / 8,
        channel=_GLONASS_CHANNELS[number_of(satellite) - 1] if is_glonass else UNKNOWN_CHANNEL,
    )
