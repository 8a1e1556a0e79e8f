"""No real RT17 or RT27 is at hand: RT17 is held against convbin, RT27 only against its layout."""

import math
import struct

import numpy as np
import pytest

from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.trimble.packets import GSOF, RAWDATA, RETSERIAL, RETSVDATA, packet
from phasecal.errors import InputError
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, Station
from phasecal.gnss.time import SECOND_NS, from_week, to_week
from tests.drivers.streams import convbin, decode, of_kind, only, rows, stream
from tests.ephemerides import ephemeris_state

WEEK = 2360
TIME = packet(GSOF, b"\0\0\0" + struct.pack(">BBIHhB", 16, 9, 100_000, WEEK, 18, 3))


def pages(kind, record, form=0, reply=1):
    parts = [record[start : start + 244] for start in range(0, len(record), 244)]
    packets = []
    for index, part in enumerate(parts):
        count = min(15, len(parts) - index // 15 * 15)
        packets.append(
            packet(RAWDATA, bytes((kind, (index % 15 + 1) << 4 | count, reply, form)) + part)
        )
    return packets


def rt17(second, form, slipped=False):
    is_concise, is_enhanced = form & 1, form & 2
    record = struct.pack(">ddB", second * 1000, 0, 9)
    for prn in range(1, 10):
        flags, codes = 0b0111_0001 | 0b110 * slipped, (0, 0b010, 0b110)[prn % 3]
        l1 = 2.1e7 + 1234.567 * prn + second, -1.1e8 - 4321.987 * prn, 100.25 * prn
        l2 = -8.5e7 - 777.123 * prn, 1.25 * prn
        if is_concise:
            record += struct.pack(">3BbhBddfBdf", prn, flags, codes, 45, 90, 180, *l1, 150, *l2)
            record += bytes((1, 0, 0)) * bool(is_enhanced)
        else:
            record += struct.pack(">4Bhh8d", prn, flags, codes, 1, 45, 90, 45, *l1, 0, 37.5, *l2)
            record += struct.pack(">4Bd", 1, 0, 0, 0, 78.5) * bool(is_enhanced)
    return b"".join(pages(0, record, form))


def block(form, *values):
    return struct.pack(f">B{form}", struct.calcsize(f">B{form}"), *values)


def signal(band, track, steps, cycles, flags=3, tail=b"", slips=0, first=False):
    phase = round(-cycles * 32_768).to_bytes(6, signed=True)
    form = f"BBH{'I' if first else 'h'}6sBB{len(tail)}s"
    return block(form, band, track, 455, steps, phase, slips, flags, tail)


def satellite(number, system, *signals, channel=0):
    return block("BBbBBBB", number, system, channel, len(signals), 45, 90, 0) + b"".join(signals)


def rt27(second, *satellites, flags=0, extra=b""):
    header = block("HI3xBB", WEEK, second * 1000, len(satellites), flags)
    return pages(6, header + extra + b"".join(satellites))


def gps(number=5, **options):
    return satellite(number, 0, signal(0, 0, 128 * 21_000_000, 1e8, first=True, **options))


@pytest.mark.parametrize("form", range(4))
def test_rt17_agrees_with_convbin(form, tmp_path):
    data = TIME + rt17(101, form) + rt17(102, form) + rt17(103, form, slipped=True)
    ours = only(Epoch, decode(data))
    theirs, _ = convbin(data, "rt17", from_week(WEEK, 100), tmp_path)
    assert [epoch.time_ns for epoch in ours] == [epoch.time_ns for epoch in theirs]
    assert [set(epoch.flags) for epoch in ours] == [{0}, {0}, {LOST_LOCK}]
    assert set(theirs[2].flags) == {LOST_LOCK}
    own_rows = rows(ours[1])
    assert set(own_rows) == set(rows(theirs[1]))
    own = ours[1].take([own_rows[name] for name in rows(theirs[1])])
    for column in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"):
        expected = getattr(theirs[1], column)
        assert getattr(own, column) == pytest.approx(expected, abs=0.00051, nan_ok=True)


def test_rt17_needs_a_week_and_waits_for_one():
    with pytest.raises(InputError, match="--date"):
        decode(rt17(101, 1))
    assert decode(rt17(101, 1) + TIME + rt17(102, 1))[0].time_ns == from_week(WEEK, 101)


def test_a_gps_ephemeris_agrees_with_convbin_and_with_its_source(tmp_path):
    (real,) = decode(of_kind("sbf/septentrio_log_0000.sbf", 5891)[0])
    week, toe_s = to_week(real.toe_ns)
    names = "crs delta_n m0 cuc eccentricity cus sqrt_a cic omega0 cis i0 crc omega omega_dot i_dot"
    plain = ("crs", "crc", "eccentricity", "sqrt_a")
    orbit = [getattr(real, name) / (1 if name in plain else math.pi) for name in names.split()]
    times = int(toe_s) - 600, int(toe_s), int(toe_s)
    clock = real.group_delay_s[0], real.af2, real.af1, real.af0
    head = 1, real.satellite, week, real.iodc, real.iode
    data = packet(RETSVDATA, struct.pack(">BBHHxB3I19dI", *head, *times, *clock, *orbit, 0))
    (ours,) = decode(data)
    (theirs,) = only(Ephemeris, convbin(TIME + data, "rt17", real.toe_ns, tmp_path)[1])
    time_ns = real.toe_ns + 900 * SECOND_NS
    for other in (theirs, real):
        place_m, clock_s = ephemeris_state(other, time_ns)
        assert ephemeris_state(ours, time_ns)[0] == pytest.approx(place_m, abs=0.001)
        assert ephemeris_state(ours, time_ns)[1] == pytest.approx(clock_s, abs=1e-12)


def test_rt27_follows_its_documented_layout(caplog):
    doppler = (-256 * 1500).to_bytes(3, signed=True)
    glonass = satellite(
        7,
        2,
        signal(0, 0, 128 * 20_000_000 + 64, 1.07e8 + 0.25, 7, doppler, first=True),
        signal(1, 1, -384, 8.3e7, flags=3 | 16),
        channel=-4,
    )
    qzss = satellite(
        194,
        4,
        signal(0, 0, 64 * 38_000_000, 2e8, flags=2, first=True),
        signal(2, 8, 0, 1.5e8, flags=0x83, tail=b"\x01\xff"),  # extended by -65,536 steps
    )
    beidou = satellite(3, 10, signal(6, 26, 128_000, 1.9e8, 0x83, b"\x02", first=True))
    second_antenna = satellite(5, 0x40, signal(0, 0, 128, 1, first=True))
    clocks = block("5x")
    data = rt27(101, glonass, qzss, second_antenna, beidou, flags=0x20, extra=clocks)
    epoch, _ = decode(b"".join(data + rt27(102, gps())))

    assert epoch.time_ns == from_week(WEEK, 101)
    names = [("R07", "1C"), ("R07", "2P"), ("J02", "1C"), ("J02", "5X"), ("C03", "2I")]
    assert list(rows(epoch)) == names
    assert epoch.code_m.tolist() == [2e7 + 0.5, 2e7 - 1, 3.8e7, 3.8e7 - 256, 33_555_431]
    np.testing.assert_equal(epoch.phase_cycles, [1.07e8 + 0.25, 8.3e7, np.nan, 1.5e8, 1.9e8])
    assert (epoch.doppler_hz[0], epoch.cn0_dbhz[0], epoch.channel[1]) == (-1500, 45.5, -4)
    assert epoch.flags.tolist() == [0, HALF_CYCLE_UNKNOWN, 0, 0, 0]
    assert caplog.text.count("not yet proven on hardware") == 1
    assert "1 m off" in caplog.text


def test_a_changed_slip_counter_is_a_slip():
    epochs = [rt27(100 + index, gps(slips=slips)) for index, slips in enumerate((255, 255, 0, 0))]
    decoded = decode(b"".join(page for epoch in epochs for page in epoch))
    assert [epoch.flags[0] for epoch in decoded] == [0, 0, LOST_LOCK, 0]


def test_an_epoch_goes_on_in_a_second_set_of_pages_and_is_lost_with_any_page():
    later = [signal(band, track, 0, 1e8) for band, track in ((1, 2), (1, 5), (2, 8), (0, 20))]
    first = signal(0, 0, 128 * 21_000_000, 1e8, first=True)
    satellites = [satellite(number, 0, first, *later) for number in range(1, 51)]
    whole = rt27(101, *satellites)
    assert len(whole) > 15
    assert [len(epoch) for epoch in decode(b"".join(whole))] == [250]
    for lost in (0, 7, 14, 15, len(whole) - 1):
        damaged = whole[:lost] + whole[lost + 1 :] + rt27(102, gps())
        assert [epoch.time_ns for epoch in decode(b"".join(damaged))] == [from_week(WEEK, 102)]


def test_rt17_is_left_out_beside_rt27():
    data = b"".join(b"".join(rt27(second, gps())) + rt17(second, 1) for second in (101, 102))
    assert [len(epoch) for epoch in decode(data)] == [1, 1]


def test_a_real_gsof_packet_gives_time_and_position():
    decoder = StreamDecoder("rover")
    (station,) = decoder.feed(stream("trimble/gsof49_one_packet.bin"))
    angles_deg = np.degrees(to_geodetic(np.array(station.marker_xyz_m))[:2])
    assert angles_deg == pytest.approx((42.8646, -73.7714), abs=1e-4)
    assert to_week(decoder.near_ns)[0] == 2045


def test_a_surveyed_position_in_rtcm_beats_the_receivers_own_fix():
    surveyed = of_kind("rtcm3/swift_trimble.rtcm3", 1006)[0]
    assert decode(surveyed + stream("trimble/gsof49_one_packet.bin")) == decode(surveyed)


def test_the_clock_of_a_receiver_without_a_fix_is_not_believed():
    decoder = StreamDecoder("rover")
    decoder.feed(stream("trimble/gsof16_rmc.bin"))
    assert decoder.near_ns is None


def test_the_serial_report_names_the_receiver():
    report = struct.pack("8s8s5s24x10s", b"12345678", b"BD970   ", b"05.11", b"5012345678")
    expected = Station(receiver="TRIMBLE BD970", serial="5012345678", firmware="05.11")
    assert decode(packet(RETSERIAL, report)) == [expected]
