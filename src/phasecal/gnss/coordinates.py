"""Positions as people type them."""

import math
import re

import numpy as np

from phasecal.arrays import Triple
from phasecal.errors import InputError
from phasecal.gnss.frames import from_geodetic, to_geodetic

_LOWEST_M, _HIGHEST_M = -1_000.0, 10_000.0
_MINUS_SIGNS = str.maketrans("−–", "--")
_NUMBER = re.compile(
    r"(?P<before>[NSEW]?)(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)[°M]?(?P<after>[NSEW]?)"
)


def parse_xyz(text: str, option: str = "--base-xyz") -> Triple:
    """Read X, Y and Z in metres, and refuse a point that is not on the ground."""
    (x, y, z), letters = _three_numbers(text, option, "4075580.4,931854.0,4801568.2")
    if any(letters) or (abs(x) <= 360 and abs(y) <= 360 and abs(z) <= _HIGHEST_M):
        raise InputError(
            f"{option}: {text!r} is not X, Y and Z in metres; "
            f"for latitude, longitude and height use {option.replace('xyz', 'llh')}"
        )
    height_m = to_geodetic(np.array([x, y, z]))[2]
    if not _LOWEST_M <= height_m <= _HIGHEST_M:
        raise InputError(
            f"{option}: {text!r} is {abs(height_m) / 1e3:.0f} km "
            f"{'above' if height_m > 0 else 'below'} the ground; "
            "give earth-fixed coordinates in metres, and check each digit"
        )
    return x, y, z


def parse_llh(text: str, option: str = "--base-llh") -> Triple:
    """Read latitude and longitude in degrees and ellipsoidal height, and return X, Y and Z."""
    (latitude, longitude, height_m), letters = _three_numbers(text, option, "49.1442,12.8789,666.0")
    if max(abs(latitude), abs(longitude)) > 1e4:
        cause = f"is not in degrees; for X, Y and Z use {option.replace('llh', 'xyz')}"
    elif (
        letters[0] in ("E", "W") or letters[1] in ("N", "S") or abs(longitude) <= 90 < abs(latitude)
    ):
        cause = "seems to have latitude and longitude swapped; latitude comes first"
    elif abs(latitude) > 90 or not -180 <= longitude <= 360:
        cause = "is no place; latitude runs from -90 to 90, and longitude from -180 to 360"
    elif letters[2] or not _LOWEST_M <= height_m <= _HIGHEST_M:
        cause = f"has a height outside {_LOWEST_M:.0f} to {_HIGHEST_M:.0f} m; give it in metres"
    else:
        x, y, z = from_geodetic(math.radians(latitude), math.radians(longitude), height_m).tolist()
        return x, y, z
    raise InputError(f"{option}: {text!r} {cause}")


def _three_numbers(text: str, option: str, example: str) -> tuple[list[float], list[str]]:
    """Return three signed numbers, and the compass letter of each where it has one."""
    plain = text.translate(_MINUS_SIGNS).upper().strip().strip("()[]\"'")
    plain = re.sub(r"(?<=[\d°])\s+(?=[NSEWM°]+(?:[\s,;]|$))", "", plain)
    words = [word.strip(",") for word in plain.replace(";", " ").split() if word.strip(",")]
    if len(words) == 3:  # then a comma inside a number can only be its decimal mark
        words = [word.replace(",", ".") for word in words]
    else:
        words = plain.replace(",", " ").replace(";", " ").split()
    values, letters = [], []
    for match in map(_NUMBER.fullmatch, words):
        letter = match["before"] + match["after"] if match else ""
        if not match or len(letter) > 1 or (letter and match["value"].startswith("-")):
            break
        values.append(float(match["value"]) * (-1 if letter in ("S", "W") else 1))
        letters.append(letter)
    if not (len(values) == len(words) == 3 and max(map(abs, values)) < 1e15):
        raise InputError(f"{option}: {text!r} is not three decimal numbers, such as {example}")
    return values, letters
