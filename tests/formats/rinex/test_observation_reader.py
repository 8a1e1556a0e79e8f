import gzip
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phasecal.errors import InputError
from phasecal.files import compression
from phasecal.files.reading import open_input
from phasecal.formats.rinex import read_observations
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Station
from phasecal.gnss.time import from_iso, to_iso
from tests.formats.rinex.helpers import (
    contents,
    epochs_of,
    fields,
    header,
    labelled,
    measurements,
    measurements_by_rtklib,
    rows_of,
)
from tests.support import recording

GPS_TYPES = ("G    2 C1C L1C", "SYS / # / OBS TYPES")
VERSION_2, VERSION_3 = "rinex/AJAC3550.21O", "rinex/VLNS0010.22O"


def gps_epoch(second, flag=0):
    return f"> 2024 02 29 23 59 {second:10.7f}  {flag}  1\nG01" + fields(2e7 + second, 1e8)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        path = tmp_path / "saved"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return path

    return save


@pytest.mark.parametrize(
    "name",
    [
        "07590920.05o",
        "14601736.18o",
        "AJAC3550.21O",
        "DUTH0630.22O",
        "KOSG0010.95O",
        "ab430140.18o.zip",
        "aber0440.16d.Z",
        "ac660270.18o.Z",
        "aopr0010.17o",
        "pixel6.23o",
        "rinex_obs_mixed_types.20o",
        "ACOR00ESP_R_20213550000_01D_30S_MO.rnx",
        "KMS300DNK_R_20221591000_01H_30S_MO.crx",
    ],
)
def test_every_code_and_phase_that_rtklib_reads_is_read(name, saved, tmp_path):
    path = recording(f"rinex/{name}")
    with open_input(path) as file:
        theirs = measurements_by_rtklib(saved(file.read()), tmp_path)
    ours = measurements(path)
    assert theirs <= ours
    assert len(theirs) > 0.6 * len(ours)  # RTKLIB keeps fewer codes of a band


@pytest.mark.parametrize(
    "plain",
    ["AJAC3550.21O", "DUTH0630.22O", "KOSG0010.95O", "VLNS0010.22O",
     "ACOR00ESP_R_20213550000_01D_30S_MO.rnx"],
)  # fmt: skip
def test_hatanaka_file_equals_its_plain_twin(plain):
    compact = plain.replace(".rnx", ".crx") if plain.endswith("rnx") else plain[:-1] + "D"
    assert contents(recording(f"rinex/{compact}")) == contents(recording(f"rinex/{plain}"))


def with_comment(text, comment):
    return text.replace(
        b"RINEX VERSION / TYPE\n", b"RINEX VERSION / TYPE\n" + comment + b"COMMENT\n"
    )


RESAVED = {
    "CR LF": lambda text: text.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda text: b"\xef\xbb\xbf" + text,
    "UTF-16": lambda text: text.decode().replace("\n", "\r\n").encode("utf-16"),
    "blanks trimmed": lambda text: b"\n".join(line.rstrip() for line in text.split(b"\n")),
    "blanks added": lambda text: text.replace(b"\n", b"     \n"),
    "Latin-1 comment": lambda text: with_comment(text, b"G\xf6ttingen \x85".ljust(60)),
    "blank lines at the end": lambda text: text + b"\n \n",
}


@pytest.mark.parametrize("form", RESAVED)
@pytest.mark.parametrize("name", [VERSION_2, VERSION_3, "rinex/AJAC3550.21D", "rinex/VLNS0010.22D"])
def test_resaved_file_gives_the_same_records(name, form, saved, caplog):
    clean = recording(name)
    assert contents(saved(RESAVED[form](clean.read_bytes()))) == contents(clean)
    # To Hatanaka's format a blank line is the start of another epoch.
    assert bool(caplog.text) == (name.endswith("D") and form == "blank lines at the end")


@pytest.mark.parametrize("name", ["rinex/aiub0000.00o", "rinex/14601736.18o", VERSION_3])
def test_size_of_the_blocks_does_not_matter(name, monkeypatch):
    whole = contents(recording(name))
    monkeypatch.setattr(compression, "BLOCK_BYTES", 17)
    assert contents(recording(name)) == whole


@pytest.mark.parametrize("name", [VERSION_2, VERSION_3, "rinex/VLNS0010.22D"])
def test_file_cut_in_its_last_record_gives_all_before_and_no_wrong_value(name, saved, caplog):
    text, whole = recording(name).read_bytes(), measurements(recording(name))
    last_ns = max(whole)[0]
    before = {each for each in whole if each[0] < last_ns}
    for lost in range(2, 400, 37 if name.endswith("D") else 3):
        caplog.clear()
        assert before <= measurements(saved(text[:-lost])) <= whole
        # In RINEX 2, the last satellite's last lines may just as well have been blank.
        assert "cut off" in caplog.text or (name == VERSION_2 and text[:-lost].endswith(b"\n"))


def test_cut_gzip_of_hatanaka_gives_the_epochs_before_the_cut(saved, caplog):
    path = recording("rinex/ACOR00ESP_R_20213550000_01D_30S_MO.crx")
    packed = gzip.compress(path.read_bytes())
    records = contents(saved(packed[: len(packed) * 3 // 4]))
    assert len(records) > 15
    assert records == contents(path)[: len(records)]
    assert "cut off" in caplog.text


@pytest.mark.parametrize(
    "damaged",
    [
        gps_epoch(2).replace("23 59", "2# 59"),
        gps_epoch(2).partition("\n")[2],
        gps_epoch(2).replace("02 29", "02 30"),
        gps_epoch(2).partition("G01")[0],
        "\0\xff noise\n",
    ],
)
def test_damaged_epoch_is_skipped_and_may_have_hidden_a_slip(damaged, saved, caplog):
    text = header(3.04, GPS_TYPES) + gps_epoch(1) + damaged + gps_epoch(3)
    first, last = epochs_of(saved(text))
    assert (first.flags[0], last.flags[0], last.code_m[0]) == (0, LOST_LOCK, 2e7 + 3)
    assert "line 6: skipped a damaged epoch" in caplog.text


def test_events_and_wavelength_factors_of_the_standards_example(caplog):
    epochs = epochs_of(recording("rinex/aiub0000.00o"))
    times = [to_iso(epoch.time_ns)[14:19] for epoch in epochs]
    assert times == ["10:36", "10:54", "11:48", "12:06", "14:12", "14:48"]
    halves = [
        sorted(name for name, row in rows_of(epoch).items() if row[4] & HALF_CYCLE_UNKNOWN)
        for epoch in epochs
    ]
    assert halves[:3] == [[], ["G09 2W", "G12 2W"], ["G09 2W", "G12 2W", "G16 2W"]]
    # Indicator 2 reverses the factor, and 4 is anti-spoofing, which is no flag of ours.
    assert rows_of(epochs[5])["G12 2W"][4] == 0
    assert rows_of(epochs[5])["G16 2W"][4] == HALF_CYCLE_UNKNOWN
    assert not caplog.text


def test_slip_records_are_not_observations(caplog):
    """RTKLIB takes them for an epoch at ten seconds."""
    epochs = epochs_of(recording("rinex/cycle-slip.00o"))
    assert [to_iso(epoch.time_ns)[17:] for epoch in epochs] == ["00.000", "15.000"]
    assert rows_of(epochs[0])["C12 2I"] == (27062482.75, 140921544.154, None, 32.4, LOST_LOCK)
    assert not caplog.text


def test_version_2_phase_goes_with_the_code_that_is_there(saved):
    types = ("     6    C1    P1    L1    C2    P2    L2", "# / TYPES OF OBSERV")
    text = header(2.11, types) + " 99 12 31  0  0  0.0000000  0  2  1R02\n"
    text += fields(1.0, 2.0, 3.0, 4.0, 5.0) + fields(6.0)
    text += fields(None, 2.0, (3.0, 5), 4.0, 0.0) + fields(6.0)
    (epoch,) = epochs_of(saved(text))
    assert epoch.time_ns == from_iso("1999-12-31")
    assert {name: (*row[:2], row[4]) for name, row in rows_of(epoch).items()} == {
        "G01 1C": (1.0, 3.0, 0),
        "G01 1W": (2.0, None, 0),
        "G01 2W": (5.0, 6.0, 0),
        "G01 2X": (4.0, None, 0),
        "R02 1P": (2.0, 3.0, LOST_LOCK),
        "R02 2C": (4.0, 6.0, 0),
    }


def test_scale_factors_are_undone(saved):
    rows = rows_of(epochs_of(recording("rinex/ice12720-scaled.07o"))[0])
    assert rows["G01 1C"][1] == pytest.approx(rows["G01 1W"][1], abs=0.1)  # LA is scaled, L1 not
    assert 20 < rows["G01 1W"][3] < 60
    text = header(3.04, GPS_TYPES, ("G  100   1 L1C", "SYS / SCALE FACTOR")) + gps_epoch(0)
    assert rows_of(epochs_of(saved(text))[0])["G01 1C"][:2] == (2e7, 1e6)


@pytest.mark.parametrize(
    ("version", "named", "read"), [(3.02, "1X", "2X"), (3.04, "1X", "1X"), (3.03, "1I", "2I")]
)
def test_beidou_b1i_is_band_2_whatever_the_version(saved, version, named, read):
    types = (f"C    2 X1  C{named}", "SYS / # / OBS TYPES")
    text = header(version, types) + "> 2020 01 01 00 00  0.0000000  0  1\nC05" + fields(7.0, 4e7)
    assert rows_of(epochs_of(saved(text))[0]) == {f"C05 {read}": (4e7, None, None, None, 0)}


@pytest.mark.parametrize(
    ("system", "stated", "lag_s"),
    [("M", "GLO", 18), ("M", "BDT", 14), ("R", "", 18), ("M", "GAL", 0)],
)
def test_tags_become_gps_time(saved, system, stated, lag_s):
    first = (f"{stated:>51}", "TIME OF FIRST OBS")
    (epoch,) = epochs_of(
        saved(header(3.04, GPS_TYPES, first, system=system) + gps_epoch(0.0000001))
    )
    assert epoch.time_ns == from_iso("2024-02-29T23:59") + lag_s * 10**9 + 100


def test_header_in_mid_file_changes_the_station_and_the_types(saved):
    event = f">{'':30}3  2\n" + labelled(
        "        1.5000        0.2000        0.3000", "ANTENNA: DELTA H/E/N"
    )
    event += labelled("G    2 L2W C2W", "SYS / # / OBS TYPES")
    text = header(3.04, GPS_TYPES) + gps_epoch(0) + event + gps_epoch(1, flag=1)
    _, _, station, (_, rows) = contents(saved(text))
    assert station == Station(antenna_offset_enu_m=(0.2, 0.3, 1.5))
    assert rows == {"G01 2W": (1e8, 2e7 + 1, None, None, LOST_LOCK)}  # 1 is a power failure


def test_files_joined_end_to_end_are_both_read(saved):
    first, second = recording(VERSION_2), recording(VERSION_3)
    joined = saved(first.read_bytes() + second.read_bytes())
    assert contents(joined) == contents(first) + contents(second)


def test_station_and_channels_come_from_the_header():
    path = recording("baselines/wettzell/WTZR00DEU_R_20201770000_01D_30S_MO_120epoch.rnx.gz")
    station, epoch, *_ = read_observations(path)
    assert (station.receiver, station.antenna) == ("LEICA GR50", "LEIAR25.R3      LEIT")
    assert station.glonass_biases_m == dict.fromkeys(("R1C", "R1P", "R2C", "R2P"), -71.94)
    assert set(epoch.channel[epoch.satellite == 102]) == {-4}


def test_phone_log_has_no_position_and_its_zero_phases_are_absent():
    station, (_, rows), *_ = contents(recording("rinex/rinex_obs_mixed_types.20o"))
    assert station.marker_xyz_m is None
    assert rows["G06 5X"][0] is not None
    assert rows["G06 5X"][1] is None
    assert len(epochs_of(recording("rinex/GEOP092I.24o.gz"))) == 599


@pytest.mark.parametrize(
    "line",
    ["Köln".ljust(60).encode(), "Köln".encode().ljust(60), "Köln".encode("latin-1").ljust(60)],
)
def test_marker_name_survives_either_way_of_counting_columns(saved, line):
    first, rest = header(3.04, GPS_TYPES).encode().split(b"\n", 1)
    assert contents(saved(first + b"\n" + line + b"MARKER NAME\n" + rest)) == [
        Station(marker="Köln")
    ]


UNUSABLE = {
    "is empty": "",
    "not a RINEX file": "time,x,y\n",
    "version '9.00' is not read": header(9.0, GPS_TYPES),
    "pass it with --nav": header(3.04, kind="N: GNSS NAV DATA"),
    "holds meteorological data": header(2.11, kind="METEOROLOGICAL DATA"),
    "no known observation types": header(3.04),
    "ends before END OF HEADER": header(3.04, GPS_TYPES)[:-20],
    "line 2: cannot read 'tall'": header(3.04, ("tall", "ANTENNA: DELTA H/E/N"), GPS_TYPES),
    "no END OF HEADER within": header(3.04)[:81] + labelled("", "COMMENT") * 100_000,
    "more than 255 observation types": header(
        3.04, GPS_TYPES, *[(" " * 6 + " C1C" * 13, GPS_TYPES[1])] * 20
    ),
    "epoch is longer": header(3.04, GPS_TYPES)
    + gps_epoch(0).replace("  1\n", "999\n")
    + ("G02" + " " * 9000 + "\n") * 900,
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_unusable_file_is_refused_with_its_cause(saved, cause):
    with pytest.raises(InputError, match=cause):
        contents(saved(UNUSABLE[cause]))


@settings(max_examples=150)
@given(
    st.sampled_from([VERSION_3, "rinex/aiub0000.00o"]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 90), st.binary(max_size=4)), max_size=6),
)
def test_no_damage_raises_anything_but_a_refusal(tmp_path_factory, name, changes):
    text = bytearray(recording(name).read_bytes())
    for place, length, replacement in changes:
        at = int(place * len(text))
        text[at : at + length] = replacement
    (path := tmp_path_factory.getbasetemp() / "damaged.obs").write_bytes(text)
    try:
        epochs = epochs_of(path)
    except InputError:
        return
    assert all(len(rows_of(epoch)) == len(epoch) > 0 for epoch in epochs)


def test_memory_does_not_grow_with_the_file(saved):
    def peak_bytes(count):
        path = saved(header(3.04, GPS_TYPES) + (gps_epoch(0)[:-1] + " " * 500 + "\n") * count)
        tracemalloc.start()
        assert sum(1 for _ in read_observations(path)) == count + 1
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    epochs_of(recording(VERSION_3))  # so that compilation is not measured
    assert peak_bytes(20_000) < 1.2 * peak_bytes(2_000)
