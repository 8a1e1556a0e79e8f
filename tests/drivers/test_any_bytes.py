"""No split of a stream changes its records, and no bytes make a decoder raise or hang."""

import os
import subprocess
import sys
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phasecal.drivers.decoder import StreamDecoder, warm_up
from phasecal.drivers.decoding.collector import Collector
from phasecal.drivers.decoding.dating import Calendar
from phasecal.drivers.framing import Framer
from phasecal.drivers.makes import DRIVERS
from phasecal.drivers.trimble.packets import packet
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import CARRIER_HZ
from phasecal.gnss.time import from_iso
from tests.drivers import test_trimble
from tests.drivers.streams import REFRAMING, comparable, decode, only, stream
from tests.support import recording

NEAR_NS = from_iso("2024-03-13")
LOGS = (
    "mixed/m8p_base_20181004.bin",
    "mixed/gpsd_f9r_ubx_nmea_rtcm.bin",
    "rtcm3/ntrip_chunked.bin",
    "rtcm3/uscl_one_of_each.rtcm3",
    "sbf/septentrio_log_0000.sbf",
    "ubx/qzsl6tool_20230919.ubx",
)


@cache
def samples():
    """Return protocol, type and payload of one message of each type that is decoded."""
    trimble = test_trimble.rt27(1, test_trimble.gps())[0] + test_trimble.TIME
    trimble += packet(0x57, b"\0\x11" + test_trimble.rt17(1, 3)[6:252])
    trimble += b"".join(
        packet(0x55, bytes([kind, 1] + [0] * 190)) for kind in (1, 3, 9, 11, 14, 21)
    )
    found = [*Framer().feed(trimble + stream("trimble/gsof49_one_packet.bin"))]
    logged = Framer().feed(b"".join(stream(name)[:25_000] for name in LOGS))
    # SFRBX is one type for all systems, which its first payload byte tells apart.
    found += {(f.kind, f.kind == 0x213 and f.data[6]): f for f in logged}.values()
    decoded = {
        (driver.frame_format.protocol, kind)
        for driver in (each(Collector("", Calendar("", None, False), False)) for each in DRIVERS)
        for kind in (*driver.handlers, *driver.date_readers)
    }
    return [
        (frame.protocol, frame.kind, frame.data[REFRAMING[frame.protocol][0]])
        for frame in found
        if (frame.protocol, frame.kind) in decoded and frame.protocol in REFRAMING
    ]


def garbled(sample, edits, size):
    protocol, kind, payload = sample
    payload = bytearray(payload)
    for position, byte in edits:
        payload[position % len(payload)] = byte
    return REFRAMING[protocol][1](kind, bytes(payload[:size]))


def check_records(records):
    for epoch in only(Epoch, records):
        assert np.isfinite(CARRIER_HZ[epoch.band]).all()
        assert (epoch.satellite // 100 == epoch.band // 10).all()
        assert len(set(zip(epoch.satellite, epoch.signal, strict=True))) == len(epoch) > 0
        assert not np.isinf([epoch.code_m, epoch.phase_cycles, epoch.doppler_hz]).any()


def in_chunks(data, cuts, whole_log):
    decoder, records = StreamDecoder("log", NEAR_NS, whole_log=whole_log), []
    for start, end in pairwise([0, *sorted(cuts), len(data)]):
        records += decoder.feed(data[start:end])
    records += decoder.flush()
    return comparable(records), decoder.message_counts, decoder.framer.dropped_bytes


@settings(max_examples=40)
@given(st.sampled_from(LOGS), st.lists(st.integers(0, 60_000), max_size=200), st.booleans())
def test_any_split_gives_the_same_records(name, cuts, whole_log):
    data = stream(name)[:60_000]
    assert in_chunks(data, cuts, whole_log) == in_chunks(data, [], whole_log)


@pytest.mark.parametrize("name", LOGS)
def test_single_bytes_give_the_same_records(name):
    data = stream(name)[:8000]
    assert in_chunks(data, range(len(data)), False) == in_chunks(data, [], False)


SYNCS = st.sampled_from([b"\xb5\x62", b"$@", b"\xd3\0", b"\x02", b"\x03", b"$GPRMC,", b"*00\r\n"])


@given(st.lists(SYNCS | st.binary(max_size=30)).map(b"".join), st.lists(st.integers(0, 300)))
def test_any_bytes_are_taken_and_give_the_same_in_any_split(data, cuts):
    assert in_chunks(data, cuts, False) == in_chunks(data, [], False)


@settings(max_examples=150)
@given(st.data())
def test_garbage_inside_valid_checksums_raises_nothing(data):
    edits = st.lists(
        st.tuples(st.integers(0, 40) | st.integers(0, 2000), st.integers(0, 255)), max_size=8
    )
    sizes = st.none() | st.integers(0, 200)
    frame = st.builds(garbled, st.sampled_from(samples()), edits, sizes)
    check_records(decode(b"".join(data.draw(st.lists(frame, max_size=6))), NEAR_NS))


def cut_and_garble_every_sample():
    chance, decoder = np.random.default_rng(5), StreamDecoder("log", NEAR_NS)
    for sample in samples():
        for size in (*range(0, 48, 3), len(sample[2]) - 1, None, None, None):
            count = chance.integers(6)
            edits = zip(
                chance.integers(40, size=count), chance.integers(256, size=count), strict=True
            )
            check_records(decoder.feed(garbled(sample, edits, size)))


def test_kernels_read_nothing_outside_their_frames():
    recording("streams")  # the other process could not skip
    # Uncompiled, every index is checked, and nothing needs compiling a second time.
    script = f"import {__name__} as tests; tests.cut_and_garble_every_sample()"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_after_the_warm_up_no_kernel_is_compiled_again():
    warm_up()
    modules = [
        module for name, module in sys.modules.items() if name.startswith("phasecal.drivers")
    ]
    kernels = [
        each for module in modules for each in vars(module).values() if hasattr(each, "py_func")
    ]
    before = [len(each.signatures) for each in kernels]
    for name in LOGS:
        decode(stream(name)[:60_000], NEAR_NS)
    assert kernels
    assert [len(each.signatures) for each in kernels] == before
