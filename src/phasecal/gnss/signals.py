"""Satellites, bands and signals as small integers, and their frequencies.

satellite = system * 100 + number         G01 is 1, R07 is 107, J02 is 402, S23 (PRN 123) is 523
band      = system * 10 + RINEX digit     G1 is 1, E5 is 25
signal    = band * 32 + tracking letter   A is 1, Z is 26, and 0 is unknown
"""

import re
from typing import TypeVar

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.compiled import also_in_kernels
from phasecal.errors import InputError

Packed = TypeVar("Packed", int, Integers)

LIGHT_SPEED_MPS = 299_792_458.0

SYSTEM_LETTERS = "GRECJSI"
SYSTEM_NAMES = ("GPS", "GLONASS", "Galileo", "BeiDou", "QZSS", "SBAS", "NavIC")
GPS, GLONASS, GALILEO, BEIDOU, QZSS, SBAS, NAVIC = range(7)
POSITIONING_SYSTEMS = 5  # SBAS and NavIC are read and converted, but not positioned with

SATELLITE_COUNT = 100 * len(SYSTEM_LETTERS)
BAND_COUNT = 10 * len(SYSTEM_LETTERS)
SIGNALS_PER_SYSTEM = 10 * 32
SIGNAL_COUNT = 32 * BAND_COUNT
UNKNOWN_CHANNEL = -128

_CARRIERS_MHZ = {
    "G1": 1575.42, "G2": 1227.60, "G5": 1176.45,
    "R1": 1602.0, "R2": 1246.0, "R3": 1202.025, "R4": 1600.995, "R6": 1248.06,
    "E1": 1575.42, "E5": 1176.45, "E6": 1278.75, "E7": 1207.14, "E8": 1191.795,
    "C1": 1575.42, "C2": 1561.098, "C5": 1176.45, "C6": 1268.52, "C7": 1207.14, "C8": 1191.795,
    "J1": 1575.42, "J2": 1227.60, "J5": 1176.45, "J6": 1278.75,
    "S1": 1575.42, "S5": 1176.45,
    "I1": 1575.42, "I5": 1176.45, "I9": 2492.028,
}  # fmt: skip
# Other names that people use. Those of frequencies cover each system's counterpart.
_SYSTEM_WORDS = dict(zip(map(str.upper, SYSTEM_NAMES), SYSTEM_LETTERS, strict=True)) | {
    "GLO": "R", "GAL": "E", "BDS": "C", "QZS": "J", "IRNSS": "I",
}  # fmt: skip
_BAND_WORDS = {
    "E5A": "E5", "E5B": "E7", "B1": "C2", "B1I": "C2", "B1C": "C1", "B2": "C7", "B2I": "C7",
    "B2A": "C5", "B2B": "C7", "B3": "C6", "B3I": "C6",
}  # fmt: skip
_FREQUENCY_WORDS = {
    "L1": ("G1", "R1", "E1", "C1", "C2", "J1", "S1", "I1"),
    "L2": ("G2", "R2", "E7", "C7", "J2"),
    "L5": ("G5", "E5", "C5", "J5", "S5", "I5"),
}


@also_in_kernels
def system_of(satellite: Packed) -> Packed:
    return satellite // 100


@also_in_kernels
def number_of(satellite: Packed) -> Packed:
    """Return the satellite's number within its system: 7 for R07."""
    return satellite % 100


@also_in_kernels
def band_of(signal: Packed) -> Packed:
    return signal // 32


@also_in_kernels
def tracking_code_of(signal: Packed) -> Packed:
    """Return the tracking letter's place in the alphabet, or 0 where it is unknown."""
    return signal % 32


@also_in_kernels
def system_of_band(band: Packed) -> Packed:
    return band // 10


@also_in_kernels
def digit_of_band(band: Packed) -> Packed:
    """Return the band's digit in RINEX: 5 for E5."""
    return band % 10


@also_in_kernels
def satellite_of(system: int, number: int) -> int:
    return system * 100 + number


def satellite_id(name: str) -> int:
    """Return the number of a name such as G01; a foreign name raises ValueError."""
    number = int(name[1:])
    if not 0 < number < 100:
        raise ValueError(f"no such satellite: {name}")
    return SYSTEM_LETTERS.index(name[0]) * 100 + number


def satellite_name(satellite: int) -> str:
    return f"{SYSTEM_LETTERS[satellite // 100]}{satellite % 100:02d}"


def band_id(name: str) -> int:
    """Return the number of a name such as E5; a foreign name raises ValueError."""
    if name not in _CARRIERS_MHZ:
        raise ValueError(f"no such band: {name}")
    return SYSTEM_LETTERS.index(name[0]) * 10 + int(name[1])


def band_name(band: int) -> str:
    return f"{SYSTEM_LETTERS[band // 10]}{band % 10}"


def signal_id(name: str) -> int:
    """Return the number of a name such as G2W, or G2 where the tracking code is unknown."""
    letter = name[2:].strip()
    if letter and not (len(letter) == 1 and "A" <= letter <= "Z"):
        raise ValueError(f"no such signal: {name}")
    return band_id(name[:2]) * 32 + (ord(letter) - 64 if letter else 0)


def check_signal_group(name: str, systems: str = SYSTEM_LETTERS) -> None:
    """Raise ValueError unless this names one of these systems, or a band or signal of one."""
    if not re.fullmatch(rf"[{systems}]([0-9][A-Z]?)?", name):
        raise ValueError(f"{name!r} is no system, band or signal; write it as E, E1 or E1C")
    if name[1:]:
        signal_id(name)


def signal_keys(satellite: Integers, signal: Integers) -> Integers:
    """Return a number for each satellite's signal, by which two epochs' rows can be matched."""
    return satellite.astype(np.int64) * SIGNAL_COUNT + signal


def signal_name(signal: int) -> str:
    return band_name(signal // 32) + (chr(64 + signal % 32) if signal % 32 else "")


CARRIER_HZ = np.full(BAND_COUNT, np.nan)
CARRIER_HZ[[band_id(name) for name in _CARRIERS_MHZ]] = [
    round(mhz * 1e6) for mhz in _CARRIERS_MHZ.values()
]
CHANNEL_STEP_HZ = np.zeros(BAND_COUNT)
CHANNEL_STEP_HZ[[band_id("R1"), band_id("R2")]] = 562_500.0, 437_500.0
# 2848 on both GLONASS bands: a code-phase bias of 2.848 m shows as an IFB rate of 1 mm/channel.
CARRIER_IN_CHANNELS = float(CARRIER_HZ[band_id("R1")] / CHANNEL_STEP_HZ[band_id("R1")])


def frequency_hz(band: Integers, channel: Integers) -> Vector:
    """Return carrier frequencies, NaN for a GLONASS FDMA signal whose channel is unknown."""
    step_hz = CHANNEL_STEP_HZ[band]
    unknown = (step_hz > 0) & (channel == UNKNOWN_CHANNEL)
    return np.where(unknown, np.nan, CARRIER_HZ[band] + step_hz * channel)


def centre_wavelength_m(band: int) -> float:
    """Return the band's wavelength; for GLONASS, that of channel 0."""
    return LIGHT_SPEED_MPS / float(CARRIER_HZ[band])


def is_beidou_geo(satellite: int) -> bool:
    return satellite // 100 == BEIDOU and not 5 < satellite % 100 < 59


IS_BEIDOU_GEO = np.array([is_beidou_geo(each) for each in range(SATELLITE_COUNT)])


def select_bands(text: str | None) -> Mask:
    """Return, for each band, whether a list such as `G1,R1,E` or `GPS,L1` names it. None names all.

    L1, L2 and L5 narrow the systems that are named whole. With none, they add their bands of the
    systems that have a band named, or else of all.
    """
    typed = list(SYSTEM_LETTERS) if text is None else re.findall(r"[^\s,;+/]+", text.upper())
    words = [_SYSTEM_WORDS.get(word) or _BAND_WORDS.get(word, word) for word in typed]
    for word in words or [""]:
        if word not in (*SYSTEM_LETTERS, *_CARRIERS_MHZ, *_FREQUENCY_WORDS):
            raise InputError(
                f"--signals: {word!r} is no system or band; choose from {', '.join(SYSTEM_NAMES)} "
                f"or their letters {', '.join(SYSTEM_LETTERS)}; L1, L2, L5; and "
                f"{', '.join(_CARRIERS_MHZ)}"
            )
    names = {word for word in words if word in _CARRIERS_MHZ}
    systems = {word for word in words if len(word) == 1}
    on_frequency = [name for word in words for name in _FREQUENCY_WORDS.get(word, ())]
    if on_frequency and not systems:
        systems = {name[0] for name in names or _CARRIERS_MHZ}
    names |= {name for name in on_frequency or _CARRIERS_MHZ if name[0] in systems}
    if not names:
        raise InputError(f"--signals: {text!r} names no band that these systems have")
    selected = np.zeros(BAND_COUNT, dtype=np.bool_)
    selected[[band_id(name) for name in names]] = True
    return selected
