import json

import pytest

from phasecal.biascal.records.calibration_file import load_calibration
from phasecal.biascal.records.store import Store
from phasecal.gnss.time import SECOND_NS
from tests.calibrations import calibration, isb, rate
from tests.simulated_pairs import ISB_CYCLES, RATE_M, command, write_pair
from tests.support import case, phasecal, read_rows

# Too little sky to decide anything in one epoch.
HOPELESS = ["--signals", "R1", "--epochs", "1", "--no-prior"]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("pair"), epochs=60)


def assert_finds_the_truth(path):
    found = {b.label: b.value for b in load_calibration(path).biases if b.state == "converged"}
    assert [found["R1"], found["R2"]] == pytest.approx([RATE_M] * 2, abs=0.0015)
    assert found["E1-G1"] == pytest.approx(ISB_CYCLES, abs=0.03)


def test_json_goes_to_standard_output_and_a_rerun_gives_the_same_despite_the_store(pair, tmp_path):
    done = phasecal("calibrate", *pair)
    assert "IFB rate R1" in done.stderr
    assert command("calibrate", *pair, "-o", tmp_path / "pair.json") == (0, "")
    assert (tmp_path / "pair.json").read_text() == done.stdout
    assert_finds_the_truth(tmp_path / "pair.json")


@pytest.mark.parametrize(
    "options", [["--likelihood", "ratio"], ["--particles", "500"], ["--kinematic"]]
)
def test_each_method_finds_the_truth(pair, tmp_path, options):
    assert command("calibrate", *pair, *options, "-o", tmp_path / "pair.json") == (0, "")
    assert_finds_the_truth(tmp_path / "pair.json")


def test_a_known_baseline_decides_what_glonass_l1_alone_cannot(tmp_path):
    wettzell = case("wettzell")
    short = [*wettzell.arguments, *HOPELESS, "-o", tmp_path / "pair.json"]
    assert command("calibrate", *short)[0] == 1
    known = ",".join(map(str, wettzell.rover_xyz))
    assert command("calibrate", *short, "--rover-xyz", known) == (0, "")
    (bias,) = load_calibration(tmp_path / "pair.json").biases
    assert bias.value == pytest.approx(wettzell.ifb_rate["R1"], abs=0.0015)


def test_a_rover_position_that_is_a_decimetre_off_is_refused(pair):
    x, y, z = json.loads((pair[0].parent / "truth.json").read_text())["rover_xyz_m"]
    assert command("calibrate", *pair, "--epochs", 5, "--rover-xyz", f"{x},{y},{z}") == (0, "")
    status, message = command("calibrate", *pair, "--rover-xyz", f"{x},{y},{z + 0.1}")
    assert status == 2
    assert float(message.split()[2]) == pytest.approx(0.1, abs=0.015)


def test_a_moving_rover_needs_no_option(tmp_path):
    moving = write_pair(tmp_path, rover={"circle_radius_m": 40.0})
    assert command("calibrate", *moving, "-o", tmp_path / "pair.json") == (0, "")
    assert_finds_the_truth(tmp_path / "pair.json")


def test_cross_frequency_biases_are_saved_with_their_approximate_isb(pair, tmp_path):
    assert command("calibrate", *pair, "--cross-frequency", "-o", tmp_path / "pair.json") == (0, "")
    biases = {bias.label: bias for bias in load_calibration(tmp_path / "pair.json").biases}
    assert biases["R1-G1"].approximate_isb_m is not None


def test_an_undecided_run_says_what_would_help_and_writes_its_states(pair, tmp_path):
    status, message = command("calibrate", *pair, *HOPELESS, "-o", tmp_path / "pair.json")
    assert status == 1
    assert "--rover-xyz" in message
    (bias,) = load_calibration(tmp_path / "pair.json").biases
    assert bias.state != "converged"
    assert bias.reason
    assert Store().pairs() == []


def test_an_undecided_run_leaves_an_earlier_calibration_alone(pair, tmp_path):
    command("calibrate", *pair, "--epochs", "10", "-o", tmp_path / "pair.json")
    assert command("calibrate", *pair, *HOPELESS, "-o", tmp_path / "pair.json")[0] == 1
    assert_finds_the_truth(tmp_path / "pair.json")
    assert load_calibration(tmp_path / "pair.undecided.json").epochs == 1


def test_gps_alone_has_nothing_to_calibrate(pair):
    status, message = command("calibrate", *pair, "--signals", "G", "--epochs", "3")
    assert (status, message[:20]) == (1, "nothing to calibrate")


@pytest.mark.parametrize("option", ["-o", "--report"])
def test_no_output_replaces_an_input(pair, option):
    before = pair[3].read_bytes()
    assert command("calibrate", *pair, option, pair[3])[0] == 2
    assert pair[3].read_bytes() == before


def test_it_stops_at_the_precision_or_else_when_patience_ends(pair, tmp_path, capsys):
    output = tmp_path / "pair.json"
    command("calibrate", *pair, "--precision", "2", "-o", output)
    assert 10 < load_calibration(output).epochs < 30
    assert "2 mm/channel was reached" in capsys.readouterr().err
    command("calibrate", *pair, "--precision", "0.001", "--patience", "0.75", "-o", output)
    found = load_calibration(output)
    assert found.end_ns - found.start_ns == 45 * SECOND_NS
    assert "not reached for R1, R2, E1-G1" in capsys.readouterr().err


def test_live_it_stops_by_itself(virtual_receivers, tmp_path):
    rover = {"ifb_rate_m": RATE_M, "fractional_isb": {"E1": ISB_CYCLES}}
    live = virtual_receivers(rover=rover, signals="G1,G2,R1,R2,E1", epochs=3600, speed=30)
    ports = live.rover.address, live.base.address
    assert command("calibrate", *ports, "-o", tmp_path / "pair.json") == (0, "")
    assert_finds_the_truth(tmp_path / "pair.json")
    found = load_calibration(tmp_path / "pair.json")
    assert found.epochs < 200
    assert all(bias.sigma <= (0.02 if bias.reference else 0.001) for bias in found.biases)


def test_solve_fixes_sooner_from_what_calibrate_stored(tmp_path):
    wettzell, output = case("wettzell").arguments, tmp_path / "out.csv"

    def fixes(*options):
        glonass = ["--signals", "R1,R2", "--mask", 10, "--mode", "single-epoch", "--epochs", 3]
        glonass += ["--start", "2020-06-25T00:15:00"]  # where one epoch alone shows little
        command("solve", *wettzell, *glonass, "-o", output, *options)
        return sum(row["status"] == "fixed" for row in read_rows(output))

    command("calibrate", *wettzell, "--epochs", 10, "--no-store")
    before = fixes()
    command("calibrate", *wettzell, "--epochs", 10)
    assert fixes() > before >= fixes("--no-prior")


def test_a_jump_since_the_stored_calibration_is_pointed_out(pair, tmp_path, caplog):
    command("calibrate", *pair, "--epochs", "10")
    updated = {"fractional_isb": {"E1": ISB_CYCLES + 0.25}, "firmware": "2.0"}
    command("calibrate", *write_pair(tmp_path, rover=updated, start="2024-05-09T10:00:00"))
    (warning,) = [message for message in caplog.messages if "JUMP" in message]
    assert warning.startswith("F-ISB E1-G1")
    assert warning.endswith("rover firmware now 2.0")


def test_store_lists_pairs_and_marks_jumps(capsys):
    for day, value in enumerate([0.49, -0.495, 0.25], 1):
        Store().save(calibration(rate(0.02), isb(value), day=day))
    assert command("store") == (0, "")
    assert capsys.readouterr().out.splitlines()[1].split()[-3:] == ["3", "2024-03-03T00:00:00", "1"]
    assert command("store", "roof") == (0, "")
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "JUMP" in line]
    assert line.split() == ["2024-03-03T00:00:00", "60", "+0.250", "0.004", "JUMP", "of", "-0.255"]
    assert command("store", "cellar")[0] == 2


def test_export_writes_each_form(pair, tmp_path, capsysbinary):
    command("calibrate", *pair, "--epochs", "10", "-o", tmp_path / "pair.json")
    assert command("export", tmp_path / "pair.json", "--to", "rtklib") == (0, "")
    assert b"pos2-arthres2      =0.03" in capsysbinary.readouterr().out
    message = tmp_path / "1230.rtcm3"
    command("export", tmp_path / "pair.json", "--to", "rtcm1230", "--station-id", 7, "-o", message)
    assert message.read_bytes()[:7] == bytes.fromhex("d3000c4ce0070f")
