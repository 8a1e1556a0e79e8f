"""Named fields of whole bytes."""

import math
import struct

from phasecal.drivers.decoding.bits import Values


class Packed:
    """A struct from text such as `6x week:H toe_s:I`; a word without a name skips bytes."""

    def __init__(self, byte_order: str, order: str, semicircles: tuple[str, ...] = ()) -> None:
        words = [word.rpartition(":") for word in order.split()]
        self._names = [name for name, _, _ in words if name]
        self._struct = struct.Struct(byte_order + "".join(code for _, _, code in words))
        self._semicircles = semicircles

    def read(self, data: bytes, offset: int = 0) -> Values:
        """Return the fields, with those in semicircles turned into radians."""
        values = dict(zip(self._names, self._struct.unpack_from(data, offset), strict=True))
        for name in self._semicircles:
            values[name] *= math.pi
        return values
