import gzip
import resource
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phasecal.errors import InputError
from phasecal.formats.rinex import (
    read_navigation,
    read_observations,
    write_navigation,
    write_observations,
)
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import signal_id
from phasecal.gnss.time import from_iso
from tests.formats.rinex.helpers import contents, epochs_of, measurements, measurements_by_rtklib
from tests.support import case, program, recording

START_NS = from_iso("2024-12-31T23:59:59")
PLACE = (4075580.0, 931854.0, 4801568.0)


def epoch(offset_ns=0, signal="G1C", satellite=1, code_m=2e7, phase_cycles=1e8, **columns):
    time_ns = START_NS + offset_ns
    return Epoch.from_columns(
        time_ns, [satellite], signal_id(signal), code_m, phase_cycles, **columns
    )


@pytest.mark.parametrize(
    "name", ["ACOR00ESP_R_20213550000_01D_30S_MO.rnx", "aiub0000.00o", "AJAC3550.21O"]
)
def test_written_observations_are_read_back_by_us_and_by_rtklib(name, tmp_path):
    original, path = recording(f"rinex/{name}"), tmp_path / "out.obs"
    write_observations(path, read_observations(original))
    assert contents(path) == contents(original)
    assert measurements_by_rtklib(path, tmp_path) == measurements(original)


@pytest.mark.parametrize("systems", ["G", "R", "E", "C", "G,J"])
def test_rtklib_positions_alike_from_written_and_original_navigation(systems, tmp_path):
    def positions(navigation):
        command = [program("rnx2rtkp"), "-p", "0", "-e", "-sys", systems, rover, navigation]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return np.loadtxt(text.splitlines(), comments="%", usecols=(2, 3, 4, 6))

    nagoya, rover = case("nagoya"), tmp_path / "rover.obs"
    records = read_observations(nagoya.rover)
    write_observations(rover, [next(records) for _ in range(4)])
    original = tmp_path / "original.nav"
    original.write_bytes(gzip.decompress(nagoya.nav[0].read_bytes()))
    write_navigation(written := tmp_path / "written.nav", read_navigation(original))
    assert positions(written).shape == (3, 4)
    assert positions(written) == pytest.approx(positions(original), abs=1e-3)


def test_each_ephemeris_is_written_once_and_unchanged(tmp_path):
    records = list(read_navigation(recording("rinex/BRDC00WRD_S_20230730000_01D_MN.rnx")))
    assert write_navigation(path := tmp_path / "out.nav", records * 2) == len(records)
    # RINEX 3.04 has no place for the GLONASS group delay.
    expected = [
        replace(each, group_delay_s=0.0) if each.satellite // 100 == 1 else each for each in records
    ]
    assert list(read_navigation(path)) == expected


def test_messages_that_version_3_cannot_hold_are_left_out_with_a_warning(tmp_path, caplog):
    records = read_navigation(recording("rinex/BRD400DLR_S_20261800000_01H_MN_trim.rnx"))
    assert write_navigation(tmp_path / "out.nav", records) == 3
    assert "left out 5 CNAV" in caplog.text


@settings(max_examples=60)
@given(st.integers(-999_999_999_999, 9_999_999_999_999))
def test_numbers_are_printed_as_printf_prints_them(tmp_path_factory, thousandths):
    path = tmp_path_factory.getbasetemp() / "number.obs"
    write_observations(path, [epoch(code_m=thousandths / 1000)])
    assert path.read_text().splitlines()[-1][3:17] == f"{thousandths / 1000:14.3f}"


def test_values_too_wide_for_their_field_do_not_break_the_line(tmp_path):
    write_observations(path := tmp_path / "out.obs", [epoch(code_m=np.inf, phase_cycles=-1.5e9)])
    (read,) = epochs_of(path)
    assert np.isnan(read.code_m[0])
    assert read.phase_cycles[0] == -0.5e9


def test_tag_just_short_of_a_minute_never_prints_sixty_seconds(tmp_path):
    write_observations(path := tmp_path / "out.obs", [epoch(999_999_990)])
    assert "> 2025 01 01 00 00 00.0000000  0  1" in path.read_text()


def test_header_holds_what_a_stream_declares_only_later(tmp_path):
    placed = Station(marker_xyz_m=PLACE, antenna_offset_enu_m=(0.0, 0.0, 1.5))
    named = replace(placed, receiver="ALLOY", glonass_biases_m={"R1C": 19.06, "R2P": -655.34})
    glonass = epoch(10**9, "R2P", 124, channel=-7)
    write_observations(path := tmp_path / "out.obs", [Station(), epoch(), placed, glonass, named])
    station, _, last = read_observations(path)
    assert station == named
    assert (last.signal[0], last.channel[0]) == (signal_id("R2P"), -7)


def test_change_of_station_becomes_an_event(tmp_path):
    first = Station(marker="A", marker_xyz_m=PLACE)
    raised = replace(first, antenna_offset_enu_m=(0.0, 0.0, 2.0))
    write_observations(path := tmp_path / "out.obs", [first, epoch(), raised, epoch(10**9)])
    assert contents(path)[::2] == [first, raised]
    assert measurements_by_rtklib(path, tmp_path) == measurements(path)


def test_users_text_stays_in_its_field(tmp_path):
    station = Station(marker="Köln\n" + " " * 55 + "END OF HEADER", receiver="受信機" + "x" * 40)
    write_observations(path := tmp_path / "out.obs", [station, epoch()], comments=["a\r\nb"])
    lines = path.read_bytes().decode("ascii").splitlines()
    assert {len(line) for line in lines[:-2]} == {80}
    assert contents(path)[0] == Station(marker="Koln?", receiver="???" + "x" * 17)


def test_disk_that_fills_under_the_scratch_file_is_reported(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    write_observations(path := tmp_path / "out.obs", [epoch()])
    earlier = path.read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"out\.obs: cannot write it: File too large"):
            write_observations(path, (epoch(second * 10**9) for second in range(1000)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [earlier]


def test_source_that_fails_or_is_empty_leaves_the_earlier_output(tmp_path):
    def failing():
        yield epoch()
        raise InputError("damaged")

    (path := tmp_path / "out.obs").write_text("earlier")
    with pytest.raises(InputError):
        write_observations(path, failing())
    assert write_observations(path, [Station()]) == 0
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]
