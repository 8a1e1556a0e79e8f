import dataclasses
import struct
import subprocess
import sys

import numpy as np
import pytest
from pyubx2 import UBXReader

from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.ubx.driver import MON_VER, RAWX, SEC_UNIQID, SFRBX
from phasecal.files.reading import open_input
from phasecal.gnss.ephemeris import Ephemeris, KeplerEphemeris
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, Station
from phasecal.gnss.signals import GLONASS, is_beidou_geo
from phasecal.gnss.time import SECOND_NS, from_iso, from_week, to_iso
from phasecal.simulator.wire.subframes import subframes
from tests.drivers.streams import convbin, decode, frames, of_kind, only, rows, stream, ubx
from tests.ephemerides import ephemeris_state
from tests.support import recording

F9P = "ubx/qzsl6tool_20230919.ubx"
M8P = "mixed/m8p_base_startup_20181104.bin"
GOOD = 0b0111  # code, phase and half cycle valid


def rawx(second, lock_ms, status=GOOD, week=2200):
    one = struct.pack("<ddf4BH6B", 2e7, 1e8, 5.0, 0, 7, 0, 0, lock_ms, 40, 1, 1, 1, status, 0)
    return ubx(RAWX, struct.pack("<dHbBBB2x", second, week, 18, 1, 1, 1) + one)


def test_rawx_agrees_with_pyubx2():
    for frame in of_kind(F9P, RAWX)[:3]:
        (epoch,), message = decode(frame), UBXReader.parse(frame)
        assert epoch.time_ns == from_week(message.week, message.rcvTow)
        assert len(epoch) == message.numMeas
        for row, satellite in enumerate(epoch.satellite):
            names = "svId", "prMes", "cpMes", "doMes", "cno", "freqId", "cpValid", "halfCyc"
            theirs = {name: getattr(message, f"{name}_{row + 1:02d}") for name in names}
            assert satellite % 100 == theirs["svId"] % 100
            ours = epoch.code_m[row], epoch.doppler_hz[row], epoch.cn0_dbhz[row]
            assert ours == (theirs["prMes"], theirs["doMes"], theirs["cno"])
            if satellite // 100 == GLONASS:
                assert epoch.channel[row] == theirs["freqId"] - 7
            if theirs["cpValid"]:
                assert epoch.phase_cycles[row] == theirs["cpMes"] + 0.5 * is_beidou_geo(satellite)
                assert bool(epoch.flags[row] & HALF_CYCLE_UNKNOWN) != theirs["halfCyc"]
            else:
                assert np.isnan(epoch.phase_cycles[row])


@pytest.mark.parametrize(
    ("history", "flags"),
    [
        ([(1, 5000), (2, 6000)], 0),
        ([(1, 64_500), (2, 64_500)], 0),  # saturated
        ([(1, 64_500), (2, 900)], LOST_LOCK),
        ([(1, 5000), (31, 20_000)], LOST_LOCK),  # it rose, but by less than the gap
        ([(1, 5000), (31, 35_000)], 0),
        ([(1, 64_500), (200, 64_500)], LOST_LOCK),  # the counter cannot vouch for the gap
        ([(1, 5000), (2, 0, 0b0001), (3, 1000)], LOST_LOCK),  # lost while there was no phase
        ([(1, 5000), (2, 6000, 0b1111)], LOST_LOCK),  # half a cycle taken off
        ([(1, 5000, 0b0011), (2, 6000, 0b0011)], HALF_CYCLE_UNKNOWN),
        ([(1, 5000, 0b0011), (2, 6000)], LOST_LOCK),
    ],
)
def test_lock_time_and_half_cycle_bits_become_flags(history, flags):
    assert decode(b"".join(rawx(*each) for each in history))[-1].flags.tolist() == [flags]


def test_rawx_from_before_the_receiver_knows_its_week_is_skipped():
    assert decode(rawx(1, 1000, week=0)) == []


def test_the_receivers_week_beats_a_wrong_hint():
    decoder = StreamDecoder("rover", from_iso("2030-01-01"))
    (epoch,) = decoder.feed(rawx(1, 1000))
    decoder.near_ns = from_iso("2031-01-01")
    assert decoder.week_is_known
    assert epoch.time_ns == decoder.near_ns == from_week(2200, 1)


def test_glonass_strings_before_the_first_rawx_are_not_dated_by_a_wrong_clock():
    strings = b"".join(frame for frame in of_kind(F9P, SFRBX) if frame[6] == 6)
    records = StreamDecoder("rover", from_iso("2026-12-01")).feed(strings + of_kind(F9P, RAWX)[-1])
    assert {to_iso(each.toe_ns)[:10] for each in only(Ephemeris, records)} == {"2023-09-19"}


def test_version_and_chip_id_name_the_receiver():
    lines = b"ROM BASE 0x118B2060", b"FWVER=HPG 1.32", b"PROTVER=27.31", b"MOD=ZED-F9P"
    version = struct.pack("30s10s" + "30s" * 4, b"EXT CORE 1.00 (0fa0ae)", b"00190000", *lines)
    chip_id = bytes.fromhex("01000000 E095650F2A")
    station = decode(ubx(MON_VER, version) + ubx(SEC_UNIQID, chip_id))[-1]
    assert station == Station(receiver="u-blox ZED-F9P", firmware="HPG 1.32", serial="E095650F2A")


def test_rawx_and_msm_of_the_same_epochs_give_each_epoch_once():
    both, rawx_alone = decode(stream(M8P)), decode(b"".join(of_kind(M8P, RAWX)))
    assert [epoch.time_ns for epoch in only(Epoch, both)] == [each.time_ns for each in rawx_alone]
    assert only(Station, both)[-1].glonass_biases_aligned  # from the RTCM between the frames


def test_msm_takes_over_with_new_ambiguities_when_rawx_stops():
    log = frames("mixed/m8p_base_20181004.bin")[:1200]
    data = b"".join(f.data for index, f in enumerate(log) if index < 300 or f.kind != RAWX)
    epochs = only(Epoch, decode(data))
    gaps_s = np.diff([epoch.time_ns for epoch in epochs]) / SECOND_NS
    first_msm = epochs[np.argmax(gaps_s) + 1]
    assert gaps_s.min() > 0.9
    assert 35 <= gaps_s.max() < 45
    assert (first_msm.flags[np.isfinite(first_msm.phase_cycles)] & LOST_LOCK).all()


def test_beidou_d2_agrees_with_convbin(tmp_path):
    # No recording holds whole D2 frames, so a real GEO ephemeris goes through the simulator.
    decoded = only(KeplerEphemeris, decode(stream("sbf/septentrio_log_0000.sbf")))
    real = next(each for each in decoded if each.message == "D2")
    head = bytes((3, real.satellite % 100, 1, 0, 10, 0, 2, 0))
    pages = subframes(real, real.transmitted_ns)
    data = b"".join(ubx(SFRBX, head + struct.pack("<10I", *words)) for words in pages)
    (ours,), (theirs,) = decode(data), convbin(data, "ubx", real.toe_ns, tmp_path)[1]
    time_ns = real.toe_ns + 900 * SECOND_NS
    for other in (theirs, real):
        place_m, clock_s = ephemeris_state(other, time_ns)
        assert ephemeris_state(ours, time_ns)[0] == pytest.approx(place_m, abs=0.001)
        assert ephemeris_state(ours, time_ns)[1] == pytest.approx(clock_s, abs=1e-12)


def test_a_wrong_bit_in_a_glonass_string_or_galileo_page_gives_no_ephemeris():
    def damaged(frame):
        payload = bytearray(frame[6:-2])
        payload[13] ^= 4
        return ubx(SFRBX, bytes(payload))

    messages = [frame for frame in of_kind(F9P, SFRBX) if frame[6] in (2, 6)]
    near_ns = from_iso("2023-09-19")
    assert len(decode(b"".join(messages), near_ns)) >= 15
    assert decode(b"".join(map(damaged, messages)), near_ns) == []


def test_subframes_of_two_issues_are_not_mixed():
    def other_issue(frame):
        words = list(struct.unpack("<10I", frame[14:-2]))
        words[2] ^= (words[1] >> 8 & 7 == 2) << 22  # the IODE of subframe 2
        return ubx(SFRBX, frame[6:14] + struct.pack("<10I", *words))

    messages = [frame for frame in of_kind(F9P, SFRBX) if frame[6] == frame[8] == 0]
    assert only(Ephemeris, decode(b"".join(map(other_issue, messages)))) == []


def test_subframes_alone_are_dated_in_the_era_of_their_receivers_unless_told(caplog):
    data = stream("ubx/gpsd_m8t_sfrbx.ubx")
    (assumed,) = only(Ephemeris, decode(data))
    assert from_iso("2014-01-01") < assumed.toe_ns < from_iso("2027-01-01")
    assert "--date" in caplog.text
    era_ns = from_week(1024, 0)
    (told,) = only(Ephemeris, decode(data, assumed.toe_ns + era_ns))
    times = {
        name: getattr(assumed, name) + era_ns for name in ("toe_ns", "toc_ns", "transmitted_ns")
    }
    assert told == dataclasses.replace(assumed, **times)


def test_decoding_loads_no_protocol_library():
    script = (
        "import sys; from phasecal.drivers.decoder import StreamDecoder\n"
        "assert StreamDecoder('log').feed(open(sys.argv[1], 'rb').read())\n"
        "assert not {'pyubx2', 'pyrtcm', 'pysbf2', 'pynmeagps'} & set(sys.modules)"
    )
    log = recording("streams/mixed/gpsd_f9r_ubx_nmea_rtcm.bin")
    subprocess.run([sys.executable, "-c", script, log], check=True)


@pytest.mark.parametrize("name", ["rover.ubx.gz", "real_20080526.ubx"])
def test_raw_and_sfrb_of_older_receivers_are_read_as_convbin_reads_them(name, tmp_path):
    with open_input(recording(f"faulty/ubx-rxm-raw/{name}")) as file:
        data = file.read()
    records = decode(data, whole_log=True)
    ours = {epoch.time_ns: epoch for epoch in only(Epoch, records)}
    epochs, navigation = convbin(data, "ubx", min(ours), tmp_path)
    assert len(ours) >= len(epochs) >= 20
    for theirs in epochs[1:]:  # convbin flags a signal's first phase
        epoch, order = ours[theirs.time_ns], rows(ours[theirs.time_ns])
        own = [order[name] for name in rows(theirs)]
        for column in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"):
            assert getattr(epoch, column)[own] == pytest.approx(
                getattr(theirs, column), abs=6e-4, rel=0, nan_ok=True
            )
        assert (epoch.flags[own] & 2 == theirs.flags & 2)[theirs.phase_cycles > 0].all()
    orbits = {(each.satellite, each.toe_ns): each for each in only(KeplerEphemeris, records)}
    expected = only(KeplerEphemeris, navigation)
    assert orbits.keys() == {(each.satellite, each.toe_ns) for each in expected} != set()
    for theirs in expected:
        own = orbits[theirs.satellite, theirs.toe_ns]
        assert (own.m0, own.af0, own.i0) == pytest.approx((theirs.m0, theirs.af0, theirs.i0))
