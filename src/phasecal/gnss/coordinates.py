"""Positions as people type them."""

import math
import re

import numpy as np

from phasecal.arrays import Triple
from phasecal.errors import InputError
from phasecal.gnss.frames import from_geodetic, to_geodetic

_LOWEST_M, _HIGHEST_M = -1_000.0, 10_000.0
_PLAIN_SIGNS = str.maketrans("−–º˚′’″”", "--°°''\"\"")
_NUMBER = re.compile(
    r"(?P<before>[NSEW]?)(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)[°M]?(?P<after>[NSEW]?)"
)
_DECIMAL = r"\d\d?(?:\.\d*|,\d+(?= ?['\"NSEW]))?"
# Letter, sign, degrees, minutes, seconds and letter.
_ANGLE = (
    r"([NSEW]?) ?([-+]?)(\d{1,3})(?: ?[°D:] ?| +)"
    rf"({_DECIMAL})(?:(?: ?[':] ?| +)({_DECIMAL})(?: ?\"|'')?| ?')? ?([NSEW]??)"
)
_SEXAGESIMAL = re.compile(rf"{_ANGLE}[\s,;]+{_ANGLE}[\s,;]+([-+]?\d+(?:[.,]\d*)? ?M?)")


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
    example = "49.1442,12.8789,666.0 or 49:08:39.1N,12:52:44.0E,666.0"
    (latitude, longitude, height_m), letters = _three_numbers(
        text, option, example, _in_degrees(text, option)
    )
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


def _in_degrees(text: str, option: str) -> str:
    """Return the text with minutes and seconds, if it has them, turned into decimal degrees."""
    plain = text.translate(_PLAIN_SIGNS).upper().strip().strip("()[]")
    found = _SEXAGESIMAL.fullmatch(re.sub(r"(\d)D ?(\d+)M ?([\d.]+)S", r"\1:\2:\3", plain))
    if found is None:
        return text
    words = []
    for before, sign, *parts, after in (found.groups()[:6], found.groups()[6:12]):
        degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
        if max(minutes, seconds) >= 60 or (seconds and minutes % 1):
            raise InputError(f"{option}: {text!r} has minutes or seconds that cannot be; check it")
        words.append(f"{before}{sign}{degrees + minutes / 60 + seconds / 3600:.12f}{after}")
    # Bare numbers are plain only where both angles have the same parts.
    is_bare = not re.search("[°:D'NSEW]", found[0])
    if is_bare and (found[5] is None) != (found[11] is None):
        return text
    return " ".join([*words, found[13]])


def _three_numbers(
    text: str, option: str, example: str, plain: str | None = None
) -> tuple[list[float], list[str]]:
    """Return three signed numbers, and the compass letter of each where it has one."""
    plain = (plain or text).translate(_PLAIN_SIGNS).upper().strip().strip("()[]\"'")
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
