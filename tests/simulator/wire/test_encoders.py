"""The wire formats against real frames and other people's parsers, and at their edges."""

import io
import struct
from dataclasses import replace

import numpy as np
import pytest
from pyrtcm import RTCMReader
from pysbf2 import SBFReader
from pyubx2 import UBXReader

from phasecal.gnss.ephemeris import KeplerEphemeris
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import LOST_LOCK, Epoch, Station
from phasecal.gnss.signals import LIGHT_SPEED_MPS, satellite_id, signal_id
from phasecal.gnss.time import SECOND_NS, from_iso
from phasecal.simulator.stream_options import SUFFIXES, StreamOptions
from phasecal.simulator.wire import encode_stream
from phasecal.simulator.wire.subframes import beidou_words, lnav_words
from tests.drivers.streams import decode, frames, only, rows
from tests.ephemerides import ephemeris_state
from tests.simulated_pairs import simulated

START_NS = from_iso("2024-05-08T10:00:00")
MARKER_M = (4075580.3111, 931854.0543, 4801568.2808)
STATION = Station(
    station_id=77,
    receiver="MAKE MODEL",
    serial="12345",
    firmware="5.5",
    antenna="LEIAR25.R3      LEIT",
    antenna_serial="A1",
    marker_xyz_m=MARKER_M,
    antenna_offset_enu_m=(0.0, 0.0, 1.25),
    glonass_biases_m={"R1C": -71.94, "R2P": 19.06},
    glonass_biases_aligned=True,
)


def encoded(records, format, **options):
    return b"".join(data for _, data in encode_stream(records, format, StreamOptions(**options)))


def parsed(reader, data):
    """Return the messages by name. The readers raise for a wrong checksum."""
    messages = {}
    for _, message in reader(io.BytesIO(data), quitonerror=2):
        messages.setdefault(message.identity, []).append(message)
    return messages


def one_signal(second=0, signal="G1C", code_m=2.2e7, phase_cycles=None, satellite="G01"):
    phase_cycles = code_m * 1575.42e6 / LIGHT_SPEED_MPS if phase_cycles is None else phase_cycles
    time_ns = START_NS + round(second * SECOND_NS)
    columns = [satellite_id(satellite)], signal_id(signal), code_m, phase_cycles
    return Epoch.from_columns(time_ns, *columns)


def real_words(gnss_id):
    sfrbx = (frame.data for frame in frames("ubx/qzsl6tool_20230919.ubx") if frame.kind == 0x213)
    chosen = (data for data in sfrbx if data[6] == gnss_id and data[8] == 0)
    return [[word & 0x3FFFFFFF for word in struct.unpack_from("<10I", data, 14)] for data in chosen]


def test_gps_parity_is_that_of_real_subframes():
    subframes = real_words(0)
    assert len(subframes) > 40
    for words in subframes:
        data = [word >> 6 for word in words]
        data[1], data[9] = data[1] & ~3, data[9] & ~3
        assert lnav_words(data) == words


def test_beidou_parity_is_that_of_real_subframes():
    subframes = real_words(3)
    assert len(subframes) > 40
    for words in subframes:
        rest = sum((word >> 8) << 22 * place for place, word in enumerate(reversed(words[1:])))
        assert beidou_words(words[0] >> 4, rest) == words


def test_pyubx2_reads_identity_lock_times_and_half_cycle_bits():
    spell = {"at_s": 1, "duration_s": 1}
    rover = {"half_cycles": [spell], "slips": [{"at_s": 3, "flagged": True}]}
    records = simulated("rover", epochs=5, satellites=["G03"], signals="G1", rover=rover)
    messages = parsed(UBXReader, encoded(records, "ubx", generation=8))
    states = [(m.locktime_01, m.halfCyc_01, m.subHalfCyc_01) for m in messages["RXM-RAWX"]]
    assert states == [(64_500, 1, 0), (64_500, 0, 0), (64_500, 1, 1), (0, 1, 1), (1000, 1, 1)]
    assert messages["MON-VER"][0].extension_02.rstrip(b"\0") == b"PROTVER=20.30"
    assert (messages["NAV-TIMEGPS"][0].week, messages["NAV-TIMEGPS"][0].leapS) == (2313, 18)


def test_pyrtcm_reads_the_station_messages():
    messages = {
        k: v[0] for k, v in parsed(RTCMReader, encoded([STATION, one_signal()], "rtcm3")).items()
    }
    position = messages["1006"]
    antenna_m = MARKER_M + 1.25 * enu_axes(np.array(MARKER_M))[2]
    assert pytest.approx(antenna_m, abs=1e-4) == (position.DF025, position.DF026, position.DF027)
    assert (position.DF003, position.DF028, messages["1077"].DF003) == (77, 1.25, 77)
    biases = messages["1230"]
    assert (biases.DF421, biases.DF422_2, biases.DF422_3) == (1, 0, 0)
    assert pytest.approx((-71.94, 19.06)) == (biases.DF423, biases.DF426)
    for name, text in (("1008", STATION.antenna), ("1033", "MAKE MODEL\x035.5\x0512345")):
        assert text.encode() in messages[name].payload
    on_the_marker = replace(STATION, antenna_offset_enu_m=(0, 0, 0))
    assert "1005" in parsed(RTCMReader, encoded([on_the_marker, one_signal()], "rtcm3"))


def test_pyrtcm_reads_an_epoch_that_needs_several_messages_for_one_system():
    records = simulated("rover", epochs=1, signals="G,R,E,C,J")
    messages = parsed(RTCMReader, encoded(records, "rtcm3"))
    assert {"1019", "1020", "1042", "1044", "1046"} <= messages.keys()
    beidou = messages["1127"]
    assert len(beidou) > 1
    assert all(message.NSat * message.NSig <= 64 for message in beidou)
    (epoch,) = only(Epoch, records)
    in_msm = (epoch.satellite // 100 == 3) & (epoch.band != 38)
    assert sum(message.NCell for message in beidou) == in_msm.sum()
    more_follow = [m.DF393 for name, each in messages.items() if name[3:] == "7" for m in each]
    assert more_follow == [1] * (len(more_follow) - 1) + [0]


def test_pysbf2_reads_the_navigation_blocks_that_convbin_skips():
    records = simulated("rover", epochs=1)
    sent = {record.satellite: record for record in only(KeplerEphemeris, records)}
    messages = parsed(SBFReader, encoded(records, "sbf"))
    for name, offset, week, toe_lag_s in (("BDSNav", 160, 957, 14), ("QZSNav", 220, 265, 0)):
        assert messages[name]
        for block in messages[name]:
            ephemeris = sent[block.PRN + (offset - 42 * (block.PRN > 222))]
            assert (block.SQRT_A, block.e) == (ephemeris.sqrt_a, ephemeris.eccentricity)
            angles = np.pi * np.array([block.M_0, block.OMEGA_0, block.i_0, block.omega])
            expected = ephemeris.m0, ephemeris.omega0, ephemeris.i0, ephemeris.omega
            assert angles == pytest.approx(expected, abs=1e-12)
            assert block.a_f0 == pytest.approx(ephemeris.af0, rel=1e-7)
            assert block.WNt_oe == week
            assert block.t_oe + toe_lag_s == ephemeris.toe_ns // SECOND_NS % 604_800


@pytest.mark.parametrize("format", SUFFIXES)
def test_our_decoders_read_every_system_back(format):
    """Beyond RT17 and GPS ephemerides, this is all the evidence there is for Trimble."""
    far_code = {"code_isb_m": {"G5": 200}}
    records = simulated("rover", epochs=2, signals="G,R,E,C,J", rover=far_code)
    decoded = decode(encoded(records, format))
    for sent, found in zip(only(Epoch, records), only(Epoch, decoded), strict=True):
        shared = rows(sent).keys() & rows(found).keys()
        assert {satellite[0] for satellite, _ in shared} == set("GRECJ")
        assert len(shared) > 0.7 * len(sent)
        sent, found = (each.take([rows(each)[key] for key in shared]) for each in (sent, found))
        assert found.code_m == pytest.approx(sent.code_m, abs=0.008)
        assert found.phase_cycles == pytest.approx(sent.phase_cycles, abs=0.001)
    orbits = {record.satellite: record for record in decoded if hasattr(record, "toe_ns")}
    assert orbits.keys() == set(only(Epoch, records)[0].satellite.tolist())
    for sent in (record for record in records if hasattr(record, "toe_ns")):
        if sent.satellite in orbits and orbits[sent.satellite].toe_ns == sent.toe_ns:
            found_m, _ = ephemeris_state(orbits[sent.satellite], START_NS)
            assert found_m == pytest.approx(ephemeris_state(sent, START_NS)[0], abs=0.001)


@pytest.mark.parametrize("format", SUFFIXES)
def test_every_format_declares_a_base(format):
    station = only(Station, decode(encoded([STATION, one_signal()], format), START_NS))[-1]
    assert station.marker_xyz_m == pytest.approx(MARKER_M, abs=2e-4)
    assert (station.antenna, station.antenna_offset_enu_m) == (STATION.antenna, (0, 0, 1.25))
    assert station.glonass_biases_m == pytest.approx(STATION.glonass_biases_m)


@pytest.mark.parametrize("format", ["sbf", "rtcm3"])
def test_phase_far_from_its_code_moves_by_whole_cycles_once(format):
    epochs = [one_signal(second, phase_cycles=12.25 + second) for second in range(3)]
    found = only(Epoch, decode(encoded(epochs, format), START_NS))
    moved = [
        after.phase_cycles[0] - before.phase_cycles[0]
        for before, after in zip(epochs, found, strict=True)
    ]
    assert moved == pytest.approx([round(moved[0])] * 3, abs=0.001)
    assert not found[2].flags[0] & LOST_LOCK


@pytest.mark.parametrize("format", ["sbf", "rtcm3", "trimble"])
def test_tag_between_milliseconds_moves_with_its_code_and_phase(format):
    sent = one_signal(0.0003)
    (found,) = only(Epoch, decode(encoded([sent], format), START_NS))
    assert found.time_ns == START_NS
    assert found.code_m == pytest.approx(sent.code_m - 0.0003 * LIGHT_SPEED_MPS, abs=0.004)
    assert found.phase_cycles == pytest.approx(sent.phase_cycles - 0.0003 * 1575.42e6, abs=0.001)


@pytest.mark.parametrize("format", SUFFIXES)
def test_absent_values_and_empty_epochs_are_sent_as_absent(format):
    epochs = [one_signal(0, phase_cycles=np.nan), one_signal(1, code_m=np.nan), one_signal(2)]
    found = only(Epoch, decode(encoded(epochs, format), START_NS))
    assert [np.isnan(epoch.phase_cycles[0]) for epoch in found] == [True, False]


def test_code_that_a_make_does_not_track_goes_under_its_own_for_that_band():
    (found,) = only(Epoch, decode(encoded([one_signal(signal="G2W")], "ubx")))
    assert list(rows(found)) == [("G01", "2L")]


def test_ephemeris_off_the_broadcast_grid_is_left_out_with_a_warning(caplog):
    records = simulated("rover", epochs=1, satellites=["G03", "G23"])
    moved = [
        replace(r, toe_ns=r.toe_ns + SECOND_NS)
        if isinstance(r, KeplerEphemeris) and r.satellite == 3
        else r
        for r in records
    ]
    assert [each.satellite for each in only(KeplerEphemeris, decode(encoded(moved, "ubx")))] == [23]
    assert "G03: no ephemeris is sent in ubx" in caplog.text


def test_ephemeris_is_sent_when_it_goes_on_air_and_not_before():
    records = simulated(
        "rover", start="2024-05-08T09:59:58", epochs=60, satellites=["R06"], signals="R1"
    )
    arrivals = [
        len(parsed(RTCMReader, data).get("1020", ())) for _, data in encode_stream(records, "rtcm3")
    ]
    # A new one at 10:00 UTC, which is 18 s later in GPS time, and a repeat after 30 s.
    assert np.flatnonzero(arrivals).tolist() == [0, 20, 50]
