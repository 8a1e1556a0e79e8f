"""What the decoder tests share: the recorded streams, and RTKLIB's reading of them."""

import struct
import subprocess
from functools import cache

from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.decoding.checksums import crc16, crc24q, ubx_checksum
from phasecal.drivers.framing import Framer
from phasecal.drivers.trimble.packets import packet
from phasecal.formats.rinex import read_navigation, read_observations
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import satellite_name, signal_name
from phasecal.gnss.time import to_iso
from tests.support import program, recording


def stream(name):
    return recording(f"streams/{name}").read_bytes()


@cache
def frames(name):
    framer = Framer()
    return framer.feed(stream(name)) + framer.flush()


def decode(data, near_ns=None, **options):
    decoder = StreamDecoder("log", near_ns, **options)
    return decoder.feed(data) + decoder.flush()


def only(kind, records):
    return [record for record in records if isinstance(record, kind)]


def rows(epoch):
    """Return an epoch's row numbers by names such as ("G01", "1C")."""
    pairs = zip(epoch.satellite.tolist(), epoch.signal.tolist(), strict=True)
    return {(satellite_name(s), signal_name(g)[1:]): row for row, (s, g) in enumerate(pairs)}


def comparable(records):
    """Return records in a form that == compares, NaN included."""
    return [
        (record.time_ns, *(getattr(record, name).tobytes() for name in Epoch.__slots__[1:]))
        if isinstance(record, Epoch)
        else record
        for record in records
    ]


def convbin(data, form, near_ns, folder):
    """Return the epochs and the navigation records that RTKLIB finds."""
    log, obs, nav = folder / "log.bin", folder / "log.obs", folder / "log.nav"
    log.write_bytes(data)
    date, clock = to_iso(near_ns).replace("-", "/").split("T")
    options = ["-r", form, "-tr", date, clock, "-od", "-os", "-oi", "-o", obs, "-n", nav]
    command = [program("convbin"), *options, log]
    subprocess.run(command, check=True, capture_output=True)
    epochs = only(Epoch, read_observations(obs)) if obs.exists() else []
    return epochs, list(read_navigation(nav)) if nav.exists() else []


def ubx(kind, payload):
    body = kind.to_bytes(2) + len(payload).to_bytes(2, "little") + payload
    return b"\xb5\x62" + body + ubx_checksum(body)


def sbf(kind, payload):
    payload += bytes(-len(payload) % 4)
    body = struct.pack("<HH", kind, len(payload) + 8) + payload
    return b"$@" + struct.pack("<H", crc16(body)) + body


def rtcm(payload):
    body = b"\xd3" + len(payload).to_bytes(2) + payload
    return body + crc24q(body).to_bytes(3)


# By protocol: the payload of a frame, and a valid frame of the same type around any payload.
REFRAMING = {
    "ubx": (slice(6, -2), ubx),
    "sbf": (slice(8, None), sbf),
    "rtcm3": (slice(3, -3), lambda _, payload: rtcm(payload)),
    "trimble": (slice(4, -2), packet),
}


def rtcm_of_fields(*fields):
    """Return the frame of (value, bits) pairs."""
    text = "".join(f"{value % (1 << bits):0{bits}b}" for value, bits in fields)
    text += "0" * (-len(text) % 8)
    return rtcm(int(text, 2).to_bytes(len(text) // 8))


def with_field(frame, position, bits, value):
    """Return an RTCM frame with one field of its payload replaced."""
    payload = frame[3:-3]
    shift = 8 * len(payload) - position - bits
    number = int.from_bytes(payload) & ~((1 << bits) - 1 << shift) | value << shift
    return rtcm(number.to_bytes(len(payload)))


def of_kind(name, *kinds):
    return [frame.data for frame in frames(name) if frame.kind in kinds]
