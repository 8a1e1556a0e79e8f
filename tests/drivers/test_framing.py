import random

import pytest

from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.decoding.checksums import byte_sum, crc16, crc24q, ubx_checksum
from phasecal.drivers.framing import Framer
from tests.drivers.streams import frames, of_kind, rtcm, sbf, stream, ubx

F9P = "ubx/qzsl6tool_20230919.ubx"
SENTENCE = b"$GPGLL,4916.45,N,12311.12,W,225444,A,*1D\r\n"


def frame_all(data):
    framer = Framer()
    return framer, framer.feed(data) + framer.flush()


def test_checksums_give_their_published_values():
    assert crc16(b"123456789") == 0x31C3  # CRC-16/XMODEM
    assert crc24q(b"123456789") == 0xCDE703  # CRC-24/LTE-A has the same polynomial
    assert ubx_checksum(bytes.fromhex("0A040000")) == bytes.fromhex("0E34")  # the MON-VER poll
    packet = stream("trimble/gsof49_one_packet.bin")
    assert byte_sum(packet[1:-2]) == packet[-2]


def test_all_valid_frames_of_a_damaged_log_are_recovered():
    data = stream("mixed/m8p_base_20181004.bin")
    framer, found = frame_all(data)
    assert len(found) == 9044
    assert framer.frame_counts == {"ubx": 321 + 4228 + 1932, "rtcm3": 648 + 607 + 623 + 685}
    assert framer.dropped_bytes == len(data) - sum(len(frame.data) for frame in found)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("mixed/gpsd_f9r_ubx_nmea_rtcm.bin", {"rtcm3": 224, "ubx": 277, "nmea": 871}),
        ("ubx/gpsd_m8t_rawx.ubx", {"ubx": 242}),  # after a text header
        ("rtcm3/ntrip_plain.bin", {"rtcm3": 292}),  # after an HTTP header
        ("sbf/septentrio_all_blocks.sbf", {"sbf": 281}),
        ("trimble/gsof16_rmc_pps.bin", {"trimble": 5, "nmea": 5}),
    ],
)
def test_each_protocol_is_found_among_text_and_other_protocols(name, counts):
    assert frame_all(stream(name))[0].frame_counts == counts


def test_messages_are_counted_by_name():
    decoder = StreamDecoder("log")
    decoder.feed(stream("mixed/m8p_base_startup_20181104.bin") + SENTENCE)
    counts = decoder.message_counts
    names = "UBX RXM-RAWX", "UBX RXM-SFRBX", "RTCM 1230", "NMEA GLL"
    assert [counts[name] for name in names] == [15, 113, 15, 1]


@pytest.mark.parametrize(
    "name",
    [F9P, "sbf/septentrio_log_0000.sbf", "rtcm3/swift_sept.rtcm3", "trimble/gsof16_rmc.bin"],
)
def test_a_flipped_bit_loses_its_own_frame_and_no_other(name):
    chance = random.Random(1)
    originals = [frame.data for frame in frames(name)[:14]]
    for index, original in enumerate(originals):
        damaged = bytearray(original)
        damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(5)
        before, after = originals[:index], originals[index + 1 :]
        framer, found = frame_all(b"".join([*before, damaged, *after]))
        assert [frame.data for frame in found] == before + after
        assert framer.dropped_bytes == len(damaged)


@pytest.mark.parametrize(
    "false_sync", [b"\xb5\x62\x02\x15\x00\x20", b"$@\0\0\0\0\x00\x40", b"\xd3\x03\xff", b"$GP"]
)
def test_a_false_sync_holds_a_live_stream_for_one_frame_at_most(false_sync):
    first, second = of_kind(F9P, 0x213)[:2]
    framer = Framer()
    found = framer.feed(false_sync + first) + framer.feed(second)
    assert [frame.data for frame in found] == [first, second]


def test_corrections_wrapped_in_an_sbf_block_stay_wrapped_when_it_comes_byte_by_byte():
    block = sbf(5919, bytes(8) + of_kind("rtcm3/swift_sept.rtcm3", 1077)[0] + bytes(4))
    framer = Framer()
    found = [frame for byte in block for frame in framer.feed(bytes([byte]))]
    assert [frame.data for frame in found] == [block]


def test_the_largest_frames_pass_and_larger_ones_do_not():
    largest = [ubx(0x215, bytes(16 + 255 * 32)), sbf(1, bytes(16_376)), rtcm(bytes(1023))]
    assert [frame.data for frame in frame_all(b"".join(largest))[1]] == largest
    too_large = ubx(0x215, bytes(9000)) + sbf(1, bytes(16_380)) + rtcm(bytes(1024))
    assert frame_all(too_large)[1] == []


def test_a_sentence_may_end_without_a_carriage_return_but_needs_its_checksum():
    assert len(frame_all(SENTENCE.replace(b"\r", b""))[1]) == 1
    assert frame_all(SENTENCE.replace(b"*1D", b"*1E"))[1] == []


def test_a_frame_is_found_after_megabytes_of_false_syncs():
    # Checking each claimed span byte by byte would take 10^10 steps, and hit the time limit.
    noise = b"$@\0\0\0\0\xf0\x3f\xb5\x62\0\0\xf0\x1f" * 400_000
    framer, found = frame_all(noise + SENTENCE)
    assert [frame.data for frame in found] == [SENTENCE]
    assert framer.dropped_bytes == len(noise)


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_replies_to_commands_are_not_counted_as_damage(size):
    packet = bytes.fromhex("02 28 40 02 06 15 85 03")
    replies = [
        b"\x06",
        b"\x15\x15",
        b"\r\nIP10>$R: gso\r\n  SBFOutput, Stream1, none, none, off\r\nIP10>",
        b"$R? sso: Argument 'Cd' is invalid!\r\nCOM1>",
    ]
    damage = [b"\x06\xff", b"$R: cut short \xff"]
    data, framer = packet + packet.join(replies + damage + replies), Framer()
    for start in range(0, len(data), size):
        framer.feed(data[start : start + size])
    framer.flush()
    assert framer.dropped_bytes == len(b"".join(damage))
