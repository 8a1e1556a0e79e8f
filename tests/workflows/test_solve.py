import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pynmeagps import NMEAReader

from phasecal.gnss.frames import to_geodetic
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Scenario
from tests.simulated_pairs import command, write_pair
from tests.support import case, count_fixes, read_rows

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pair")


@pytest.fixture(scope="module")
def pair(folder):
    return write_pair(folder)


@pytest.fixture(scope="module")
def truth(folder, pair):
    return json.loads((folder / "truth.json").read_text())


def solve(arguments, output, *options):
    assert command("solve", *arguments, "-o", output, *options) == (0, "")
    return read_rows(output)


def test_rows_go_to_standard_output_and_the_summary_to_standard_error(pair, truth, tmp_path, capfd):
    assert command("solve", *pair) == (0, "")
    out, summary = capfd.readouterr()
    (tmp_path / "out.csv").write_text(out)
    rows = read_rows(tmp_path / "out.csv")
    right, wrong = count_fixes(rows, truth["rover_xyz_m"])
    assert (len(rows), right >= 15, wrong) == (20, True, 0)
    assert f"20 epochs: {right} fixed" in summary
    assert "IFB rate R1" in summary


def test_span_and_count_choose_rover_epochs_that_all_have_a_base(pair, tmp_path):
    times = [row["time"] for row in solve(pair, tmp_path / "all.csv")]
    rows = solve(pair, tmp_path / "span.csv", "--start", times[5], "--end", times[11])
    assert [(row["time"], float(row["age_s"])) for row in rows] == [(t, 0) for t in times[5:12]]
    assert len(solve(pair, tmp_path / "count.csv", "--epochs", 3)) == 3


def test_base_is_placed_by_xyz_by_llh_or_by_a_ppp_result(pair, truth, tmp_path):
    shifted = np.array(truth["base_xyz_m"]) + 0.5
    latitude, longitude, height = to_geodetic(shifted)
    xyz = ",".join(map(str, shifted))
    (tmp_path / "ppp.csv").write_text(f"status,x_m,y_m,z_m\nfloat,1,2,3\nfloat,{xyz}\nnone,,,\n")
    for option in (
        f"--base-xyz={xyz}",
        f"--base-llh={np.degrees(latitude)},{np.degrees(longitude)},{height}",
        f"--base-xyz={tmp_path / 'ppp.csv'}",
    ):
        rows = solve(pair, tmp_path / "out.csv", option)
        assert count_fixes(rows[-5:], np.array(truth["rover_xyz_m"]) + 0.5) == (5, 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--mask", "95"], "--mask"),
        (["--mask", "nan"], "--mask"),
        (["--epochs", "0"], "--epochs"),
        (["--signals", "G9"], "--signals"),
        (["--date", "25/06/20"], "--date"),
        (["--start", "noon"], "--start"),
        (["--start", "2020-01-02", "--end", "2020-01-01"], "before --start"),
        (["--base-xyz=1,2,3", "--base-llh=1,2,3"], "only one"),
        (["--calibration", "x.json", "--no-calibration"], "contradict"),
        (["--record", "folder"], "--record"),
        (["--nmea", "ntrip://127.0.0.1/X"], "--nmea"),
    ],
)
def test_unusable_option_is_named(pair, options, cause):
    status, message = command("solve", *pair, *options)
    assert (status, cause in message) == (2, True), message


def test_bare_msm4_base_takes_its_date_and_channels_from_the_rovers_log(tmp_path, capfd):
    base = {"stream": {"msm": 4, "navigation_from_s": float("inf")}}
    simulation = Simulation(Scenario().changed(epochs=15, signals="G1,G2,R1,R2", base=base))
    for wire_format in ("ubx", "rtcm3"):
        write_simulation(simulation, tmp_path, wire_format)
    rows = solve([tmp_path / "rover.ubx", tmp_path / "base.rtcm3"], tmp_path / "out.csv")
    assert count_fixes(rows[-10:], simulation.truth.rover_xyz_m) == (10, 0)
    assert re.search(r"IFB rate R1 .* converged", capfd.readouterr().err)


def test_navigation_file_given_as_the_base_is_explained(pair):
    status, message = command("solve", pair[0], pair[3])
    assert (status, "--nav" in message) == (2, True)


def test_no_output_replaces_an_input_or_another_output(pair, tmp_path):
    before = [path.read_bytes() for path in (pair[0], pair[3])]
    for options in (
        ["-o", pair[0]],
        ["--nmea", pair[3]],
        ["-o", tmp_path / "a", "--report", tmp_path / "a"],
    ):
        assert command("solve", *pair, *options)[0] == 2
    assert [path.read_bytes() for path in (pair[0], pair[3])] == before


def test_run_without_a_result_keeps_an_earlier_file_but_writes_a_new_one(pair, tmp_path):
    apart = [pair[0], case("fujisawa").base, *pair[2:]]
    (tmp_path / "old.csv").write_text("an earlier result")
    for name in ("old.csv", "new.csv"):
        status, message = command("solve", *apart, "-o", tmp_path / name)
        assert (status != 0, "no common epochs" in message) == (True, True)
    assert (tmp_path / "old.csv").read_text() == "an earlier result"
    assert {row["status"] for row in read_rows(tmp_path / "new.csv")} == {"single"}


@pytest.fixture(scope="module")
def bad_inputs(folder, pair):
    """Arguments of `solve` that cannot work, by the words that must explain them."""
    rover, base, *nav = pair
    (folder / "empty").touch()
    (folder / "foreign").write_bytes(np.random.default_rng(0).bytes(5000))
    lines = base.read_text().splitlines(keepends=True)
    (folder / "unplaced").write_text("".join(line for line in lines if "APPROX POS" not in line))
    write_pair(folder / "later", epochs=1, start="2025-02-03T10:00:00")
    return {
        "missing: no such file": [folder / "missing", base, *nav],
        "empty: the file is empty": [rover, folder / "empty", *nav],
        "foreign: this is neither RINEX": [folder / "foreign", base, *nav],
        "no ephemerides for 2024-05-08": [rover, base, "--nav", folder / "later" / "nav.rnx"],
        "declares no position": [rover, folder / "unplaced", *nav],
        "from where the base's own ranges put it": [*pair, "--base-llh=35.1,137,100"],
        "not a noise model": [*pair, "--noise", SAMPLES / "calibration-1.json"],
        "not a calibration": [*pair, "--calibration", SAMPLES / "noise-1.json"],
    }


def test_unusable_input_is_one_line_with_status_2_and_keeps_the_output(bad_inputs, tmp_path):
    (output := tmp_path / "out.csv").write_text("an earlier result")
    for cause, arguments in bad_inputs.items():
        status, message = command("solve", *arguments, "-o", output)
        assert (status, cause in message, "\n" in message) == (2, True, False), message
        assert (list(tmp_path.iterdir()), output.read_text()) == ([output], "an earlier result")


def test_report_does_not_repeat_the_engines_warnings(pair, tmp_path, caplog):
    rover, base, *nav = pair
    header, *epochs = base.read_text().split("\n>")
    (tmp_path / "short.obs").write_text("\n>".join([header, *epochs[:5]]) + "\n")
    options = "--max-age", 3, "--report", tmp_path / "report.html"
    solve([rover, tmp_path / "short.obs", *nav], tmp_path / "out.csv", *options)
    assert sum("more than --max-age" in message for message in caplog.messages) == 1


def test_nmea_file_holds_four_sentences_for_each_row(pair, tmp_path):
    rows = solve(pair, tmp_path / "out.csv", "--nmea", tmp_path / "out.txt")
    lines = (tmp_path / "out.txt").read_bytes().splitlines(keepends=True)
    last = {message.msgID: message for message in map(NMEAReader.parse, lines)}
    assert (len(lines), set(last)) == (4 * len(rows), {"GGA", "RMC", "VTG", "GST"})
    assert last["GGA"].lat == pytest.approx(float(rows[-1]["latitude_deg"]), abs=1e-7)


def test_solving_rinex_starts_no_thread_and_loads_no_heavy_library(pair, tmp_path):
    script = (
        "import sys, threading; from phasecal.tools.cli import main\n"
        "try: main()\n"
        "finally: print(sum(t.name != 'compiler' for t in threading.enumerate()), *sys.modules)"
    )
    arguments = [sys.executable, "-c", script, "solve", *pair, "-o", tmp_path / "out.csv"]
    threads, *modules = subprocess.run(arguments, capture_output=True, text=True).stdout.split()
    heavy = {"rich", "matplotlib", "serial", "pyubx2", "scipy", "numba", "phasecal.drivers"}
    assert (threads, heavy & set(modules)) == ("1", set())
    assert len(read_rows(tmp_path / "out.csv")) == 20
