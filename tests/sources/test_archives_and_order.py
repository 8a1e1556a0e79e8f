import gzip
import random
from dataclasses import replace

import pytest

from phasecal.errors import InputError
from phasecal.formats.rinex import read_observations, write_observations
from phasecal.gnss.ephemeris import KeplerEphemeris
from phasecal.gnss.records import Epoch, Station
from phasecal.sources.opening import load_navigation
from phasecal.sources.time_order import in_time_order
from tests.drivers.streams import only, stream
from tests.files.test_archives import tarred, zipped
from tests.sources.test_stored import UBX, records_of, times_of
from tests.support import case

NOTES = {
    "readme.txt": b"Thank you for your order.\n",
    "log.xlsx": zipped({"mimetype": b"", "a": b""}),
}


@pytest.fixture(scope="module")
def minute():
    station, *epochs = read_observations(case("fujisawa").rover)
    return station, epochs


@pytest.fixture
def rinex(tmp_path, minute):
    def written(*spans, **changes):
        epochs = [epoch for span in spans for epoch in minute[1][span]]
        write_observations(tmp_path / "part", [replace(minute[0], **changes), *epochs])
        return (tmp_path / "part").read_bytes()

    return written


@pytest.mark.parametrize("pack", [zipped, lambda files: tarred(files, "w:gz")])
def test_archive_serves_as_observations_and_as_navigation(pack, tmp_path, rinex, minute, caplog):
    orbits = case("fujisawa").nav[0]
    files = {
        "b": gzip.compress(rinex(slice(30))),
        "a": rinex(slice(30, 60)),
        "n": orbits.read_bytes(),
    }
    (path := tmp_path / "order").write_bytes(pack(NOTES | files))
    records = records_of(path)
    assert [each.time_ns for each in only(Epoch, records)] == [each.time_ns for each in minute[1]]
    assert only(KeplerEphemeris, records)
    assert load_navigation([path]).ephemerides() == load_navigation([orbits]).ephemerides()
    assert not caplog.text


def test_archive_of_a_log_in_pieces_is_one_receiver(tmp_path):
    data = stream(UBX)
    (path := tmp_path / "logs").write_bytes(
        zipped(NOTES | {"2": data[50_001:], "1": data[:50_001]})
    )
    assert len(times_of(path)) == 75


def test_archive_of_two_receivers_or_of_none_is_refused(tmp_path, rinex):
    whole = slice(60)
    for cause, files in [
        ("different receivers", {"a": rinex(whole), "b": rinex(whole, serial="another")}),
        ("different receivers", {"a": rinex(slice(9)), "b": rinex(slice(9, 60), marker="B")}),
        ("different receivers", {"rover.ubx": stream(UBX), "base.ubx": stream(UBX)}),
        (r"none of its files \(a.txt, b.txt\)", {"a.txt": b"one", "b.txt": b"other"}),
    ]:
        (tmp_path / "order").write_bytes(zipped(files))
        with pytest.raises(InputError, match=cause):
            records_of(tmp_path / "order")


@pytest.mark.parametrize(
    "spans",
    [
        (slice(30, 60), slice(30)),
        (slice(20), slice(40, 60), slice(15, 45)),
        (slice(None, None, -1),),
    ],
)
def test_pieces_in_the_wrong_order_are_sorted(spans, tmp_path, rinex, minute, caplog):
    (path := tmp_path / "joined").write_bytes(b"".join(map(rinex, spans)))
    assert times_of(path) == [epoch.time_ns for epoch in minute[1]]
    assert caplog.text.count("not in the order of time") == 1
    assert sorted(times_of(path, as_recorded=True)) == times_of(path)


def test_each_sorted_piece_keeps_its_own_header(tmp_path, rinex):
    raised = rinex(slice(30, 60), antenna_offset_enu_m=(0.0, 0.0, 2.0))
    (path := tmp_path / "joined").write_bytes(raised + rinex(slice(30)))
    records = records_of(path)
    places = [
        (at, each.antenna_offset_enu_m[2])
        for at, each in enumerate(records)
        if isinstance(each, Station)
    ]
    assert places == [(0, 0.0), (31, 2.0)]


def test_log_in_the_wrong_order_is_sorted(tmp_path):
    data = stream(UBX)
    (tmp_path / "whole").write_bytes(data)
    cut = data.index(b"\xb5\x62\x02\x15", len(data) // 2)
    (tmp_path / "swapped").write_bytes(data[cut:] + data[:cut])
    assert times_of(tmp_path / "swapped") == times_of(tmp_path / "whole")


def test_sorted_log_never_forgets_what_its_station_has_declared(minute):
    named, placed = Station(station_id=1), Station(station_id=1, marker_xyz_m=(4e6, 0.0, 5e6))
    first, second, third = minute[1][:3]
    records = [second, named, third, placed, first]
    assert only(Station, in_time_order("log", records, is_log=True)) == [placed]


@pytest.mark.parametrize("nmea", [b"", b"$GPGLL,4916.45,N,12311.12,W,225444,A*31\r\n"])
@pytest.mark.parametrize(
    ("sync", "make"), [(b"\xaa\x44\x12\x1c", "NovAtel"), (b"\xaa\x44\xb5", "Unicore")]
)
def test_log_of_another_make_is_named_with_the_way_out(sync, make, nmea, tmp_path):
    noise = random.Random(1)
    (tmp_path / "log").write_bytes(b"".join(sync + noise.randbytes(900) + nmea for _ in range(9)))
    with pytest.raises(InputError, match=f"{make}.*RINEX.*RTCM 3"):
        records_of(tmp_path / "log")
