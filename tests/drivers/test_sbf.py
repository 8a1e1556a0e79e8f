import struct

import numpy as np
import pytest
from pysbf2 import SBFReader

from phasecal.drivers.sbf.driver import MEAS3_RANGES, MEAS_EPOCH, RECEIVER_SETUP
from phasecal.errors import InputError
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.frames import from_geodetic
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, Station
from phasecal.gnss.time import from_iso
from tests.drivers.streams import decode, of_kind, only, rows, sbf, stream

LOG = "sbf/septentrio_log_0000.sbf"
BDS_NAV = 4081


def meas_epoch(second, lock_s=100, second_lock_s=100, info=0, antenna=0, flags=0):
    """Return a block with L1 C/A and L2 P(Y) of G05."""
    header = struct.pack("<IH6B", second * 1000, 2300, 1, 20, 12, flags, 0, 0)
    first = struct.pack("<4BIiHbBHBB", 1, antenna << 5, 5, 5, 0, 0, 0, 0, 120, lock_s, info, 1)
    second = struct.pack("<4BbB3H", 2 | antenna << 5, second_lock_s, 120, 0xFF, 0, 0, 0, 0, 0)
    return sbf(MEAS_EPOCH, header + first + second)


def test_offsets_of_a_second_signal_are_signed_and_p_code_strength_has_no_floor():
    epoch = decode(meas_epoch(1))[-1]
    assert list(rows(epoch)) == [("G05", "1C"), ("G05", "2W")]
    assert epoch.code_m == pytest.approx([5 * 4_294_967.296, 5 * 4_294_967.296 - 65.536], abs=1e-6)
    assert epoch.doppler_hz == pytest.approx([0, -6.5536])
    assert epoch.cn0_dbhz.tolist() == [40, 30]


@pytest.mark.parametrize(
    ("later", "flags"),
    [
        ({"lock_s": 301, "second_lock_s": 254}, [0, 0]),  # the second counter has saturated
        ({"lock_s": 0, "second_lock_s": 254}, [LOST_LOCK, 0]),
        ({"lock_s": 301, "second_lock_s": 3}, [0, LOST_LOCK]),
        ({"lock_s": 301, "second_lock_s": 254, "info": 4}, [LOST_LOCK | HALF_CYCLE_UNKNOWN, 0]),
    ],
)
def test_lock_times_and_the_half_cycle_bit_become_flags(later, flags):
    assert decode(meas_epoch(1, 300, 254) + meas_epoch(2, **later))[-1].flags.tolist() == flags


def test_a_lock_time_marked_do_not_use_leaves_the_code_alone():
    epoch = decode(meas_epoch(1, lock_s=65_535, second_lock_s=255))[-1]
    assert np.isnan(epoch.phase_cycles).all()
    assert np.isfinite(epoch.code_m).all()


def test_an_auxiliary_antenna_is_left_out():
    assert only(Epoch, decode(meas_epoch(1, antenna=1))) == []


def test_the_station_has_the_receivers_name_and_settings():
    station = only(Station, decode(stream(LOG)))[-1]
    assert (station.receiver, station.firmware) == ("SEPT MOSAIC-H", "4.12.1")
    assert (station.serial, station.marker, station.antenna) == ("3679709", "SEPT", "")
    assert station.settings["multipath_mitigation"] == "on"
    fix = SBFReader.parse(of_kind(LOG, 4007)[0])
    fix_m = from_geodetic(fix.Latitude, fix.Longitude, fix.Height)
    assert station.marker_xyz_m == pytest.approx(fix_m, abs=20)


def test_antenna_offsets_are_east_north_up():
    block = of_kind(LOG, RECEIVER_SETUP)[0]
    payload = block[8:256] + struct.pack("<3f", 1.5, 0.1, 0.2) + block[268:]  # ΔH, ΔE, ΔN
    assert decode(sbf(RECEIVER_SETUP, payload))[-1].antenna_offset_enu_m == (0.1, 0.2, 1.5)


def test_beidou_ephemerides_agree_with_pysbf2():
    for block in of_kind(LOG, BDS_NAV):
        (ours,), theirs = decode(block), SBFReader.parse(block)
        assert ours.group_delay_s == pytest.approx((theirs.T_GD1, theirs.T_GD2), abs=1e-15)
        assert (ours.iode, ours.iodc, ours.health) == (theirs.IODE, theirs.IODC, theirs.SatH1)
        assert (ours.sqrt_a, ours.af0) == pytest.approx((theirs.SQRT_A, theirs.a_f0))


def raw_block(subframe):
    """Return the bits of a UBX SFRBX as an SBF block; the real SBF log is too short for frames."""
    gnss_id, number, signal, frequency, count = subframe[6:11]
    words = struct.unpack_from(f"<{count}I", subframe, 14)
    text = "".join(f"{word:032b}" for word in words)
    kind, svid, text = {
        0: (4017, number, text),
        2: (4023, number + 70, text[:114] + text[128:248]),
        3: (
            4047,
            number + (140 if number <= 40 else 182),
            "".join(f"{w % 2**30:030b}" for w in words),
        ),
        6: (4026, number + 37, text[:85]),
    }[gnss_id]
    words = [int(text[start : start + 32].ljust(32, "0"), 2) for start in range(0, len(text), 32)]
    head = 0xFFFF_FFFF, 0xFFFF, svid, 1, 0, signal, frequency + 1, 0
    return sbf(kind, struct.pack(f"<IH6B{len(words)}I", *head, *words))


def test_raw_navigation_bits_give_the_same_ephemerides_as_from_ubx():
    near_ns = from_iso("2023-09-19")
    subframes = of_kind("ubx/qzsl6tool_20230919.ubx", 0x213)
    subframes = [frame for frame in subframes if frame[6] in (0, 2, 3, 6) and frame[7] < 64]
    expected = only(Ephemeris, decode(b"".join(subframes), near_ns))
    assert {each.satellite // 100 for each in expected} == {0, 1, 2, 3}
    assert only(Ephemeris, decode(b"".join(map(raw_block, subframes)), near_ns)) == expected


def test_a_log_with_only_meas3_says_to_enable_meas_epoch():
    meas3 = sbf(MEAS3_RANGES, struct.pack("<IH", 1000, 2300) + bytes(range(100)))
    with pytest.raises(InputError, match=r"^log: .*enable MeasEpoch"):
        decode(meas3 * 3)
    assert len(only(Epoch, decode(meas3 + meas_epoch(1) + meas3))) == 1


def test_scrambled_measurements_are_reported_once(caplog):
    decode(meas_epoch(1, flags=0x80) + meas_epoch(2, flags=0x81))
    assert caplog.text.count("scrambles") == 1
