"""Reading bit fields, most significant bit first: by name in Python, by position in kernels."""

import math
import struct
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

from phasecal.compiled import kernel

Values: TypeAlias = dict[str, Any]


class Field(NamedTuple):
    bits: int
    coding: Literal["unsigned", "signed", "sign-magnitude"] = "unsigned"
    scale: float = 1


class Layout:
    """The fields of a message in the order of a text, in which a number skips that many bits."""

    def __init__(self, fields: Mapping[str, Field], order: str) -> None:
        words = order.split()
        self.bits = sum(int(word) if word.isdigit() else fields[word].bits for word in words)
        # Name, shift, mask, sign bit, offset and slope of a negative value, and scale.
        self.steps: list[tuple[str, int, int, int, int, int, float]] = []
        shift = self.bits
        for word in words:
            bits, coding, scale = Field(int(word)) if word.isdigit() else fields[word]
            shift -= bits
            sign = 0 if coding == "unsigned" else 1 << (bits - 1)
            offset, slope = (sign, -1) if coding == "sign-magnitude" else (-2 * sign, 1)
            if not word.isdigit():
                self.steps.append((word, shift, (1 << bits) - 1, sign, offset, slope, scale))

    def read(self, message: int) -> Values:
        """Return the scaled fields of a message held as one integer of `bits` bits."""
        values = {}
        for name, shift, mask, sign, offset, slope, scale in self.steps:
            raw = message >> shift & mask
            values[name] = (offset + slope * raw if raw & sign else raw) * scale
        return values

    def read_bytes(self, data: bytes) -> Values:
        """Read from the start of the bytes. Like struct, raise struct.error if they are too few."""
        spare_bits = 8 * len(data) - self.bits
        if spare_bits < 0:
            raise struct.error("the message is shorter than its layout")
        return self.read(int.from_bytes(data) >> spare_bits)


def read_parts(layouts: Iterable[Layout], parts: Iterable[int]) -> Values:
    """Return the fields of a message that came in several parts."""
    values: Values = {}
    for layout, part in zip(layouts, parts, strict=True):
        values |= layout.read(part)
    return values


def join_bits(parts: Iterable[int], bits: int, low_bits_dropped: int = 0) -> int:
    """Return `bits` of each part, one after the other."""
    joined, mask = 0, (1 << bits) - 1
    for part in parts:
        joined = joined << bits | part >> low_bits_dropped & mask
    return joined


@kernel
def unsigned_at(data: bytes, position: int, bits: int) -> int:
    """Return up to 56 bits. The caller has checked that they lie inside the data."""
    end = position + bits
    value = 0
    for index in range(position >> 3, (end + 7) >> 3):
        value = value << 8 | data[index]
    return value >> (-end & 7) & ((1 << bits) - 1)


@kernel
def signed_or_nan(raw: int, bits: int) -> float:
    """Return a two's complement number, or NaN for the most negative one, which means absent."""
    sign = 1 << (bits - 1)
    return math.nan if raw == sign else float((raw ^ sign) - sign)
