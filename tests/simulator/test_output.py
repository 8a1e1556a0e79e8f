"""Simulated files, judged by RTKLIB, which shares no code with the simulator or the engine."""

import subprocess

import numpy as np
import pytest

from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Scenario
from tests.support import program

RTKLIB_SYSTEMS = {"G": 1, "R": 4, "E": 8, "J": 16, "C": 32}
FIXED = 1


def rnx2rtkp(folder, scenario, systems, mode="kinematic", fixing="continuous"):
    """Return RTKLIB's quality flags and its distances from the true rover."""
    simulation = Simulation(scenario)
    write_simulation(simulation, folder)
    settings = {
        "pos1-posmode": mode,
        "pos1-frequency": "l1+2",
        "pos1-navsys": sum(RTKLIB_SYSTEMS[letter] for letter in systems),
        "pos1-elmask": 15,
        "pos1-ionoopt": "brdc",
        "pos1-tropopt": "saas",
        "pos2-armode": fixing,
        "pos2-gloarmode": "on",
        "pos2-bdsarmode": "on",
        "out-solformat": "xyz",
        "out-timeform": "tow",
        "ant2-postype": "rinexhead",
    }
    (folder / "rtk.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    command = [program("rnx2rtkp"), "-k", "rtk.conf", "rover.obs", "base.obs", "nav.rnx"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    rows = np.loadtxt(done.stdout.splitlines(), comments="%", ndmin=2)
    assert len(rows) == scenario.epochs
    times_ns = scenario.start_ns + np.arange(len(rows)) * round(scenario.interval_s * 1e9)
    truth_m = [simulation.truth.rover_at(int(time_ns)) for time_ns in times_ns]
    return rows[:, 5], np.linalg.norm(rows[:, 2:5] - truth_m, axis=1)


def test_rtklib_fixes_the_default_output_within_a_centimetre(tmp_path):
    quality, error_m = rnx2rtkp(tmp_path, Scenario(), "GRECJ")
    assert (quality == FIXED).all()
    assert error_m.max() < 0.01


@pytest.mark.parametrize("systems", ["G", "R", "E", "C", "GJ"])
def test_rtklib_fixes_a_moving_rover_with_each_system(tmp_path, systems):
    scenario = Scenario().changed(
        epochs=40, interval_s=30, signals=",".join(systems), rover={"circle_radius_m": 40}
    )
    quality, error_m = rnx2rtkp(tmp_path, scenario, systems)
    assert (quality == FIXED).mean() > 0.8
    assert np.median(error_m[quality == FIXED]) < 0.02


@pytest.mark.parametrize("systems", ["G", "R", "E", "C"])
def test_rtklib_finds_a_single_receiver_from_each_systems_ephemerides(tmp_path, systems):
    exact = {"noise": {"code_m": 0, "code_multipath_m": 0}}
    scenario = Scenario().changed(epochs=12, interval_s=900, signals=systems, rover=exact)
    _, error_m = rnx2rtkp(tmp_path, scenario, systems, mode="single")
    assert np.median(error_m) < 2


# Beside GPS, RTKLIB's continuous filter slowly lets the reference ambiguity absorb the rate.
@pytest.mark.parametrize(("systems", "fixing"), [("R", "continuous"), ("GR", "instantaneous")])
def test_rtklib_cannot_fix_glonass_at_25_mm_per_channel(tmp_path, systems, fixing):
    unbiased, biased = (
        rnx2rtkp(tmp_path, Scenario().changed(rover={"ifb_rate_m": rate}), systems, fixing=fixing)[
            0
        ]
        for rate in (0, 0.025)
    )
    assert (unbiased == FIXED).mean() > 0.95
    assert not (biased == FIXED).any()
