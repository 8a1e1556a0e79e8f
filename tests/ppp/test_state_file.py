import json
from pathlib import Path

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.gnss.records import Station
from phasecal.gnss.signals import BEIDOU
from phasecal.ppp.processor import State
from phasecal.ppp.state_file import load_state, save_state
from tests.ppp.sets import ESBJERG, ESBJERG_CODE, FUJISAWA

SAMPLE = Path(__file__).parents[1] / "samples" / "ppp-state-1.json"


def state_after(chosen, records, folder, **options):
    state = State()
    chosen.solve(records, state=state, **options)
    save_state(state, folder / "state.json")
    return load_state(folder / "state.json")


@pytest.mark.parametrize("options", [{}, {"mode": "kinematic"}, {"by_system": True}])
def test_a_carried_state_removes_the_clock_jump_where_a_run_is_split(tmp_path, options):
    station, *epochs = ESBJERG.records("G,R,E", 360, 480)
    whole = ESBJERG.solve([station, *epochs], **options)[100:]
    state = state_after(ESBJERG, [station, *epochs[:100]], tmp_path, **options)
    resumed, fresh = (
        ESBJERG.solve([station, *epochs[100:]], each, **options) for each in (state, None)
    )

    def clock_jumps_m(results):
        pairs = zip(results, whole, strict=True)
        return np.abs([one.estimate.clock_m - other.estimate.clock_m for one, other in pairs])

    assert clock_jumps_m(resumed).max() < 0.001
    assert clock_jumps_m(fresh).max() > 0.1
    assert ESBJERG.errors_m(resumed) == pytest.approx(ESBJERG.errors_m(whole), abs=0.001)


def test_a_state_of_one_filter_for_each_system_is_summed_into_the_joint_one(tmp_path):
    """`--by-system` once saved such states."""
    station, *epochs = ESBJERG.records("G,E", 360, 420)
    state = State()
    ESBJERG.solve([station, *epochs[:50]], state, weights="posterior")  # it runs each system alone
    joint = state.filters.pop("joint").parameters
    save_state(state, tmp_path / "state.json")
    loaded = load_state(tmp_path / "state.json")
    summed = loaded.filters["joint"].parameters
    assert sorted(arc.number for arc in summed.arcs) == sorted(arc.number for arc in joint.arcs)
    gps, galileo = (loaded.filters[letter].parameters for letter in "GE")
    gain = gps.covariance[:6, :6] @ np.linalg.inv(
        gps.covariance[:6, :6] + galileo.covariance[:6, :6]
    )
    expected_m = gps.values[:6] + gain @ (galileo.values[:6] - gps.values[:6])
    assert summed.values[:6] == pytest.approx(expected_m, abs=1e-6, rel=0)
    assert summed.covariance[:6, :6] == pytest.approx(gain @ galileo.covariance[:6, :6], abs=1e-9)

    whole = ESBJERG.solve([station, *epochs], mode="kinematic")[50:]
    resumed = ESBJERG.solve([station, *epochs[50:]], loaded, mode="kinematic", by_system=True)
    assert ESBJERG.errors_m(resumed) == pytest.approx(ESBJERG.errors_m(whole), abs=0.04)


def test_a_gps_state_starts_a_beidou_run_hours_later(tmp_path):
    state = state_after(ESBJERG_CODE, ESBJERG_CODE.records("G", 600, 840), tmp_path)
    results = ESBJERG_CODE.solve(ESBJERG_CODE.records("C", 1560, 1580), state)
    assert np.abs(ESBJERG.errors_m(results)).max() < 0.1
    assert results[0].estimate.reference == BEIDOU


def test_a_state_of_another_station_is_refused(tmp_path):
    station, *epochs = FUJISAWA.records("G", 0, 2)
    for named, cause in ((station, "is of 'ESBC00DNK'"), (Station(), "a place 8")):
        state = state_after(ESBJERG, ESBJERG.records("G", 0, 2), tmp_path)
        with pytest.raises(InputError, match=cause):
            FUJISAWA.solve([named, *epochs], state)


def test_the_sample_of_format_1_opens():
    state = load_state(SAMPLE)
    parameters = state.filters["joint"].parameters
    assert (state.marker, parameters.values[3], parameters.arcs[0].number) == ("ROOF", 0.12, 7)
    assert [arc.number for arc in state.arcs.by_track.values()] == [7]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format": 1', '"format": 2', "upgrade"),
        ('"ppp-state"', '"calibration"', "no saved state"),
        ('"joint"', '"other"', "at least one filter"),
        ("0.12,", "", "14 numbers"),
        ("0.12,", "NaN,", "14 numbers"),
        ("[[0.0001", "[[-0.0001", "a covariance matrix"),
        ('"reference": "G"', '"reference": "X"', "system letters"),
        ('"step_s": 30.0', '"step_s": -90', "step_s"),
    ],
)
def test_a_damaged_state_is_refused_with_its_cause(tmp_path, old, new, cause):
    path = tmp_path / "state.json"
    path.write_text(json.dumps(json.loads(SAMPLE.read_text())).replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        load_state(path)
