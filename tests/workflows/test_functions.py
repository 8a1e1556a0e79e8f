"""What the functions of the Python API have in common."""

import datetime
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import phasecal
from tests.ppp.sets import FUJISAWA
from tests.simulated_pairs import command
from tests.support import is_right, read_rows, recording


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    return phasecal.simulate_pair(folder, epochs=30, ifb_rate=0.03, fractional_isb={"E1": 0.25})


def test_columns_are_the_commands_csv_and_pandas_takes_them(pair, tmp_path):
    arguments = pair.rover, pair.base, "--nav", pair.nav, "--crs", "EPSG:32653"
    assert command("solve", *arguments, "-o", tmp_path / "out.csv") == (0, "")
    written = pd.read_csv(tmp_path / "out.csv", parse_dates=["time"])
    solutions = phasecal.solve_pair(pair.rover, pair.base, nav=[pair.nav], crs=32653)
    frame = pd.DataFrame(solutions.columns())
    pd.testing.assert_frame_equal(frame, written, check_dtype=False, rtol=0, atol=0.005)
    assert len(solutions) == len(list(solutions)) == 30


def test_the_store_is_written_only_when_asked_and_nothing_is_printed(pair, capfd):
    store = Path(os.environ["PHASECAL_STORE"])
    calibration = phasecal.calibrate_pair(pair.rover, pair.base, nav=pair.nav)
    values = {bias.label: bias.value for bias in calibration.biases}
    assert (values["R1"], values["E1-G1"]) == (
        pytest.approx(0.03, abs=0.002),
        pytest.approx(0.25, abs=0.03),
    )
    assert (list(store.iterdir()), capfd.readouterr().out) == ([], "")
    phasecal.calibrate_pair(pair.rover, pair.base, nav=pair.nav, no_store=False)
    assert len(list(store.rglob("*.json"))) == 1


def test_method_tian_is_another_spelling_of_his_likelihood(pair):
    sources, options = (pair.rover, pair.base), {"nav": pair.nav, "signals": "G1,R1"}
    tian = phasecal.calibrate_pair(*sources, method="tian", **options)
    assert tian.biases == phasecal.calibrate_pair(*sources, likelihood="ratio", **options).biases
    assert tian.method != phasecal.calibrate_pair(*sources, **options).method


def test_a_noise_model_goes_straight_into_a_baseline(tmp_path):
    pair = phasecal.simulate_pair(tmp_path, epochs=120)
    sources, fractions = (pair.rover, pair.base), []
    noise = phasecal.estimate_noise(*sources, nav=pair.nav, model="rsm2")
    result = phasecal.adjust_baseline(
        *sources,
        nav=pair.nav,
        noise=noise,
        base_xyz=np.array(pair.truth.base_xyz_m),
        start=datetime.datetime(2024, 5, 8, 10, 1),
        output=tmp_path / "out.json",
        progress=lambda task, fraction: fractions.append(fraction),
    )
    assert (result.fixed, is_right(result.rover_xyz_m, pair.truth.rover_xyz_m)) == (True, True)
    assert json.loads((tmp_path / "out.json").read_text())["epochs"] == len(fractions) == 60


def test_ppp_gives_its_own_columns_for_the_marker_under_the_antenna(tmp_path):
    products = {name: FUJISAWA.paths(each) for name, each in FUJISAWA.files.items()}
    options = products | {"epochs": 10, "crs": "EPSG:6677"}
    plain = phasecal.solve_ppp(FUJISAWA.arguments[0], **options).columns()
    phasecal.solve_ppp(
        FUJISAWA.arguments[0], antenna_height=2, output=tmp_path / "a.csv", **options
    )
    raised = read_rows(tmp_path / "a.csv")[-1]
    assert list(raised) == list(plain)
    assert list(plain).index("clock_ns") == 14  # later columns go after it
    assert plain["height_m"][-1] - float(raised["height_m"]) == pytest.approx(2, abs=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nav": None}, "navigation file with `nav`"),  # from deep in the engine
        ({"base_xyz": (49.1, 12.9, 666)}, "`base_xyz`: .* use `base_llh`"),
        ({"mode": "Static"}, "`mode`: 'Static' is none of kinematic"),
        ({"mask": "10"}, "`mask`: '10' is not a number"),
        ({"signals": "G9"}, "`signals`: 'G9'"),
        ({"start": "2030-01-01"}, "between `start` and `end`"),
    ],
)
def test_errors_name_keywords_where_the_command_names_options(pair, options, message):
    with pytest.raises(phasecal.PhasecalError, match=message) as raised:
        phasecal.solve_pair(pair.rover, pair.base, **{"nav": pair.nav, "epochs": 2} | options)
    assert "--" not in str(raised.value)
    assert "with --nav" in command("solve", pair.rover, pair.base, "--epochs", 2)[1]


def test_a_misspelt_keyword_is_a_type_error_of_the_function(pair):
    with pytest.raises(TypeError, match=r"solve_pair\(\).*'navigation'"):
        phasecal.solve_pair(pair.rover, pair.base, navigation=pair.nav)


def test_errors_of_ones_own_loop_name_the_keywords_of_its_parts(pair):
    engine = phasecal.Engine()
    with phasecal.open_pair(pair.rover, pair.base, epochs=2) as records:
        assert any([engine.feed(*each) for each in records])  # noqa: C419
    with pytest.raises(phasecal.InputError, match="with `navigation`"):
        engine.check_result()
    undated = recording("moving/galway-doughiska-rtcm/base-20181009-1220.rtcm3.gz")
    with (
        pytest.raises(phasecal.InputError, match="pass `date`"),
        phasecal.open_source(undated) as log,
    ):
        list(log)
