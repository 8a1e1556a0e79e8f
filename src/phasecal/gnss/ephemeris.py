"""Broadcast navigation records. Instants are GPS time for every system; angles are radians."""

from dataclasses import dataclass
from typing import TypeAlias

from phasecal.arrays import Triple


@dataclass(frozen=True, slots=True, kw_only=True)
class KeplerEphemeris:
    """The orbit and clock of a GPS, Galileo, BeiDou or QZSS satellite, named as in IS-GPS-200."""

    satellite: int
    toe_ns: int
    toc_ns: int
    sqrt_a: float
    eccentricity: float
    i0: float
    omega0: float  # of the ascending node, at the start of the system's own week
    omega: float  # argument of perigee
    m0: float
    delta_n: float
    omega_dot: float
    i_dot: float
    cuc: float
    cus: float
    crc: float
    crs: float
    cic: float
    cis: float
    af0: float
    af1: float
    af2: float
    # GPS and QZSS: TGD, 0. Galileo: BGD E5a/E1, BGD E5b/E1. BeiDou: TGD1, TGD2.
    group_delay_s: tuple[float, float] = (0.0, 0.0)
    iode: int = 0
    iodc: int = 0
    health: int = 0  # the bits as RINEX 3 holds them for this system
    accuracy_m: float = 2.0
    fit_interval_h: float = 0.0  # 0 where the message states none
    message: str = ""  # as in RINEX 4: LNAV, CNAV, CNV2, INAV, FNAV, D1, D2, CNV1, CNV3
    transmitted_ns: int | None = None
    a_dot: float = 0.0  # CNAV family only
    delta_n_dot: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True)
class GlonassEphemeris:
    """The state vector (PZ-90) and clock of a GLONASS satellite."""

    satellite: int
    toe_ns: int
    channel: int
    position_m: Triple
    velocity_mps: Triple
    acceleration_mps2: Triple
    clock_s: float  # -τn, as RINEX holds it
    clock_drift: float  # +γn
    group_delay_s: float = 0.0  # Δτn, L2 minus L1
    health: int = 0
    age_days: int = 0
    transmitted_ns: int | None = None  # the frame time tk


@dataclass(frozen=True, slots=True)
class Klobuchar:
    """The GPS broadcast ionosphere coefficients, in the units of IS-GPS-200."""

    alpha: tuple[float, float, float, float]
    beta: tuple[float, float, float, float]


Ephemeris: TypeAlias = KeplerEphemeris | GlonassEphemeris
