"""Fuzz targets for the receiver protocols. Checksums are made to hold, or nothing would pass."""

import os
import re
from functools import cache

from fuzz.run import screened
from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.framing import Framer
from phasecal.formats.rinex import write_navigation, write_observations
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.records import Epoch
from phasecal.gnss.time import from_iso
from tests.drivers.streams import REFRAMING, rtcm, stream, ubx

NEAR_NS = from_iso("2024-03-13")


def any_split(path):
    data, whole, split = path.read_bytes(), Framer(), Framer()
    step = 1 + len(data) % 97
    pieces = [split.feed(data[start : start + step]) for start in range(0, len(data), step)]
    found = [frame for piece in pieces for frame in piece] + split.flush()
    at_once = whole.feed(data) + whole.flush()
    if found == at_once:
        outside_frames = len(data) - sum(len(frame.data) for frame in found)
        assert split.dropped_bytes == whole.dropped_bytes <= outside_frames  # replies are no damage
    else:  # a stream takes an unfinished frame that holds other frames for a false sync
        assert any(frames_within(frame.data) for frame in at_once)
    decode(data)


def frames_within(frame):
    framer = Framer()
    return framer.feed(frame[1:]) + framer.flush()


def with_valid_checksums(path):
    """Take whatever lies between two UBX or RTCM syncs for a frame."""
    frames = []
    for part in re.split(rb"(?=\xb5\x62|\xd3[\x00-\x03])", path.read_bytes()):
        if part[:1] == b"\xb5":
            frames.append(ubx(int.from_bytes(part[2:4]), part[6:-2]))
        else:
            frames.append(rtcm(part[3:-3][:1023]))
    decode(b"".join(frames))


def sbf_blocks(path):
    edit_samples(path.read_bytes(), samples("sbf"))


def trimble_packets(path):
    edit_samples(path.read_bytes(), samples("trimble"))


@cache
def samples(protocol):
    """Return a short run of frames that holds each message type of a protocol."""
    from phasecal.simulator.generator import Simulation
    from phasecal.simulator.scenario import Scenario
    from phasecal.simulator.wire import encode_stream

    simulation = Simulation(Scenario().changed(epochs=2))
    data = b"".join(part for _, part in encode_stream(simulation.records("base"), protocol))
    data += stream("sbf/septentrio_log_0000.sbf") + stream("trimble/gsof49_one_packet.bin")
    frames = [frame for frame in Framer().feed(data) if frame.protocol == protocol]
    if protocol == "sbf":
        return list({frame.kind: frame for frame in frames if len(frame.data) < 2000}.values())
    return list(
        {
            (frame.kind, frame.data[4], frame.kind == 0x57 and frame.data[5]): frame
            for frame in frames
        }.values()
    )


def edit_samples(script, frames):
    """Read the input as edits of four bytes: frame, place (two bytes), and new value."""
    span, reframe = REFRAMING[frames[0].protocol]
    payloads = [bytearray(frame.data[span]) for frame in frames]
    for start in range(0, len(script) - 3, 4):
        which, high, low, value = script[start : start + 4]
        if payload := payloads[which % len(frames)]:
            place = (high % 8 << 8 | low) % len(payload)
            if high == 255:
                del payload[place:]
            else:
                payload[place] = value
    decode(b"".join(reframe(f.kind, bytes(p)) for f, p in zip(frames, payloads, strict=True)))


def decode(data):
    """Decode, and see that the records are fit for the writers."""
    decoder = StreamDecoder("log", NEAR_NS if len(data) % 8 else None, whole_log=len(data) % 3 == 0)
    records = decoder.feed(data) + decoder.flush()
    if navigation := [each for each in records if isinstance(each, Ephemeris | Klobuchar)]:
        write_navigation(os.devnull, navigation)
    if any(isinstance(each, Epoch) for each in records) and len(data) % 5 == 0:  # it is slow
        write_observations(os.devnull, screened(records))
