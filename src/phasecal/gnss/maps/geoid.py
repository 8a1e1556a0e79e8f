"""The geoid's height above the ellipsoid, from a built-in copy of EGM96.

`egm96.xz` is NGA's public-domain grid of 15 minutes, rounded to half a metre. Each byte is a node's
difference from the one to its west. `scripts/pack_geoid.py` makes it.
"""

import lzma
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

STEP_M = 0.5
SHAPE = 721, 1440  # northwards from 90° S, and eastwards from 180° W
_NODES_PER_DEGREE = 4


def geoid_height_m(latitude_deg: float, longitude_deg: float) -> float:
    row = (latitude_deg + 90) * _NODES_PER_DEGREE
    column = (longitude_deg + 180) % 360 * _NODES_PER_DEGREE
    south, west = min(int(row), SHAPE[0] - 2), int(column)
    steps, east = _grid().item, (west + 1) % SHAPE[1]
    lower, upper = (
        (west + 1 - column) * steps(k, west % SHAPE[1]) + (column - west) * steps(k, east)
        for k in (south, south + 1)
    )
    return STEP_M * (lower + (row - south) * (upper - lower))


@cache
def _grid() -> NDArray[np.int16]:
    packed = lzma.decompress(files("phasecal.gnss.maps").joinpath("egm96.xz").read_bytes())
    return np.frombuffer(packed, np.int8).reshape(SHAPE).cumsum(axis=1, dtype=np.int16)
