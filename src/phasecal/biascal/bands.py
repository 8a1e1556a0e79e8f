"""Which bands can share a reference satellite."""

from collections.abc import Collection

import numpy as np

from phasecal.gnss.signals import BAND_COUNT, CARRIER_HZ, CHANNEL_STEP_HZ, band_id

# Bands of one frequency, or so near it that they share wind-up. The first present is the reference.
_FAMILIES = [
    [band_id(name) for name in names.split()]
    for names in ("G1 E1 C1 J1 C2 R1", "G2 J2", "G5 E5 C5 J5", "E7 C7", "E8 C8", "E6 J6")
]

IS_FDMA = CHANNEL_STEP_HZ > 0
FAMILY = np.arange(BAND_COUNT)
for _family in _FAMILIES:
    FAMILY[_family] = _family[0]


def reference_band(band: int, present: Collection[int]) -> int:
    """Return the band that this one is measured against; itself where there is no other."""
    family = next((family for family in _FAMILIES if band in family), [band])
    return next(other for other in family if other in present or other == band)


def share_frequency(band: int, other: int) -> bool:
    return bool(CARRIER_HZ[band] == CARRIER_HZ[other])
