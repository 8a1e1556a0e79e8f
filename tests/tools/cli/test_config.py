import json

import pytest

from phasecal.gnss.frames import to_degrees
from tests.simulated_pairs import command, write_pair
from tests.support import phasecal, read_rows

PROJECT = """
rover = "data/rover.obs"
base = "data/base.obs"
nav = "data/nav.rnx"
base-llh = [35.0, 137.0, 101.0]
epochs = 5
start = 2024-05-08T10:00:02
no_prior = true
estimator = "ls"

[solve]
output = "track.csv"
epochs = 3
"""


@pytest.fixture
def project(tmp_path):
    write_pair(tmp_path / "data", epochs=12)
    (path := tmp_path / "project.toml").write_text(PROJECT)
    return path


def test_a_commands_table_overrides_shared_keys_and_paths_start_at_the_file(project):
    assert command("solve", "--config", project) == (0, "")
    times = [row["time"][-6:-4] for row in read_rows(project.with_name("track.csv"))]
    assert times == ["02", "03", "04"]


def test_what_is_typed_prevails_also_over_another_way_to_place_the_base(project, capfd):
    def result(*options):
        assert command("baseline", "--config", project, *options) == (0, "")
        document = json.loads(capfd.readouterr().out)
        return (
            document["estimator"],
            document["epochs"],
            round(to_degrees(document["base_xyz_m"])[2]),
        )

    assert result() == ("ls", 5, 101)
    typed = json.loads(project.with_name("data").joinpath("truth.json").read_text())["base_xyz_m"]
    assert result("--epochs", 7, "--base-xyz={},{},{}".format(*typed)) == ("ls", 7, 100)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("base_antena_height = 1", "did you mean base-antenna-height?"),
        ("[solve]\nestimator = 'ls'", "[solve]: estimator is no option of this command"),
        ("[slove]", "did you mean solve?"),
        ("format = 2", "format 2"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(tmp_path, text, cause):
    (path := tmp_path / "a.toml").write_text(text)
    status, error = command("solve", "a", "b", "--config", path)
    assert (status, cause in error) == (2, True), error


def test_h_is_help():
    assert "--config FILE" in phasecal("solve", "-h").stdout
