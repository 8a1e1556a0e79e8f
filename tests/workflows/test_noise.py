import json

import numpy as np
import pytest

from phasecal.baseline.noise.file import load_noise_model
from tests.simulated_pairs import command, write_pair
from tests.support import count_fixes, read_rows

WHITE = {"phase_m": 0.002, "code_m": 0.3, "phase_multipath_m": 0, "code_multipath_m": 0}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    noise = {"noise": WHITE}
    arguments = write_pair(folder, noise, base=noise, epochs=120, interval_s=30, signals="G1,G2,R1")
    return arguments, json.loads((folder / "truth.json").read_text())


def test_the_file_holds_the_simulated_noise_and_serves_solve_and_baseline(pair, tmp_path, capfd):
    (arguments, truth), model, report = pair, tmp_path / "noise.json", tmp_path / "noise.html"
    assert command("noise", *arguments, "-o", model, "--report", report) == (0, "")
    assert "RSM3" in capfd.readouterr().err
    assert report.read_text().count("data:image/png") == 2
    curves, elevation_rad = load_noise_model(model).curves, np.radians([20, 45, 70])
    assert len(curves) == 6
    for curve in curves:
        zenith_m = WHITE[f"{curve.observable}_m"]
        zenith_m *= 2 if (curve.band, curve.observable) == ("R1", "code") else 1
        simulated_m = zenith_m * np.sqrt((1 + np.sin(elevation_rad) ** -2) / 2)
        assert curve.sigma_m(elevation_rad) == pytest.approx(simulated_m, rel=0.15)

    assert command("solve", *arguments, "--noise", model, "-o", tmp_path / "out.csv") == (0, "")
    right, wrong = count_fixes(read_rows(tmp_path / "out.csv"), truth["rover_xyz_m"])
    assert right > 110
    assert not wrong
    assert command("baseline", *arguments, "--noise", model, "-o", tmp_path / "out.json") == (0, "")
    weights = json.loads((tmp_path / "out.json").read_text())["system_weights"]
    assert weights == pytest.approx({"G": 1, "R": 1}, rel=0.15)


def test_only_a_model_with_cn0_needs_format_2(pair, tmp_path):
    for model, version in (("rsm3", 1), ("cn0", 2)):
        path = tmp_path / f"{model}.json"
        assert command("noise", *pair[0], "--model", model, "--epochs", 30, "-o", path) == (0, "")
        assert json.loads(path.read_text())["format"] == version
        assert {curve.cn0_dbhz is None for curve in load_noise_model(path).curves} == {version == 1}


def test_rsm1_gives_all_of_a_system_one_factor(pair, capfd):
    assert command("noise", *pair[0], "--model", "rsm1", "--epochs", 30) == (0, "")
    a1_m = {
        (curve["band"], curve["observable"]): curve["a1_m"]
        for curve in json.loads(capfd.readouterr().out)["curves"]
    }
    assert a1_m["G1", "phase"] == a1_m["G2", "phase"] != a1_m["R1", "phase"]
    assert a1_m["G1", "code"] == pytest.approx(100 * a1_m["G1", "phase"])


def test_without_a_fix_there_is_no_file(pair, tmp_path):
    output = tmp_path / "noise.json"
    status, error = command("noise", *pair[0], "--signals", "G1", "--epochs", 1, "-o", output)
    assert status == 1
    assert "fixed ambiguities" in error
    assert not output.exists()
