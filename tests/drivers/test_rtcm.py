from itertools import pairwise

import numpy as np
import pytest
from pyrtcm import RTCMReader

from phasecal.drivers.decoder import StreamDecoder
from phasecal.errors import InputError
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, Station
from phasecal.gnss.signals import GLONASS, SATELLITE_COUNT, frequency_hz
from phasecal.gnss.time import DAY_NS, SECOND_NS, WEEK_NS, from_iso, to_iso
from tests.drivers.streams import (
    comparable,
    decode,
    frames,
    of_kind,
    only,
    rows,
    rtcm_of_fields,
    stream,
    with_field,
)

ALL_TYPES = "rtcm3/uscl_one_of_each.rtcm3"
MSM4 = "rtcm3/swift_trimble.rtcm3"
ROLLOVER = "rtcm3/swift_week_rollover_STR24.rtcm3"
MIXED = "rtcm3/swift_mixed_msm_legacy.rtcm3"
NO_WEEK = "rtcm3/testglo_legacy.rtcm3"
NEAR_NS = from_iso("2024-03-13")  # a Wednesday
LIGHT_MS_M = 299_792.458
L1_M = 299_792_458 / 1575.42e6


def msm4(second, lock=15, half_cycle=0, station=0, number=1074, more=0):
    """Return a message with one signal of one satellite."""
    header = (number, 12), (station, 12), (second * 1000, 30), (more, 1), (0, 18)
    masks = (1 << 63, 64), (1 << 30, 32), (1, 1)
    cell = (100, 15), (200, 22), (lock, 4), (half_cycle, 1), (45, 6)
    return rtcm_of_fields(*header, *masks, (70, 8), (0, 10), *cell)


def legacy(second, phase_minus_code_m):
    header = (1002, 12), (0, 12), (second * 1000, 30), (0, 1), (1, 5), (0, 4)
    phase = round(phase_minus_code_m / 0.0005), 20
    return rtcm_of_fields(*header, (5, 6), (0, 1), (0, 24), phase, (127, 7), (70, 8), (180, 8))


def position(x_m, station=0):
    fields = (1005, 12), (station, 12), (0, 10), (round(x_m * 1e4), 38), (0, 80)
    return rtcm_of_fields(*fields)


def seconds_apart(epochs):
    return {(later.time_ns - earlier.time_ns) / SECOND_NS for earlier, later in pairwise(epochs)}


@pytest.mark.parametrize(
    ("name", "number"),
    [
        (MSM4, 1074),
        ("mixed/gpsd_f9r_ubx_nmea_rtcm.bin", 1085),
        (ALL_TYPES, 1096),
        (ALL_TYPES, 1127),
    ],
)
def test_msm_agrees_with_pyrtcm(name, number):
    frame = of_kind(name, number)[0]
    (epoch,), theirs = only(Epoch, decode(frame, NEAR_NS)), vars(RTCMReader.parse(frame))
    code, phase, cn0 = (
        ("DF405", "DF406", "DF408") if number % 10 > 5 else ("DF400", "DF401", "DF403")
    )
    satellites = {theirs[f"PRN_{n:02d}"]: f"{n:02d}" for n in range(1, theirs["NSat"] + 1)}
    wavelength_m = 299_792_458 / frequency_hz(epoch.band, epoch.channel)
    assert len(epoch) == theirs["NCell"]
    for (satellite_name, signal), row in rows(epoch).items():
        cell = f"{row + 1:02d}"
        assert (f"0{satellite_name[1:]}", signal) == (
            theirs[f"CELLPRN_{cell}"],
            theirs[f"CELLSIG_{cell}"],
        )
        satellite = satellites[theirs[f"CELLPRN_{cell}"]]
        rough_ms = theirs[f"DF397_{satellite}"] + theirs[f"DF398_{satellite}"]
        ours_m = epoch.code_m[row], epoch.phase_cycles[row] * wavelength_m[row]
        theirs_m = [(rough_ms + theirs[f"{fine}_{cell}"]) * LIGHT_MS_M for fine in (code, phase)]
        assert ours_m == pytest.approx(theirs_m, abs=1e-6)
        assert epoch.cn0_dbhz[row] == theirs[f"{cn0}_{cell}"]
        if number % 2:
            rate_mps = theirs[f"DF399_{satellite}"] + theirs[f"DF404_{cell}"]
            assert -epoch.doppler_hz[row] * wavelength_m[row] == pytest.approx(rate_mps)


def test_station_messages_agree_with_pyrtcm_and_the_marker_lies_below_the_antenna():
    place, names = (RTCMReader.parse(of_kind(ALL_TYPES, number)[0]) for number in (1006, 1033))
    station = only(Station, decode(stream(ALL_TYPES)))[-1]

    def text(field):
        return "".join(value for key, value in vars(names).items() if key.startswith(field))

    ours = station.antenna, station.antenna_serial, station.receiver, station.firmware
    assert (*ours, station.serial) == tuple(
        map(text, ("DF030", "DF033", "DF228", "DF230", "DF232"))
    )
    assert place.DF028 > 0.01
    assert station.antenna_offset_enu_m == pytest.approx((0, 0, place.DF028))
    *antenna_angles, antenna_height_m = to_geodetic(
        np.array([place.DF025, place.DF026, place.DF027])
    )
    *marker_angles, marker_height_m = to_geodetic(np.array(station.marker_xyz_m))
    assert marker_angles == pytest.approx(antenna_angles, abs=1e-11)
    assert antenna_height_m - marker_height_m == pytest.approx(place.DF028, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "biases_m", "aligned"),
    [
        ("rtcm3/swift_leica.rtcm3", dict.fromkeys(("R1C", "R1P", "R2C", "R2P"), -71.94), False),
        ("rtcm3/swift_javad.rtcm3", {"R1C": -1.5, "R2P": -8.1}, False),
        ("mixed/m8p_base_startup_20181104.bin", {"R1C": 84.94}, True),
    ],
)
def test_declared_glonass_biases_follow_their_mask(name, biases_m, aligned):
    station = decode(of_kind(name, 1230)[0])[-1]
    assert (station.glonass_biases_m, station.glonass_biases_aligned) == (biases_m, aligned)


def test_an_invalid_glonass_bias_is_left_out():
    frame = rtcm_of_fields((1230, 12), (0, 16), (0b1010, 4), (-32768, 16), (50, 16))
    assert decode(frame)[-1].glonass_biases_m == {"R2C": 1.0}


def test_glonass_ephemeris_fields_that_rinex_lacks_agree_with_pyrtcm():
    for frame in of_kind("rtcm3/swift_eph.rtcm3", 1020)[:20]:
        (ours,), theirs = decode(frame, from_iso("2018-08-03")), RTCMReader.parse(frame)
        assert (ours.group_delay_s, ours.age_days) == (theirs.DF125 * 2.0**-30, theirs.DF126)


def test_repeated_station_and_ephemeris_messages_come_out_once():
    data = b"".join(of_kind(ALL_TYPES, 1005, 1006, 1007, 1008, 1033, 1230, 1019, 1020, 1042))
    assert decode(data * 3, NEAR_NS) == decode(data, NEAR_NS)


def test_msm4_glonass_keeps_its_code_and_waits_for_the_channel_with_its_phase():
    epochs = only(Epoch, decode(b"".join(frame.data for frame in frames(ROLLOVER)[:400])))
    first, last = (
        epoch.take(epoch.satellite // 100 == GLONASS) for epoch in (epochs[0], epochs[-1])
    )
    assert np.isfinite(first.code_m).all()
    assert np.isnan(first.phase_cycles).all()
    phase_m = last.phase_cycles * 299_792_458 / frequency_hz(last.band, last.channel)
    assert np.abs(phase_m - last.code_m).max() < 1200  # one channel off would be 7 km


def test_channels_can_come_from_a_navigation_file():
    decoder = StreamDecoder("base", NEAR_NS)
    decoder.learn_channels(np.full(SATELLITE_COUNT, 3, np.int8))
    (epoch,) = only(Epoch, decoder.feed(of_kind(MSM4, 1084)[0]) + decoder.flush())
    assert np.isfinite(epoch.phase_cycles).all()
    assert set(epoch.channel) == {3}


def test_an_epoch_comes_out_with_its_last_message():
    decoder, count = StreamDecoder("base", from_iso("2022-12-13")), 0
    for frame in frames("rtcm3/qzsl6tool_20221213.rtcm3"):  # with three 1127 in each epoch
        epochs = only(Epoch, decoder.feed(frame.data))
        assert len(epochs) == (frame.kind == 1137)
        count += len(epochs)
    assert count == 60


def test_an_epoch_whose_last_message_is_lost_comes_out_at_the_next():
    decoder = StreamDecoder("base", NEAR_NS)
    assert only(Epoch, decoder.feed(msm4(1, more=1))) == []
    assert len(only(Epoch, decoder.feed(msm4(2, more=1)))) == 1


@pytest.mark.parametrize(("whole_log", "sizes"), [(False, [1, 2, 2]), (True, [2, 2, 2])])
def test_a_stream_that_ends_each_epoch_twice_gives_it_once(whole_log, sizes):
    data = b"".join(msm4(second) + msm4(second, number=1094) for second in (1, 2, 3))
    assert list(map(len, only(Epoch, decode(data, NEAR_NS, whole_log=whole_log)))) == sizes


@pytest.mark.parametrize("name", ["rtcm3/ntrip_plain.bin", "mixed/gpsd_f9r_ubx_nmea_rtcm.bin"])
def test_a_whole_log_gives_the_records_of_the_live_stream_in_their_order(name):
    whole = decode(stream(name), whole_log=True)
    assert comparable(whole) == comparable(decode(stream(name), only(Epoch, whole)[0].time_ns))


def test_msm_replaces_the_legacy_rows_of_the_same_signals():
    both = only(Epoch, decode(stream(MIXED), NEAR_NS))
    alone = only(Epoch, decode(b"".join(of_kind(MIXED, 1077, 1087)), NEAR_NS))
    assert len(both) == len(alone) == 34
    merged_rows = rows(both[-1])
    assert len(merged_rows) == len(both[-1])
    same = both[-1].take([merged_rows[name] for name in rows(alone[-1])])
    for column in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"):
        np.testing.assert_equal(getattr(same, column), getattr(alone[-1], column))


@pytest.mark.parametrize(
    ("history", "flags"),
    [
        ([(1, 15), (2, 15)], 0),
        ([(1, 10), (2, 10)], 0),  # 16 to 32 s both times
        ([(1, 15), (2, 14)], LOST_LOCK),
        ([(1, 10), (61, 11)], LOST_LOCK),  # under 66 s, where 76 s would be unbroken
        ([(1, 10), (41, 11)], 0),
        ([(1, 0), (2, 0)], LOST_LOCK),
        ([(1, 15, 1), (2, 15, 1)], HALF_CYCLE_UNKNOWN),
        ([(1, 15, 1), (2, 15, 0)], LOST_LOCK),
    ],
)
def test_lock_indicators_become_flags(history, flags):
    assert decode(b"".join(msm4(*each) for each in history), NEAR_NS)[-1].flags.tolist() == [flags]


def test_a_legacy_phase_range_that_rolls_over_stays_continuous():
    data = legacy(1, 749.9 * L1_M) + legacy(2, (750.1 - 1500) * L1_M)
    first, second = only(Epoch, decode(data, NEAR_NS))
    assert second.phase_cycles - first.phase_cycles == pytest.approx(0.2, abs=0.003)


def test_each_station_of_a_joined_stream_starts_with_nothing_of_the_former():
    records = decode(stream("rtcm3/swift_switch_legacy_msm_legacy_msm.rtcm3"), whole_log=True)
    switches = [b for a, b in pairwise(only(Station, records)) if a.station_id != b.station_id]
    assert switches == [Station(station_id=number) for number in (1014, 59, 0)]
    for station in switches:
        index = records.index(station)
        before, after = only(Epoch, records[:index])[-1], only(Epoch, records[index:])[0]
        shared = [row for name, row in rows(after).items() if name in rows(before)]
        phases = after.take(shared)
        assert (phases.flags[np.isfinite(phases.phase_cycles)] & LOST_LOCK).all()
    assert len(only(Epoch, records)) == 422


def test_a_far_move_under_the_same_number_is_another_station_and_a_survey_in_is_not():
    start = of_kind("rtcm3/swift_javad.rtcm3", 1230)[0] + position(6_378_000) + msm4(1)
    *_, refined, continued = decode(start + position(6_378_002) + msm4(2), NEAR_NS)
    *_, moved, broken = decode(start + position(6_379_000) + msm4(2), NEAR_NS)
    assert refined.glonass_biases_m
    assert moved == Station(station_id=0, marker_xyz_m=(6_379_000, 0, 0))
    assert (continued.flags[0], broken.flags[0]) == (0, LOST_LOCK)


def test_another_stations_position_counts_only_once_its_observations_come():
    data = position(6_378_000) + msm4(1) + position(6_379_000, station=7) + msm4(2)
    assert only(Station, decode(data, NEAR_NS))[-1].marker_xyz_m[0] == 6_378_000
    switched = only(Station, decode(data + msm4(3, station=7), NEAR_NS))[-1]
    assert switched == Station(station_id=7, marker_xyz_m=(6_379_000, 0, 0))


def test_a_log_without_a_week_asks_for_the_date():
    with pytest.raises(InputError, match=r"^log: .*--date"):
        decode(stream(NO_WEEK))


def test_an_endless_stream_without_a_week_is_not_held_for_ever():
    with pytest.raises(InputError, match="--date"):
        StreamDecoder("base").feed(stream("rtcm3/swift_javad.rtcm3") * 60)


def test_a_date_set_later_releases_what_was_held():
    decoder = StreamDecoder("base")
    assert only(Epoch, decoder.feed(msm4(1))) == []
    decoder.near_ns = NEAR_NS
    assert len(only(Epoch, decoder.feed(b""))) == 1


@pytest.mark.parametrize(
    ("name", "kinds", "day"),
    [
        (MSM4, (1013, 1074), "2017-12-29"),
        ("rtcm3/qzsl6tool_20221213.rtcm3", (1042, 1077), "2022-12-13"),
        ("rtcm3/qzsl6tool_20221213.rtcm3", (1046, 1077), "2022-12-13"),
        ("mixed/pygnssutils_ubx_nmea_rtcm.bin", (0x107, 1077), "2022-02-08"),
        (
            "mixed/pygnssutils_ubx_nmea_rtcm.bin",
            (18 << 10 | 13 << 5 | 3, 1077),
            "2022-02-08",
        ),  # RMC
    ],
)
def test_a_stream_that_states_its_date_needs_none(name, kinds, day):
    epochs = only(Epoch, decode(b"".join(of_kind(name, *kinds))))
    assert len(epochs) == len(of_kind(name, kinds[1]))
    assert {to_iso(epoch.time_ns)[:10] for epoch in epochs} == {day}


def test_the_gps_week_of_an_ephemeris_corrects_a_date_that_is_a_year_off(caplog):
    right = decode(stream(NO_WEEK), from_iso("2009-12-18"), whole_log=True)
    assert not caplog.text
    wrong = decode(stream(NO_WEEK), from_iso("2010-12-18"), whole_log=True)
    assert comparable(wrong) == comparable(right)
    assert "2009-12-18" in caplog.text


def test_an_ephemeris_is_dated_anew_once_a_wrong_clock_is_put_right():
    frame, decoder = of_kind(ALL_TYPES, 1020)[0], StreamDecoder("base", from_iso("2027-01-01"))
    decoder.feed(frame)
    decoder.near_ns = NEAR_NS
    assert [to_iso(each.toe_ns)[:10] for each in decoder.feed(frame)] == ["2024-03-13"]


def test_ephemerides_date_a_stream_in_the_last_minutes_of_a_week():
    data = b"".join(of_kind(ROLLOVER, 1042, 1046, 1124)[:100])
    epochs = only(Epoch, decode(data, from_iso("2019-07-14"), whole_log=True))
    assert to_iso(epochs[0].time_ns)[:16] == "2018-07-14T23:50"  # its 1013: MJD 58313, 85,800 s


def test_a_stale_ephemeris_does_not_date_the_stream():
    (ephemeris,) = decode(frame := of_kind(ALL_TYPES, 1046)[0])
    later_ns = ephemeris.toe_ns + 10 * DAY_NS
    assert decode(frame + msm4(later_ns % WEEK_NS // SECOND_NS), later_ns)[-1].time_ns == later_ns


def test_epochs_run_on_through_the_end_of_a_gps_week():
    records = decode(stream(ROLLOVER))
    epochs = only(Epoch, records)
    assert seconds_apart(epochs) == {1}
    assert epochs[-1].time_ns // WEEK_NS == epochs[0].time_ns // WEEK_NS + 1
    assert all(abs(each.toe_ns - epochs[0].time_ns) < DAY_NS for each in only(Ephemeris, records))


def test_epochs_run_on_through_the_end_of_a_glonass_day():
    # 21:00 UTC on Wednesday is midnight in Moscow, and GPS time is 18 s ahead.
    midnight_s = 3 * 86_400 + 21 * 3600 + 18
    data = b""
    for second in range(-2, 3):
        weekday, of_day_s = divmod(4 * 86_400 + second, 86_400)
        glonass = with_field(msm4(0, number=1084, more=1), 24, 30, weekday << 27 | of_day_s * 1000)
        data += glonass + msm4(midnight_s + second)
    epochs = only(Epoch, decode(data, NEAR_NS))
    assert [len(epoch) for epoch in epochs] == [2] * 5
    assert to_iso(epochs[2].time_ns) == "2024-03-13T21:00:18.000"


def test_a_log_that_opens_with_a_glonass_time_of_day_takes_its_day_from_gps():
    data = b"".join(of_kind(NO_WEEK, 1004, 1012)[1:20])
    epochs = only(Epoch, decode(data, from_iso("2009-12-17")))
    assert len(epochs) == 10
    assert seconds_apart(epochs) == {1}


@pytest.mark.parametrize("beidou_first", [False, True])
def test_beidou_stamped_in_gps_time_joins_its_epoch(beidou_first):
    name = "rtcm3/gmsd7_20121014.rtcm3"
    data = b""
    for gps, beidou in zip(of_kind(name, 1077)[:30], of_kind(name, 1127), strict=False):
        first, last = (beidou, gps) if beidou_first else (gps, beidou)
        data += with_field(first, 54, 1, 1) + with_field(last, 54, 1, 0)
    epochs = only(Epoch, decode(data, from_iso("2012-10-13")))
    assert len(epochs) == 30
    assert seconds_apart(epochs) == {1}
    assert all(set(epoch.satellite // 100) == {0, 3} for epoch in epochs)


def test_messages_without_whole_ranges_are_explained(caplog):
    assert only(Epoch, decode(b"".join(of_kind(ALL_TYPES, 1003, 1011)), NEAR_NS)) == []
    assert "MSM4" in caplog.text
