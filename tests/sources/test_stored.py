import gzip
import os
import random
from dataclasses import replace

import pytest

from phasecal.errors import InputError
from phasecal.formats.rinex import read_observations, write_observations
from phasecal.gnss.ephemeris import KeplerEphemeris
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import band_name
from phasecal.gnss.time import DAY_NS, from_iso
from phasecal.sources.opening import SourceOptions, load_navigation, open_source, open_sources
from phasecal.sources.read_ahead import read_ahead
from tests.drivers.streams import comparable, only, stream
from tests.support import case, recording

UBX = "ubx/pygnssutils_obsnav.ubx"


def records_of(spec, **options):
    with open_source(str(spec), SourceOptions(**options)) as source:
        return list(source)


def times_of(spec, **options):
    return [epoch.time_ns for epoch in only(Epoch, records_of(spec, **options))]


@pytest.fixture(scope="module")
def minute():
    station, *epochs = read_observations(case("fujisawa").rover)
    return station, epochs


def test_format_is_found_from_content_whatever_the_name(tmp_path):
    (tmp_path / "log [1].obs").write_bytes(gzip.compress(b"a text header\r\n" + stream(UBX)))
    (tmp_path / "log 1.obs").write_bytes(b"what the name matches as a pattern")
    (tmp_path / "rinex.ubx").write_bytes(case("fujisawa").rover.read_bytes())
    assert len(times_of(tmp_path / "log [1].obs")) == 75
    assert len(times_of(tmp_path / "rinex.ubx")) == 60


def test_glob_is_read_in_time_order_without_overlaps(tmp_path, minute):
    station, epochs = minute
    for name, part in {"c": epochs[:25], "a": epochs[20:45], "b": epochs[44:]}.items():
        write_observations(tmp_path / f"{name}.obs", [station, *part])
    (tmp_path / "just opened.obs").touch()
    assert times_of(tmp_path / "*.obs") == [epoch.time_ns for epoch in epochs]


def test_one_wrong_tag_does_not_hide_the_epochs_after_it(tmp_path, minute):
    station, epochs = minute
    wrong = replace(epochs[5], time_ns=epochs[5].time_ns + DAY_NS)
    write_observations(tmp_path / "a.obs", [station, *epochs[:5], wrong, *epochs[6:12]])
    assert times_of(tmp_path / "a.obs")[-6:] == [epoch.time_ns for epoch in epochs[6:12]]


def test_log_cut_in_mid_message_reads_as_the_whole(tmp_path):
    data = stream(UBX)
    for name, part in {"2": data[:50_001], "1": data[50_001:]}.items():
        (tmp_path / f"{name}.ubx").write_bytes(part)
    whole = only(Epoch, records_of(recording(f"streams/{UBX}")))
    assert comparable(only(Epoch, records_of(tmp_path / "*.ubx"))) == comparable(whole)


def test_span_count_and_signals_are_applied():
    path, start_ns = case("fujisawa").rover, from_iso("2021-03-19T12:00:10")
    span = {"start_ns": start_ns, "end_ns": from_iso("2021-03-19T12:00:19")}
    assert len(times_of(path, **span)) == 10
    epochs = only(Epoch, records_of(path, epochs=3, signals="G1,E5", **span))
    assert (len(epochs), epochs[0].time_ns) == (3, start_ns)
    assert {band_name(band) for band in epochs[0].band} == {"G1", "E5"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (gzip.compress(b""), "empty"),
        (b"time,x,y\n" * 100, "neither RINEX nor"),
        (random.Random(1).randbytes(3_000_000), "neither RINEX nor"),
    ],
    ids=["empty", "compressed empty", "text", "random"],
)
def test_unusable_file_is_named_with_the_cause(tmp_path, content, cause):
    (tmp_path / "input").write_bytes(content)
    with pytest.raises(InputError, match=f"input: .*{cause}"):
        records_of(tmp_path / "input")


def test_missing_file_empty_glob_folder_and_pipe_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    causes = {"gone": "no such file", "*.obs": "no file has", "": "folder", "pipe": "serial://"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            records_of(tmp_path / name)


def test_weekless_log_needs_a_date_or_a_partner_that_has_one():
    dated = case("fujisawa").rover
    weekless = recording("streams/rtcm3/swift_javad.rtcm3")
    with pytest.raises(InputError, match="--date"):
        records_of(weekless)
    sources = open_sources({"rover": weekless, "base": dated}, SourceOptions())
    rover_ns, base_ns = (sources[role].first_time_ns() for role in ("rover", "base"))
    assert abs(rover_ns - base_ns) < 4 * DAY_NS


def test_given_date_stands_against_the_stream_with_a_warning(caplog):
    log = recording("streams/rtcm3/swift_week_rollover_STR24.rtcm3")  # its 1013 says 2018-07-14
    for date_ns, expected in ((None, "2018-07-14"), (from_iso("2019-04-06"), "2019-04-06")):
        assert "going by --date" not in caplog.text
        (epoch,) = only(Epoch, records_of(log, date_ns=date_ns, epochs=1))
        assert 0 <= epoch.time_ns - from_iso(expected) < DAY_NS
    assert "the stream says 2018-07-14; going by --date" in caplog.text


def test_navigation_comes_from_globs_and_binary_logs():
    folder = recording("baselines/galway")
    for spec in (folder / "glw*.18[ng].gz", recording(f"streams/{UBX}")):
        assert {0, 1} <= {each.satellite // 100 for each in load_navigation([spec]).ephemerides()}
    with pytest.raises(InputError, match="no ephemerides"):
        load_navigation([case("galway").base])


def test_reading_ahead_puts_a_logs_ephemerides_and_station_first():
    records = records_of(recording("streams/rtcm3/ntrip_plain.bin"))
    early = list(read_ahead(records))
    first_epoch = early.index(only(Epoch, records)[0])
    assert only(KeplerEphemeris, early[:first_epoch]) == only(KeplerEphemeris, records)
    assert only(Station, early) == only(Station, early[:first_epoch]) == only(Station, records)[-1:]
    assert only(Epoch, early) == only(Epoch, records)


def test_reading_ahead_keeps_another_station_in_its_place(minute):
    one, other = Station(station_id=1), Station(station_id=2)
    records = [one, *minute[1][:2], other, *minute[1][2:4]]
    assert list(read_ahead(records)) == records
