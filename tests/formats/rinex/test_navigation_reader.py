import re
from collections import Counter

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.files.reading import read_lines
from phasecal.formats.rinex import read_navigation
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris, Klobuchar
from phasecal.gnss.signals import satellite_name
from phasecal.gnss.time import SECOND_NS, from_iso
from tests.ephemerides import ephemeris_state
from tests.formats.rinex.helpers import header
from tests.support import recording

MIXED = "rinex/AMEL00NLD_R_20210010000_01D_MN.rnx"
VERSION_4 = "rinex/KMS300DNK_R_20221591000_01H_MN.rnx.gz"


def ephemerides(path):
    return [record for record in read_navigation(path) if not isinstance(record, Klobuchar)]


@pytest.mark.parametrize(
    "name",
    [
        "14601736.18n",
        "16dBatt_no_interference_coldstart.nav.gz",
        "AMEL00NLD_R_20210010000_01D_MN.rnx",
        "BRD400DLR_S_20261800000_01H_MN_trim.rnx",
        "BRDC00WRD_S_20230730000_01D_MN.rnx",
        "BRDM00DLR_R_20130010000_01D_MN.rnx",
        "HERT00GBR_R_20240920000_01D_GN.rnx.gz",
        "KMS300DNK_R_20221591000_01H_MN.rnx.gz",
        "amel0010.21g",
        "cbw10010.21n.gz",
        "ceda2100.18e",
        "spare_filled_nav3.rnx",
    ],
)
def test_every_record_is_read_and_is_an_orbit(name, caplog):
    path = recording(f"rinex/{name}")
    starts = re.compile(r"([GRECJ][ \d]\d \d{4}|[ \d]\d [ \d]\d)( [ \d]\d){5}")
    records = ephemerides(path)
    assert len(records) == sum(bool(starts.match(line)) for line in read_lines(path)) > 0
    for record in records:
        assert 2.2e7 < np.linalg.norm(ephemeris_state(record, record.toe_ns)[0]) < 4.7e7
    assert not caplog.text


def test_broadcast_orbits_of_every_system_meet_the_precise_ones():
    """The SP3 file is read here, so that nothing but the navigation reader is on trial."""
    noon_ns = from_iso("2020-06-25T12:00")
    text = "\n".join(
        read_lines(recording("baselines/wettzell/COD0MGXFIN_20201770000_01D_05M_ORB.SP3.gz"))
    )
    block = text.split("*  2020  6 25 12  0  0.0")[1].split("*")[0].splitlines()[1:]
    precise = {line[1:4]: np.array(line[4:60].split(), float) for line in block}
    systems = Counter()
    for record in ephemerides(
        recording("baselines/wettzell/ESBC00DNK_R_20201770000_01D_MN.rnx.gz")
    ):
        name = satellite_name(record.satellite)
        if (
            abs(record.toe_ns - noon_ns) < 1000 * SECOND_NS
            and name in precise
            and not record.health
        ):
            position_m, clock_s = ephemeris_state(record, noon_ns)
            assert np.linalg.norm(position_m - precise[name][:3] * 1e3) < 20, name
            assert abs(clock_s - precise[name][3] * 1e-6) < 2e-7, name
            systems[name[0]] += 1
    assert min(systems[letter] for letter in "GREC") >= 3


def test_modern_messages_give_the_orbit_of_the_legacy_one():
    records = ephemerides(recording("rinex/BRD400DLR_S_20261800000_01H_MN_trim.rnx"))
    legacy = {record.satellite: record for record in records if record.message == "LNAV"}
    modern = [each for each in records if each.message != "LNAV" and each.satellite in legacy]
    assert [each.message for each in modern] == ["CNAV", "CNAV", "CNAV", "CNV2"]
    for record in modern:
        time_ns = record.toe_ns + 1800 * SECOND_NS
        position_m, _ = ephemeris_state(record, time_ns)
        assert (
            np.linalg.norm(position_m - ephemeris_state(legacy[record.satellite], time_ns)[0]) < 5
        )
        assert record.health == 0
        assert 0 < record.toe_ns - record.transmitted_ns < 7200 * SECOND_NS
    beidou = records[-1]
    assert (beidou.message, beidou.iode) == ("CNV2", 24)
    assert beidou.toe_ns == from_iso("2026-06-29T00:00:14")


def test_version_3_data_source_names_the_message_as_version_4_does(tmp_path):
    path = recording(VERSION_4)
    blocks = "\n".join(read_lines(path)).split("\n> ")
    body = [block.partition("\n")[2] + "\n" for block in blocks if re.match("EPH [EC]", block)]
    (older := tmp_path / "older.nav").write_text(header(3.04, kind="N") + "".join(body))
    expected = [each for each in ephemerides(path) if satellite_name(each.satellite)[0] in "EC"]
    assert ephemerides(older) == expected
    assert {each.message for each in expected} == {"INAV", "FNAV", "D1", "D2"}


@pytest.mark.parametrize("name", [MIXED, VERSION_4, "rinex/14601736.18n"])
def test_ionosphere_model_is_that_of_gps(name):
    (model,) = (each for each in read_navigation(recording(name)) if isinstance(each, Klobuchar))
    assert 1e-9 < model.alpha[0] < 2e-8
    assert 8e4 < model.beta[0] < 1e5


def test_glonass_times_are_moved_from_utc():
    record = ephemerides(recording("rinex/amel0010.21g"))[0]
    assert isinstance(record, GlonassEphemeris)
    assert (record.toe_ns, record.channel) == (from_iso("2020-12-31T23:45:18"), 1)


def test_toe_across_the_end_of_a_week_stays_beside_its_clock(tmp_path):
    numbers = [0.0] * 29
    numbers[10], numbers[11], numbers[21], numbers[27] = 5153.6, 0.0, 2138, 597_600.0
    cells = ["G01 2021 01 02 23 59 44", *(f"{value:19.12E}" for value in numbers)]
    text = "\n    ".join("".join(cells[at : at + 4]) for at in range(0, 30, 4))
    (path := tmp_path / "week.nav").write_text(header(3.04, kind="N") + text)
    (record,) = ephemerides(path)
    assert isinstance(record, KeplerEphemeris)
    assert record.toe_ns == from_iso("2021-01-03")
    assert record.transmitted_ns == from_iso("2021-01-02T22:00")


@pytest.mark.parametrize("name", [MIXED, "rinex/14601736.18n", "rinex/amel0010.21g"])
def test_cut_file_gives_the_records_before_the_cut(name, tmp_path, caplog):
    text, whole = recording(name).read_bytes(), ephemerides(recording(name))
    for lost in range(90, 280, 7):
        caplog.clear()
        (path := tmp_path / "cut.nav").write_bytes(text[:-lost])
        assert ephemerides(path) == whole[:-1]
        assert "cut off" in caplog.text


def test_resaved_and_joined_files_give_the_same_records(tmp_path, caplog):
    paths = [recording(name) for name in (MIXED, "rinex/amel0010.21g", "rinex/14601736.18n")]
    lines = [line + "   \r\n" for path in paths for line in read_lines(path)]
    (joined := tmp_path / "joined").write_bytes("".join(lines).encode("utf-8-sig"))
    assert ephemerides(joined) == [record for path in paths for record in ephemerides(path)]
    assert not caplog.text


def test_damaged_record_costs_only_itself(tmp_path, caplog):
    lines = list(read_lines(recording(MIXED)))
    lines[16] = lines[16][:30] + "#" + lines[16][31:]
    (path := tmp_path / "damaged.nav").write_text("\n".join(lines))
    assert ephemerides(path) == ephemerides(recording(MIXED))[1:]
    assert "line 15: skipped" in caplog.text


def test_observation_file_is_refused():
    with pytest.raises(InputError, match="holds observations, not navigation data"):
        ephemerides(recording("rinex/pixel6.23o"))
