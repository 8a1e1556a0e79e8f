import re
from dataclasses import fields
from pathlib import Path

import pytest

from phasecal.errors import InputError
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import (
    Atmosphere,
    Noise,
    Receiver,
    Scenario,
    WeakSignals,
    load_scenario,
    shipped_scenarios,
)
from phasecal.simulator.stream_options import Fault, StreamOptions

EXAMPLE = Path(__file__).parents[2] / "examples" / "scenario.toml"
SAMPLE = Path(__file__).parents[1] / "samples" / "scenario-format-1.toml"


def test_sample_of_format_1_opens_and_keeps_the_defaults_it_does_not_name():
    scenario = load_scenario(SAMPLE)
    assert (scenario.start, scenario.duration_s) == ("2023-01-02T03:04:05", 10)
    assert scenario.rover.noise.code_m == 0.5
    assert scenario.rover.noise.phase_m == Scenario().rover.noise.phase_m
    assert scenario.rover.receiver == "SIMULATED ROVER"
    assert Simulation(scenario).truth.to_json()["changes"][0]["ifb_rate_m"] == 0.03


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenario_gives_observations(name):
    records = Simulation(load_scenario(name)).records("rover")
    next(records)
    assert len(next(records)) >= 4


def test_file_saved_by_a_windows_editor_reads_the_same(tmp_path):
    path = tmp_path / "notepad.toml"
    path.write_text(SAMPLE.read_text(), encoding="utf-16", newline="\r\n")
    assert load_scenario(path) == load_scenario(SAMPLE)


def test_navigation_file_is_found_beside_the_scenario(tmp_path):
    (tmp_path / "real.toml").write_text('navigation = "day.rnx"')
    assert load_scenario(tmp_path / "real.toml").navigation == str(tmp_path / "day.rnx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epoch = 5", "unknown key epoch; did you mean epochs?"),
        ("[rover]\nifb_rate = 0.02", "unknown key rover.ifb_rate; did you mean ifb_rate_m?"),
        ("[atmosphere]\nxyz = 1", "the keys are ionosphere_m, "),
        ("epochs = 0", "epochs: 0 is not between 1 and"),
        ("epochs = 1.5", "epochs: expected a whole number, not 1.5"),
        ("epochs = true", "epochs: expected a whole number"),
        ("epochs = 9000000", "over 60 days"),
        ("interval_s = nan", "interval_s: nan is not between"),
        ("site_llh = [137, 35, 0]", "site_llh[1]: 137.0 is not between -90 and 90"),
        ("site_llh = [35, 137]", "expected a list of 3 values"),
        ('start = "yesterday"', "start: 'yesterday' is not a GPS time"),
        ("start = 2024-05-08T10:00:00Z", "with no zone"),
        ('signals = "G1,X"', "signals: 'X' is no system or band"),
        ('signals = "G1,S1"', "signals: SBAS and NavIC are not simulated"),
        ('satellites = "G01"', "satellites: expected a list"),
        ('satellites = ["G1"]', "write it as G07"),
        ("rover = 3", "rover: expected a table"),
        ("rover.fractional_isb = { E2 = 0.1 }", "no such band: E2"),
        ("rover.fractional_isb = 0.1", "expected a table such as"),
        ("rover.slips = [{ cycles = 1 }]", "rover.slips[1].at_s is missing"),
        ('rover.receiver = "a\\nb"', "printable ASCII"),
        ('rover.stream.format = "nmea"', "expected 'ubx' or"),
        ("format = 2", "upgrade phasecal"),
        ("epochs = ", "not valid TOML"),
    ],
)
def test_bad_scenario_is_refused_with_file_key_and_cause(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(InputError) as refusal:
        load_scenario(path)
    assert str(refusal.value).startswith(str(path))
    assert message in str(refusal.value)


def test_unknown_name_lists_the_shipped_scenarios():
    with pytest.raises(InputError, match=r"no such scenario file.*mixed-pair"):
        load_scenario("mixed")


def test_example_shows_the_defaults_and_its_comments_set_every_other_key(tmp_path):
    assert load_scenario(EXAMPLE) == Scenario()

    text = re.sub(r"^# (?=\w+ = |\[next_base|  \{|\]$)", "", EXAMPLE.read_text("utf-8"), flags=re.M)
    kinds = Scenario, Atmosphere, Receiver, Noise, WeakSignals, StreamOptions, Fault
    keys = {field.name for kind in kinds for field in fields(kind)}
    assert keys <= set(re.findall(r"(\w+)(?: =|\])", text))
    (tmp_path / "all.toml").write_text(text, "utf-8")
    rover = load_scenario(tmp_path / "all.toml").rover
    assert (rover.steps[0].at_s, len(rover.stream.faults)) == (100, 6)
