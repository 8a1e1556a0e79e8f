"""Each requirement passes a good receiver, and fails one that has just that fault."""

import re
import shutil
from dataclasses import fields
from pathlib import Path
from xml.etree import ElementTree

import pytest

import phasecal
from phasecal.gnss.records import Epoch
from phasecal.workflows import check
from phasecal.workflows.acceptance import receiver_tests
from phasecal.workflows.acceptance.requirements import Requirements
from tests.far_ends import server, short_waits  # noqa: F401
from tests.simulated_pairs import RATE_M, command, write_pair
from tests.support import case

EXAMPLE = Path(__file__).parents[2] / "examples" / "requirements.toml"


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """The example, beside a calibration of the receivers while they were good."""
    folder = tmp_path_factory.mktemp("bench")
    rover, base, _, nav = write_pair(folder, epochs=30, seed=7)
    phasecal.calibrate_pair(rover, base, nav=nav, output=folder / "pair.json")
    return Path(shutil.copy(EXAMPLE, folder))


def written(folder, text):
    (folder / "wanted.toml").write_text(f"format = 1\n{text}\n")
    return folder / "wanted.toml"


def unmet(result):
    return {v.name: v.outcome for v in result.verdicts if v.outcome != "passed"}


def test_example_explains_every_key():
    named = re.findall(r"^(?:# )?(\w+) = ", EXAMPLE.read_text("utf-8"), re.M)
    assert set(named) == {"format", *(field.name for field in fields(Requirements))}


def test_same_receiver_passes_the_example(bench, tmp_path, capsys):
    arguments, junit = write_pair(tmp_path, epochs=102), tmp_path / "out.xml"
    assert command("check", *arguments, "--require", bench, "--junit", junit) == (0, "")
    suite = ElementTree.parse(junit).find("testsuite")
    cases = {each.get("name"): each for each in suite.iter("testcase")}
    assert (suite.get("tests"), suite.get("failures")) == (str(len(cases)), "0")
    assert cases["min_rate_hz"].findtext("system-out") == "required at least 1; measured 1"
    printed = capsys.readouterr().out
    assert all(name in printed for name in cases)
    assert len(cases) == 30


SLIPS = [{"at_s": at_s, "signals": ["G1"], "cycles": 2} for at_s in (20, 40, 60, 80)]


@pytest.mark.parametrize(
    ("fault", "names"),
    [
        ({"ifb_rate_m": RATE_M + 0.008}, {"biases_as R1", "biases_as R2"}),
        ({"ifb_rate_m": RATE_M - 0.008}, {"biases_as R1", "biases_as R2"}),
        ({"fractional_isb": {"E1": -0.06}}, {"biases_as E1-G1"}),
        ({"dropouts": [{"at_s": 50, "duration_s": 3}]}, {"max_gap_s", "max_missing_share"}),
        ({"cn0_offset_db": -6}, {"min_cn0_dbhz G1"}),
        ({"slips": SLIPS}, {"max_slips_per_1000"}),
        ({"outages": [{"at_s": 60, "signals": ["G2"]}]}, {"signals G2"}),
    ],
)
def test_fault_fails_its_own_requirements_and_no_other(bench, tmp_path, fault, names):
    rover, base, _, nav = write_pair(tmp_path, rover=fault, epochs=102)
    result = phasecal.check_receiver(rover, base, nav=nav, require=bench)
    assert (bool(result), unmet(result)) == (False, dict.fromkeys(names, "failed"))


def test_noise_of_a_moving_receiver_is_what_was_put_in(tmp_path):
    noise = {"code_m": 0.5, "phase_m": 0.002, "code_multipath_m": 0, "phase_multipath_m": 0}
    moving = {"noise": noise, "mask_deg": 55, "circle_radius_m": 50, "clock_wander": 1e-8}
    rover = write_pair(tmp_path, rover=moving, epochs=300)[0]
    wanted = "max_code_noise_m = { G1 = 0.4, E = 2 }\nmax_phase_noise_m = 0.001\nmin_rate_hz = 5"
    result = phasecal.check_receiver(rover, require=written(tmp_path, wanted))
    assert {v.name: (v.value, v.outcome) for v in result.verdicts[1:]} == {
        "min_rate_hz": (1, "failed"),
        "max_code_noise_m G1": (pytest.approx(0.52, rel=0.12), "failed"),
        "max_code_noise_m E1": (pytest.approx(0.52, rel=0.12), "passed"),
        "max_phase_noise_m": (pytest.approx(0.0021, rel=0.12), "failed"),
    }


def test_what_cannot_be_measured_is_a_failure_with_its_reason(bench, tmp_path):
    rover = write_pair(tmp_path, signals="G1", rover={"receiver": "<A&B>"}, epochs=5)[0]
    keys = "max_delay_s = 9\nmin_fix_rate = 0\nmax_phase_noise_m = 9\nmin_cn0_dbhz = { E = 0 }"
    wanted = written(tmp_path, f"{keys}\nbiases_as = '{bench.with_name('pair.json')}'")
    junit = tmp_path / "out.xml"
    assert command("check", rover, "--require", wanted, "--junit", junit)[0] == 1
    tree = ElementTree.parse(junit)
    failures = tree.findall(".//failure")
    assert [each.get("type") for each in failures] == ["not measured"] * 7
    assert "it needs a base" in failures[-1].get("message")
    assert tree.find(".//property[@name='receiver']").get("value") == "<A&B>"


def test_fixes_are_held_against_time_rate_and_a_known_marker(tmp_path):
    rover, base, _, nav = write_pair(tmp_path, base={"dropouts": [{"at_s": 0, "duration_s": 45}]},
                                     epochs=60)  # fmt: skip
    elsewhere = [
        axis + 0.1 for axis in phasecal.solve_pair(rover, base, nav=nav)[-1].xyz_m.tolist()
    ]
    keys = "max_time_to_first_fix_s = 10\nmin_fix_rate = 0.1\nmax_correction_age_s = 40"
    wanted = written(tmp_path, f"{keys}\nfixes_at_xyz_m = {elsewhere}")
    result = phasecal.check_receiver(rover, base, nav=nav, require=wanted, max_age=2)
    values = {v.name: v.value for v in result.verdicts}
    assert 43 <= values["max_time_to_first_fix_s"] <= 50
    assert values["min_fix_rate"] == 0 < values["fixes_at_xyz_m"]
    assert {"max_time_to_first_fix_s", "min_fix_rate", "fixes_at_xyz_m"} <= unmet(result).keys()


def test_real_pair_agrees_with_its_own_other_half_hour(tmp_path):
    wettzell = case("wettzell")
    pair, options = (wettzell.rover, wettzell.base), {"nav": wettzell.nav, "signals": "G1,R,E1"}
    phasecal.calibrate_pair(*pair, epochs=30, output=tmp_path / "pair.json", **options)
    wanted = written(tmp_path, 'signals = "G1,R1,E1"\nmin_fix_rate = 0.9\nbiases_as = "pair.json"')
    result = phasecal.check_receiver(*pair, require=wanted, start="2020-06-25T00:30", **options)
    assert (unmet(result), len(result.verdicts)) == ({}, 8)


def test_live_run_lasts_as_required_and_distrusts_a_wrong_clock(virtual_receivers, tmp_path):
    rig = virtual_receivers(epochs=3000, signals="G1", speed=20, patience_s=0)
    wanted = written(tmp_path, "min_duration_s = 10\nmax_delay_s = 1e9\nfirmware = '1.0'")
    result = phasecal.check_receiver(rig.rover.address, require=wanted)
    assert unmet(result) == {"max_delay_s": "not measured"}
    assert result.verdicts[0].value == 11
    assert "clock" in result.verdicts[-1].measured


def test_delay_is_the_95th_percentile(monkeypatch):
    monkeypatch.setattr(receiver_tests, "_SET_UP_S", 0)
    delays, epoch = receiver_tests.Delays(), Epoch.from_columns(10**18, [], [], [], [])
    for milliseconds in range(1, 101):
        delays.add(epoch, epoch.time_ns + milliseconds * 10**6)
    assert delays.measured()[0] == pytest.approx(0.095, rel=0.002)


def test_receiver_that_sends_nothing_is_rejected_and_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(check, "SILENCE_S", 0.5)
    with server(b"") as far:
        status, message = command("check", f"tcp://{far.place}", "--require", written(tmp_path, ""))
    assert (status, message) == (1, "not met: observations")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min_fix_rate = 0.9", "states no format"),
        ("format = 2", "newer"),
        ("format = 1\nmin_fixrate = 0.9", "did you mean min_fix_rate"),
        ("format = 1\nmin_fix_rate = 95", "write 95 % as 0.95"),
        ("format = 1\nsignals = 'G1,L2'", "'L2' is no system"),
        ("format = 1\nmin_cn0_dbhz = {}", "holds no limit"),
        ("format = 1\nmax_gap_s = '2 s'", "expected a number"),
        ("format = 1\nbiases_as = 'gone.json'", "gone.json"),
    ],
)
def test_unusable_requirements_are_refused_before_anything_is_read(tmp_path, text, cause):
    (tmp_path / "wanted.toml").write_text(text)
    status, message = command("check", "absent.ubx", "--require", tmp_path / "wanted.toml")
    assert (status, cause in message) == (2, True), message


def test_junit_cannot_replace_the_requirements(bench):
    status, message = command("check", bench.with_name("rover.obs"), "--require", bench,
                              "--junit", bench)  # fmt: skip
    assert (status, "already reads" in message) == (2, True)


def test_requirements_of_format_1_are_read():
    wanted = check.load_requirements(Path(__file__).parents[1] / "samples" / "requirements-1.toml")
    assert (wanted.signal_groups, wanted.min_fix_rate) == (["G1", "R1", "E1"], 0.95)
    assert wanted.min_cn0_dbhz == {"G1": 42, "R": 38}
