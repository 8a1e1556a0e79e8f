"""RTCM 3 frames, and the messages in which a station describes itself."""

import struct

import numpy as np

from phasecal.drivers.decoding.checksums import crc24q
from phasecal.drivers.encoding.encoder import Message, ascii_text
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import Station

STATION_MESSAGE = "station"
_BIAS_SIGNALS = ("R1C", "R1P", "R2C", "R2P")
_MAX_HEIGHT_M, _MAX_BIAS_M, _MAX_TEXT_BYTES = 6.5535, 655.34, 31


def frame(payload: bytes) -> bytes:
    body = b"\xd3" + len(payload).to_bytes(2) + payload
    return body + crc24q(body).to_bytes(3)


def station_number(station: Station) -> int:
    return (station.station_id or 0) & 0xFFF


def base_messages(station: Station) -> list[Message]:
    """Return 1005 or 1006, 1008 and 1230, as far as the station declares their content.

    A receiver set up as a base sends them between its own messages.
    """
    messages = [_position(station)] if station.marker_xyz_m else []
    if station.antenna:
        messages.append(_message(1008, station, _antenna(station)))
    return messages + bias_messages(station)


def receiver_message(station: Station) -> Message:
    texts = map(_counted, (station.receiver, station.firmware, station.serial))
    return _message(1033, station, _antenna(station) + b"".join(texts))


def bias_messages(station: Station) -> list[Message]:
    biases_m = station.glonass_biases_m
    if not biases_m and station.glonass_biases_aligned is None:
        return []
    stated = [name for name in _BIAS_SIGNALS if abs(biases_m.get(name, np.inf)) <= _MAX_BIAS_M]
    mask = sum(8 >> _BIAS_SIGNALS.index(name) for name in stated)
    flags = bool(station.glonass_biases_aligned) << 7 | mask
    steps = (round(biases_m[name] * 50) for name in stated)
    return [_message(1230, station, struct.pack(f">B{len(stated)}h", flags, *steps))]


def _position(station: Station) -> Message:
    """The coordinates are those of the antenna, and 1006 adds its height above the marker."""
    marker_m, offset_m = np.array(station.marker_xyz_m, np.float64), station.antenna_offset_enu_m
    antenna_m = marker_m + np.array(offset_m) @ enu_axes(marker_m)
    bits = 0b11  # ITRF year 0, and GPS and GLONASS service
    # Before x: Galileo service and a physical station. Before y: one oscillator.
    for flags, axis_m in zip((0b10, 0b10, 0b00), antenna_m.tolist(), strict=True):
        bits = bits << 40 | flags << 38 | round(axis_m * 1e4) % (1 << 38)
    if 0 < offset_m[2] <= _MAX_HEIGHT_M:
        return _message(1006, station, bits.to_bytes(16) + round(offset_m[2] * 1e4).to_bytes(2))
    return _message(1005, station, bits.to_bytes(16))


def _antenna(station: Station) -> bytes:
    return _counted(station.antenna) + b"\0" + _counted(station.antenna_serial)


def _counted(text: str) -> bytes:
    data = ascii_text(text)[:_MAX_TEXT_BYTES]
    return bytes([len(data)]) + data


def _message(number: int, station: Station, body: bytes) -> Message:
    header = (number << 12 | station_number(station)).to_bytes(3)
    return Message(STATION_MESSAGE, frame(header + body))
