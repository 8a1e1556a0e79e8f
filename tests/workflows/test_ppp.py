import numpy as np
import pytest

from phasecal.errors import InputError, NoResultError
from phasecal.workflows.running.markers import read_marker
from tests.ppp.sets import DAEJEON, FUJISAWA
from tests.simulated_pairs import invoke
from tests.support import phasecal, read_rows


def test_a_survey_gives_rows_a_report_a_state_and_a_base_for_solve(tmp_path):
    csv, html, state = (tmp_path / name for name in ("out.csv", "out.html", "state.json"))
    done = phasecal("ppp", *FUJISAWA.arguments, "-o", csv, "--report", html, "--save-state", state)
    rows = read_rows(csv)
    assert [row["status"] for row in rows] == ["float"] * 252
    assert 2.25 < float(rows[-1]["zenith_delay_m"]) < 2.45  # a dry winter day at sea level
    assert all(rows[-1][name] for name in ("clock_ns", "isb_e_ns", "isb_r_ns"))
    base_m = read_marker("--base-xyz", str(csv))
    assert base_m == pytest.approx(FUJISAWA.truth_m, abs=0.03, rel=0)
    assert "--base-xyz={:.4f},{:.4f},{:.4f}".format(*base_m) in done.stderr
    for missing in ("TRM159900.00 GSI6", "antenna of R05", "--erp", "--blq"):
        assert missing in done.stderr
    assert "The position has converged" in html.read_text()

    for prior in (["--resume", state], ["--position", csv, "--position-sigma", "0.01"]):
        invoke("ppp", *FUJISAWA.arguments, "--epochs", 1, "-o", tmp_path / "next.csv", *prior)
        assert read_marker("", str(tmp_path / "next.csv")) == pytest.approx(base_m, abs=0.01, rel=0)


def test_both_directions_give_the_first_row_the_position_of_the_last(tmp_path):
    invoke("ppp", *FUJISAWA.arguments, "--epochs", 40, "--direction", "both", "-o", tmp_path / "o")
    first, *_, last = read_rows(tmp_path / "o")
    assert first["time"] < last["time"]
    assert [first[key] for key in ("x_m", "sigma_u_m")] == [last["x_m"], last["sigma_u_m"]]
    with pytest.raises(InputError, match="give a file"):
        invoke("ppp", f"serial://{tmp_path}/port", "--sp3", "day.sp3", "--direction", "both")


def test_velocity_writes_a_row_for_each_step_and_names_the_orbits_it_lacks(tmp_path, caplog):
    invoke("velocity", *DAEJEON.arguments, "--epochs", 30, "-o", tmp_path / "steps.csv")
    rows = read_rows(tmp_path / "steps.csv")
    assert (len(rows), rows[0]["time"]) == (29, "2020-08-16T00:00:01.000")
    up_m = [float(row["du_m"]) for row in rows]
    assert 0 < np.abs(up_m).max() < 0.04
    assert float(rows[-1]["total_u_m"]) == pytest.approx(sum(up_m), abs=2e-4)
    assert "GLONASS, Galileo: unused, because there is no orbit or clock" in caplog.text


def test_typed_priors_reach_the_output_in_their_own_units(capfd):
    priors = "--isb", "e=12.5,0.001", "--zenith-delay", "2.31 0.0001"
    invoke("ppp", *FUJISAWA.arguments, "--epochs", 1, *priors)
    header, row = capfd.readouterr().out.splitlines()
    cells = dict(zip(header.split(","), row.split(","), strict=True))
    assert (float(cells["isb_e_ns"]), float(cells["zenith_delay_m"])) == pytest.approx(
        (12.5, 2.31), abs=0.01
    )


@pytest.mark.parametrize(
    ("command", "arguments", "cause"),
    [
        ("ppp", ["--signals", "G1"], "two bands"),
        ("ppp", ["--mask", "80"], "below the mask of 80"),
        ("ppp", ["--start", "2027-01-01"], "no epochs"),
        ("velocity", ["--epochs", "1"], "no displacement"),
    ],
)
def test_an_empty_run_says_why_and_keeps_the_old_output(tmp_path, command, arguments, cause):
    (output := tmp_path / "out.csv").write_text("old")
    with pytest.raises(NoResultError, match=cause):
        invoke(command, *FUJISAWA.arguments, "--epochs", 3, *arguments, "-o", output)
    assert output.read_text() == "old"


def test_products_of_another_day_are_named_as_the_cause():
    with pytest.raises(NoResultError, match=r"no orbit or clock in --sp3 .* 2026-01-21"):
        invoke("ppp", FUJISAWA.arguments[0], *DAEJEON.arguments[1:3], "--epochs", 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--hold", "60"], "--mode kinematic"),
        (["--isb-interval", "nan"], "no duration"),
        (["--position-sigma", "1"], "need --position"),
        (["--position", "1,2,3"], "--position"),
        (["--position", "1,2,3", "--position-sigma", "inf"], "--position-sigma"),
        (["--clock", "1,2"], "--clock"),
        (["--zenith-delay", "2400,5"], "in metres"),
        (["--isb", "G=1,1"], "none of R, E"),
        (["--isb", "E=1,0"], "sigma above zero"),
    ],
)
def test_unusable_options_are_refused_before_any_file_is_read(arguments, cause):
    with pytest.raises(InputError, match=cause):
        invoke("ppp", "absent.obs", "--sp3", "absent.sp3", *arguments)


def test_orbits_are_required_and_no_output_replaces_an_input(tmp_path):
    with pytest.raises(InputError, match="--sp3"):
        invoke("ppp", FUJISAWA.arguments[0])
    (orbits := tmp_path / "orbits").write_bytes(FUJISAWA.arguments[2].read_bytes())
    for option in ("-o", "--report", "--save-state"):
        with pytest.raises(InputError, match="already reads"):
            invoke("ppp", FUJISAWA.arguments[0], "--sp3", orbits, option, orbits)
