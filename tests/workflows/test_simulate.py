import json

import numpy as np
import pytest

from phasecal.errors import InputError, NoResultError
from phasecal.formats.rinex import read_observations
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import signal_id
from tests.simulated_pairs import invoke
from tests.support import phasecal, read_rows


def simulate(*words):
    invoke("simulate", *words)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_command_writes_the_biases_it_is_given_and_states_them(tmp_path):
    folder = tmp_path / "new" / "pair"
    options = ["--ifb-rate", "-0.031", "--fractional-isb", "E1=0.3", "--fractional-isb", "C1=-0.2"]
    done = phasecal("simulate", "-o", folder, "--epochs", 7, *options)
    assert done.stdout == ""
    assert sorted(contents(folder)) == ["base.obs", "nav.rnx", "rover.obs", "truth.json"]
    truth = json.loads((folder / "truth.json").read_text())
    assert truth["ifb_rate_m"] == -0.031
    assert (truth["fractional_isb"]["E1-G1"], truth["fractional_isb"]["C1-G1"]) == (0.3, -0.2)
    station, *epochs = read_observations(folder / "base.obs")
    assert station.marker_xyz_m == pytest.approx(truth["base_xyz_m"], abs=1e-4)
    assert [type(epoch) for epoch in epochs] == [Epoch] * 7
    assert signal_id("C1P") in epochs[0].signal


@pytest.mark.parametrize(
    ("format", "suffix"),
    [("rinex", "obs"), ("ubx", "ubx"), ("sbf", "sbf"), ("trimble", "rt17"), ("rtcm3", "rtcm3")],
)
def test_same_seed_gives_the_same_bytes(tmp_path, format, suffix):
    for name, seed in (("first", 4), ("again", 4), ("other", 5)):
        simulate("-o", tmp_path / name, "--format", format, "--epochs", 3, "--seed", seed)
    first, again, other = (contents(tmp_path / name) for name in ("first", "again", "other"))
    assert set(first) == {f"rover.{suffix}", f"base.{suffix}", "nav.rnx", "truth.json"}
    assert first == again
    assert first[f"rover.{suffix}"] != other[f"rover.{suffix}"]


def test_moving_rover_gets_a_track_and_options_overrule_the_scenario(tmp_path):
    scenario = tmp_path / "walk.toml"
    scenario.write_text("epochs = 50\n[rover]\nvelocity_enu_mps = [3, 4, 0]\nifb_rate_m = 0.01")
    simulate("-o", tmp_path, "--scenario", scenario, "--epochs", 3, "--ifb-rate", 0.02)
    rows = read_rows(tmp_path / "track.csv")
    track_m = np.array([[row[axis] for axis in ("x_m", "y_m", "z_m")] for row in rows], float)
    assert np.linalg.norm(np.diff(track_m, axis=0), axis=1) == pytest.approx([5, 5], abs=1e-3)
    assert json.loads((tmp_path / "truth.json").read_text())["ifb_rate_m"] == 0.02


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "-o DIR for files, --serial"),
        ("-o out --serial", "give only one"),
        ("--serial --format rinex", "no receiver sends RINEX"),
        ("--serial --speed 0", "--speed"),
        ("--replay log --scenario drive", "give only one"),
        ("-o out --nav nav.rnx", "belong to --replay"),
        ("-o out --epochs 0", "--epochs"),
        ("-o out --seed -1", "seed"),
        ("-o out --ifb-rate 25", "metres per channel"),
        ("-o out --ifb-rate nan", "--ifb-rate"),
        ("-o out --fractional-isb 0.3", "write it as E1=0.25"),
        ("-o out --fractional-isb X1=0.3", "--fractional-isb: 'X1' is no system"),
        ("-o out --fractional-isb E1=inf", "not between -1 and 1"),
        ("-o out --scenario absent.toml", "no such scenario"),
        ("-o file", "cannot make this folder"),
    ],
)
def test_bad_option_is_refused_before_anything_is_written(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("kept")
    with pytest.raises(InputError, match=message):
        simulate(*words.split())
    assert contents(tmp_path) == {"file": b"kept"}


def test_output_never_replaces_the_scenarios_navigation_file(tmp_path):
    simulate("-o", tmp_path, "--epochs", 2)
    (tmp_path / "again.toml").write_text('navigation = "nav.rnx"\nseed = 1')
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already reads"):
        simulate("-o", tmp_path, "--scenario", tmp_path / "again.toml")
    assert contents(tmp_path) == before


def test_receiver_that_sees_nothing_is_no_result(tmp_path):
    (tmp_path / "cellar.toml").write_text("rover.mask_deg = 90")
    with pytest.raises(NoResultError, match="the rover sees no satellite"):
        simulate("-o", tmp_path / "out", "--scenario", tmp_path / "cellar.toml")
