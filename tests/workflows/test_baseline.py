import json

import numpy as np
import pytest

from tests.simulated_pairs import command, write_pair
from tests.support import case, phasecal


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    rover = {"antenna_height_m": 1.7}
    arguments = write_pair(folder, rover, epochs=60, interval_s=20, base={"antenna_height_m": 0.4})
    return arguments, json.loads((folder / "truth.json").read_text())


@pytest.mark.parametrize("estimator", ["ls", "vce", "sve"])
def test_the_result_is_the_rover_marker_with_glonass_fixed(pair, tmp_path, estimator):
    (arguments, truth), output = pair, tmp_path / "out.json"
    assert command("baseline", *arguments, "--estimator", estimator, "-o", output) == (0, "")
    result = json.loads(output.read_text())
    assert result["fixed"] is True
    assert result["ratio"] > 3
    assert result["rover_xyz_m"] == pytest.approx(truth["rover_xyz_m"], abs=0.003)
    assert result["baseline_enu_m"] == pytest.approx([24, 18, 0.5], abs=0.003)
    assert set(result["biases_used"]) == {"R1", "R2", "E1-G1"}
    assert any(pair["systematic_error"] for pair in result["pairs"]) == (estimator == "sve")


def test_windows_interval_and_report(pair, tmp_path):
    output, report = tmp_path / "out.json", tmp_path / "out.html"
    options = ["--window", 10, "--interval", 40, "-o", output, "--report", report]
    assert command("baseline", *pair[0], *options) == (0, "")
    result = json.loads(output.read_text())
    assert [window["epochs"] for window in result["windows"]] == [15, 15]
    assert 0 < np.linalg.norm(result["repeatability_enu_m"]) < 0.005
    assert report.read_text().count("data:image/png") == 2


def test_a_weak_session_is_float_and_says_why(pair, capfd):
    assert command("baseline", *pair[0], "--signals", "G1", "--epochs", 1) == (0, "")
    result = json.loads(capfd.readouterr().out)
    assert result["fixed"] is False
    assert "observe for longer" in result["reason"]
    error_m = np.linalg.norm(np.subtract(result["rover_xyz_m"], pair[1]["rover_xyz_m"]))
    assert error_m < 3 * np.linalg.norm(result["sigma_enu_m"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--window", 0], "--window"),
        (["--interval", "nan"], "--interval"),
        (["--magnitude", -1], "--magnitude"),
        (["--estimator", "ls", "--smoothing", "gcv"], "only to --estimator sve"),
        (["--noise", "absent.json"], "absent.json"),
    ],
)
def test_unusable_options_are_refused(pair, options, message):
    status, error = command("baseline", *pair[0], *options)
    assert status == 2
    assert message in error


def test_an_input_is_never_overwritten(pair):
    assert command("baseline", *pair[0], "-o", pair[0][0])[0] == 2


def test_wettzell_agrees_with_its_published_coordinates():
    result = json.loads(phasecal("baseline", *case("wettzell").arguments).stdout)
    assert result["fixed"]
    assert result["rover_xyz_m"] == pytest.approx(case("wettzell").rover_xyz, abs=0.004)
