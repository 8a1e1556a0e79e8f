import json
import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from phasecal.biascal.records.calibration_file import (
    from_document,
    load_calibration,
    save_calibration,
    to_document,
    to_json,
)
from phasecal.errors import InputError
from phasecal.gnss.time import from_calendar
from phasecal.tools.text.biases import calibration_summary
from tests.calibrations import calibration, isb, rate

HUGE = pytest.param(10**400, id="huge")
SAMPLE = Path(__file__).parents[2] / "samples" / "calibration-1.json"
RATE = {"kind": "ifb_rate", "band": "R1", "value": -0.0248, "sigma": 0.0003, "state": "converged"}
ISB = RATE | {"kind": "fractional_isb", "band": "E1", "reference": "G1", "value": -0.488}


def minimal(*biases):
    return {"format": 1, "rover": {"receiver": "A"}, "base": {"receiver": "B"}, "biases": [*biases]}


def test_version_1_opens_and_is_written_back_with_nothing_lost():
    sample = load_calibration(SAMPLE)
    assert (sample.biases[0].value, sample.biases[0].rover_signals) == (-0.025, ("R1C",))
    assert sample.biases[1].approximate_isb_m == -1.5
    assert sample.base.glonass_biases_m == {"R1C": -71.94}
    assert sample.events[0].time_ns == from_calendar(2024, 3, 1, 10, 0, 1)
    assert to_document(sample) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_minimal_file_opens_as_windows_editors_save_it(tmp_path, encoding):
    path = tmp_path / "pair.json"
    path.write_text(json.dumps(minimal(RATE, ISB), indent=1), encoding=encoding, newline="\r\n")
    biases = load_calibration(path).biases
    assert [(bias.label, bias.value) for bias in biases] == [("R1", -0.0248), ("E1-G1", -0.488)]


def test_undecided_values_and_numpy_numbers_are_written_as_strict_json(tmp_path):
    undecided = isb(math.nan, sigma=math.inf, state="unobservable")
    decided = rate(np.float32(0.03125), epochs_to_converge=np.int64(2))
    save_calibration(calibration(undecided, decided), tmp_path / "pair.json")
    first, second = json.loads((tmp_path / "pair.json").read_text())["biases"]
    assert (first["value"], first["sigma"]) == (None, None)
    assert (second["value"], second["epochs_to_converge"]) == (0.03125, 2)


def test_half_a_cycle_stays_inside_the_half_open_range():
    assert -0.5 <= to_document(calibration(isb(0.49999999)))["biases"][0]["value"] < 0.5
    assert from_document(minimal(ISB | {"value": 0.5}), "pair.json").biases[0].value == -0.5


def test_an_unknown_state_is_not_converged():
    (bias,) = from_document(minimal(RATE | {"state": "drifting"}), "pair.json").biases
    assert bias.state == "searching"


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "not a calibration"),
        (minimal() | {"format": 2}, "format 2 is newer"),
        ({"biases": []}, '"format" is missing'),
        (minimal(RATE | {"value": -24.8}), 'entry 1 of biases: "value" is -24.8'),
        (minimal(RATE | {"value": "-0,0248"}), "without quotes"),
        (minimal(RATE | {"value": None}), '"value" is null'),
        (minimal(RATE | {"sigma": -1}), '"sigma" is -1'),
        (minimal(RATE | {"unit": "mm/channel"}), 'must be "m/channel"'),
        (minimal(RATE | {"band": "G1"}), "R1 or R2"),
        (minimal(ISB | {"reference": "L1"}), "a band such as"),
        (minimal(ISB | {"band": "C2"}), '"approximate_isb_m" is missing'),
        (minimal(RATE, RATE), "listed twice"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(document, message):
    with pytest.raises(InputError, match=f"^pair.json: .*{message}"):
        from_document(document, "pair.json")


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize(
    "odd", [None, True, [], [1], {"a": []}, "", "R1", "9999-12-31", HUGE, 1e200, math.nan, -1]
)
def test_an_odd_value_in_any_place_is_refused_or_usable(odd):
    document = json.loads(SAMPLE.read_text())
    for node, key in list(places(document)):
        sound, node[key] = node[key], odd
        with suppress(InputError):
            opened = from_document(document, "pair.json")
            assert all(math.isfinite(b.value) for b in opened.biases if b.state == "converged")
            assert all(map(math.isfinite, opened.base.glonass_biases_m.values()))
            assert json.loads(to_json(opened))["format"] == 1
            assert calibration_summary(opened)
        node[key] = sound
