"""The messages in which a station describes itself."""

import math
import struct

import numpy as np

from phasecal.drivers.decoding.bits import Field, Layout, Values
from phasecal.drivers.decoding.driver import text_field
from phasecal.gnss.frames import enu_axes

_AXES = dict.fromkeys("xyz", Field(38, "signed", 1e-4))
_POSITION = Layout(_AXES, "34 x 2 y 2 z")
_POSITION_AND_HEIGHT = Layout(_AXES | {"height": Field(16, scale=1e-4)}, "34 x 2 y 2 z height")
_TEXTS = {
    1007: ("antenna",),
    1008: ("antenna", "antenna_serial"),
    1033: ("antenna", "antenna_serial", "receiver", "firmware", "serial"),
}
_BIAS_SIGNALS = ("R1C", "R1P", "R2C", "R2P")
_INVALID_BIAS = -32768
_MOVED_M = 100.0  # more than a survey-in moves a station

STATION_MESSAGES = (1005, 1006, *_TEXTS, 1230)


def read_station_message(number: int, payload: bytes) -> Values:
    """Return what one message declares."""
    if number in _TEXTS:
        return _read_texts(_TEXTS[number], payload)
    if number == 1230:
        return _read_biases(payload)
    values = (_POSITION if number == 1005 else _POSITION_AND_HEIGHT).read_bytes(payload)
    reference_point_m = values.pop("x"), values.pop("y"), values.pop("z")
    # A station that does not know its place yet sends zeros.
    return values | {"reference_point_m": reference_point_m} if any(reference_point_m) else {}


def _read_texts(names: tuple[str, ...], payload: bytes) -> Values:
    values, position = {}, 3
    for name in names:
        (size,) = struct.unpack_from("B", payload, position)
        if text := text_field(struct.unpack_from(f"{size}s", payload, position + 1)[0]):
            values[name] = text
        position += size + (2 if name == "antenna" else 1)  # the set-up number follows the antenna
    return values


def _read_biases(payload: bytes) -> Values:
    (flags,) = struct.unpack_from("3xB", payload)
    signals = [name for bit, name in enumerate(_BIAS_SIGNALS) if flags >> (3 - bit) & 1]
    steps = struct.unpack_from(f">4x{len(signals)}h", payload)
    biases_m = {
        name: step / 50 for name, step in zip(signals, steps, strict=True) if step != _INVALID_BIAS
    }
    return {"glonass_biases_m": biases_m, "glonass_biases_aligned": bool(flags >> 7)}


def is_another_station(known: Values, declared: Values) -> bool:
    """Tell a change of station where the number stays, as it does on casters that send 0."""
    if "reference_point_m" in known and "reference_point_m" in declared:
        return math.dist(known["reference_point_m"], declared["reference_point_m"]) > _MOVED_M
    return any(
        name in known and name in declared and known[name] != declared[name]
        for name in ("receiver", "serial")
    )


def station_fields(known: Values) -> Values:
    """Return Station fields. The marker lies the antenna height below the stated coordinates."""
    fields = dict(known)
    height_m = fields.pop("height", 0.0)
    if "reference_point_m" in fields:
        position_m = np.array(fields.pop("reference_point_m"))
        if height_m:
            position_m -= height_m * enu_axes(position_m)[2]
        fields["marker_xyz_m"] = tuple(position_m.tolist())
        fields["antenna_offset_enu_m"] = (0.0, 0.0, height_m)
    return fields
