"""What the engine makes of a base whose declared position is missing or keeps changing."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import LIGHT_SPEED_MPS, frequency_hz
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.antenna_motion import AntennaMotion
from phasecal.rtk.observations.arcs import ArcCounter
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from tests.recorded_pairs import recorded


def solve(declared_shift_m, alter=lambda sky, index, epoch: epoch, epochs=60, given=False, **keys):
    """Return each epoch's status and error, with the base's marker shifted as told."""
    sky = Simulation(Scenario().changed(epochs=epochs, signals="G1,G2,E1", **keys))
    options = EngineOptions(base_xyz_m=sky.truth.base_xyz_m if given else None)
    engine = Engine(options, Navigation(sky.navigation_records))
    station, *base = sky.records("base")
    solutions = []
    for index, rover in enumerate(list(sky.records("rover"))[1:]):
        if (shift_m := declared_shift_m(index)) is not None:
            marker_m = tuple(np.add(station.marker_xyz_m, shift_m))
            engine.feed("base", replace(station, marker_xyz_m=marker_m))
        solutions.append(engine.step(rover, alter(sky, index, base[index])))
    errors_m = np.array([each.xyz_m - sky.truth.rover_xyz_m for each in solutions])
    return [each.status for each in solutions], errors_m


def moved(epoch, navigation, xyz_m, shift_m):
    """Return the epoch as a virtual reference station would compute it for another place."""
    states = navigation.states(epoch.satellite, epoch.time_ns, -epoch.code_m / LIGHT_SPEED_MPS)
    here, there = (look(states, np.add(xyz_m, each), epoch.time_ns) for each in (0.0, shift_m))
    change_m = there.range_m - here.range_m
    cycles = change_m * frequency_hz(epoch.band, epoch.channel) / LIGHT_SPEED_MPS
    return replace(epoch, code_m=epoch.code_m + change_m, phase_cycles=epoch.phase_cycles + cycles)


@pytest.mark.parametrize("given", [False, True])
def test_base_that_revises_its_position_warns_once_and_the_track_stays(caplog, given):
    steps_m = [(0, 0, 0), (0.4, -0.3, 0.5), (1.5, 1, -1), (-2, -1, 1), (-2, -1, 1.02), (0.01, 0, 0)]
    statuses, errors_m = solve(lambda i: None if i % 10 else steps_m[i // 10], given=given)
    assert set(statuses[3:]) == {"fixed"}
    assert np.abs(errors_m[3:]).max() < 0.03
    assert len(caplog.messages) == 1
    assert "0.71 m from its earlier one" in caplog.text
    assert "is kept" in caplog.text


@pytest.mark.parametrize("declared_at", [18, 20, 27])
@pytest.mark.parametrize("flags", [0, LOST_LOCK])
def test_virtual_station_that_really_moves_a_little_is_followed(caplog, declared_at, flags):
    shift_m = (0.3, -0.2, -0.25)

    def alter(sky, index, epoch):
        if index < 20:
            return epoch
        epoch = moved(epoch, Navigation(sky.navigation_records), sky.truth.base_xyz_m, shift_m)
        return replace(epoch, flags=epoch.flags | np.uint8(flags * (index == 20)))

    statuses, errors_m = solve({0: (0, 0, 0), declared_at: shift_m}.get, alter, epochs=40)
    assert set(statuses[31:]) == {"fixed"}
    assert np.abs(errors_m[31:]).max() < 0.03
    assert np.abs(errors_m[3:20]).max() < 0.03
    assert "new position" in caplog.messages[-1]


@pytest.mark.parametrize("name", ["wettzell", "galway"])
def test_phases_of_real_bases_show_a_still_antenna_and_a_move_of_15_cm(name):
    pair, navigation, _, base = recorded(name)
    xyz_m, shift_m = np.array(pair.base_xyz), np.array([-0.1, 0.1, 0.05])
    epochs = [each for each in base if isinstance(each, Epoch)][:60]
    arcs, still, verdicts = ArcCounter(), AntennaMotion(), []
    tracked = [arcs.track(epoch) for epoch in epochs]
    still.add(tracked[0])
    for before, now in pairwise(tracked):
        still.add(now)
        moving = AntennaMotion()
        moving.add(before)
        moving.add(now._replace(epoch=moved(now.epoch, navigation, xyz_m, shift_m)))
        verdicts.append(tuple(m.is_still(navigation, xyz_m, shift_m) for m in (still, moving)))
    assert set(verdicts) == {(True, False)}


def test_base_without_a_position_is_reported_while_the_run_goes_on(caplog):
    statuses, _ = solve(lambda _: None, epochs=20)
    assert set(statuses) == {"single"}
    assert len(caplog.messages) == 1
    assert "declared no position in 10 s" in caplog.text
    assert "--base-xyz" in caplog.text


def test_base_that_declares_its_position_every_ten_seconds_is_not_reported(caplog):
    statuses, _ = solve({9: (0, 0, 0)}.get, epochs=20)
    assert statuses[-1] == "fixed"
    assert not caplog.messages
