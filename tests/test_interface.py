"""What users rely on: the Python API and the command line. Add to these lists; change nothing."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import phasecal
from phasecal.tools.cli import build_app
from tests.simulated_pairs import RATE_M, command, write_pair
from tests.support import is_right, read_rows

SPAN = "start=None, end=None, epochs=None, listen_only=False"
SIGNATURES = {
    "open_source": f"(source, *, navigation=None, date=None, signals=None, {SPAN})",
    "open_pair": f"(rover, base, *, navigation=None, date=None, {SPAN})",
    "load_navigation": "(*paths, date=None)",
    "load_calibration": "(path)",
    "save_calibration": "(calibration, path)",
    "load_noise_model": "(path)",
    "solve_pair": "(rover, base)",
    "calibrate_pair": "(rover, base)",
    "adjust_baseline": "(rover, base)",
    "estimate_noise": "(rover, base)",
    "solve_ppp": "(source)",
    "inspect_source": "(source)",
    "convert_source": "(source, output=None)",
    "simulate_pair": "(output=None)",
    "relay_base": "(base)",
    "check_receiver": "(rover, base=None)",
    "Solutions.columns": "(self)",
    "Solutions.close": "(self)",
    "to_iso": "(time_ns)",
    "satellite_name": "(satellite)",
    "signal_name": "(signal)",
    "Navigation": "()",
    "Source.close": "(self)",
    "SourcePair.close": "(self)",
    "SourcePair.report_position": "(self, solution)",
    "Engine": "(options=None, navigation=None, *, calibration=None)",
    "Engine.feed": "(self, role, record)",
    "Engine.step": "(self, rover, base=None)",
    "Engine.biases": "(self)",
    "Engine.calibration": "(self)",
    "Engine.diagnosis": "(self)",
    "Engine.check_result": "(self)",
    "EngineOptions": "(*, mode='kinematic', signals=None, mask_deg=10.0, base_xyz_m=None, "
    "rover_xyz_m=None, max_age_s=30.0, calibrate=True, inter_system=True, cross_frequency=False, "
    "declared_priors=True, likelihood='distance', particles=200, seed=0, noise=None)",
}
FIELDS = {
    "Epoch": "time_ns satellite signal code_m phase_cycles doppler_hz cn0_dbhz flags channel",
    "Station": "marker station_id receiver serial firmware antenna marker_xyz_m "
    "antenna_offset_enu_m glonass_biases_m",
    "KeplerEphemeris": "satellite toe_ns health",
    "GlonassEphemeris": "satellite toe_ns health",
    "Klobuchar": "alpha beta",
    "Solution": "time_ns status xyz_m covariance_m2 satellites ratio age_s",
    "Calibration": "rover base biases start_ns end_ns epochs",
    "BaselineResult": "fixed ratio rover_xyz_m base_xyz_m baseline_enu_m sigma_enu_m covariance_m2",
    "BasePosition": "xyz_m origin is_approximate antenna_height_m",
    "Bias": "kind band reference label value sigma unit state epochs_to_converge reason",
}
ERRORS = {"PhasecalError", "InputError", "NoResultError"}

OUTPUT = "-o --output"
SOURCES = "--nav --date --signals --mask --start --end --epochs --listen-only --record"
SOURCES += " --config"
PAIR = f"{SOURCES} --base-xyz --base-llh --calibration --no-prior --sp3 --antex --max-age --seed"
STATIONS = (
    "--base-average --rover-antenna-height --base-antenna-height --rover-antenna --base-antenna"
)
GRIDS = "--crs --geoid"
CALIBRATING = "--rover-xyz --kinematic --likelihood=distance|ratio --particles --cross-frequency"
CALIBRATING += " --method=default|tian"
PRODUCTS = "--sp3 --clk --antex --bias --erp --blq --met --tro --gpt2 --gmf --antenna --station"
COMMAND_LINE = {
    "demo": "",
    "solve": f"rover base {OUTPUT} {PAIR} --mode=kinematic|static|single-epoch --no-calibration "
    "--intra-system --noise --report --nmea",
    "calibrate": f"rover base {OUTPUT} {PAIR} {CALIBRATING} --report --precision --patience "
    "--no-store",
    "store": "pair",
    "export": f"file {OUTPUT} --to=rtklib|rtcm1230 --station-id --rover-bias",
    "inspect": f"source {SOURCES} --json",
    "convert": f"source {OUTPUT} {SOURCES} --nav-out --calibration",
    "ports": "addresses --probe --listen-only",
    "simulate": f"{OUTPUT} --serial --replay --scenario --format=rinex|ubx|sbf|trimble|rtcm3 "
    "--epochs --ifb-rate --fractional-isb --seed --speed --tcp --nav --date "
    "--ports --factory-settings --baud",
    "noise": f"rover base {OUTPUT} {PAIR} --model=edm|rsm1|rsm2|rsm3|cn0 --report",
    "baseline": f"rover base {OUTPUT} {PAIR} --estimator=ls|vce|sve --smoothing=fast|gcv|vce "
    "--magnitude --window --interval --noise --report",
    "ppp": f"source {OUTPUT} {SOURCES} {PRODUCTS} --mode=static|kinematic --hold "
    "--weights=equal|posterior|helmert --by-system --isb-interval --no-robust --no-gradients "
    "--resume --save-state --report --position --position-sigma --position-for --clock "
    "--zenith-delay --isb --direction=forward|both",
    "velocity": f"source {OUTPUT} {SOURCES} {PRODUCTS}",
    "batch": f"manifest {OUTPUT} {PAIR} {CALIBRATING} --workers --scheduler",
}
for name, added in {
    "solve": f"{STATIONS} {GRIDS} --events --marks",
    "calibrate": STATIONS,
    "noise": STATIONS,
    "baseline": f"{STATIONS} {GRIDS}",
    "ppp": f"{GRIDS} --antenna-height",
    "batch": f"{STATIONS} {GRIDS} --command=calibrate|solve|baseline --no-calibration --noise "
    "--mode=kinematic|static|single-epoch --intra-system --estimator=ls|vce|sve "
    "--smoothing=fast|gcv|vce --magnitude --window --interval",
}.items():
    COMMAND_LINE[name] += f" {added}"
COMMAND_LINE["solve"] += " --web --direction=forward|both"
COMMAND_LINE["batch"] += " --direction=forward|both"
COMMAND_LINE["calibrate"] += " --web"
COMMAND_LINE["relay"] = f"base {PAIR} {STATIONS} --to --rover --msm=4|7 --rover-bias --speed --web"
COMMAND_LINE["check"] = (
    f"rover base {PAIR} {STATIONS} --require --junit --mode=kinematic|static|single-epoch"
)
FUNCTIONS = {
    "relay_base": "relay", "check_receiver": "check",
    "solve_pair": "solve", "calibrate_pair": "calibrate", "adjust_baseline": "baseline",
    "estimate_noise": "noise", "solve_ppp": "ppp", "inspect_source": "inspect",
    "convert_source": "convert",
}  # fmt: skip
SHOWING_ONLY = {"-o", "--config", "--report", "--json", "--web"}

# Windows lacks these. Other packages may ask for them, since they know what to do without.
WITHOUT_POSIX = """
import builtins, importlib, os, pkgutil, signal
def refusing(name, importer=None, *rest, real=builtins.__import__, **keywords):
    is_ours = (importer or {}).get("__name__", "").startswith("phasecal")
    if is_ours and name in "fcntl grp posix pty pwd resource syslog termios tty".split():
        raise ImportError(name)
    return real(name, importer, *rest, **keywords)
builtins.__import__ = refusing
del os.openpty, os.mkfifo, os.wait4, os.O_NOCTTY, os.O_NONBLOCK
del signal.SIGALRM, signal.SIGHUP, signal.SIGKILL, signal.SIGPIPE
import phasecal
for module in pkgutil.walk_packages(phasecal.__path__, "phasecal."):
    if module.name != "phasecal.__main__":
        print(importlib.import_module(module.name).__name__)
"""


def python(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_public_names_are_these_and_the_manual_has_each():
    assert set(phasecal.__all__) == {name.split(".")[0] for name in [*SIGNATURES, *FIELDS, *ERRORS]}
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in phasecal.__all__ if f"`{name}" not in manual] == []
    assert all(issubclass(getattr(phasecal, name), phasecal.PhasecalError) for name in ERRORS)
    assert not hasattr(phasecal, "no_such_name")


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature_begins_as_promised_and_requires_nothing_more(name):
    first, _, method = name.partition(".")
    owner = getattr(phasecal, first)
    actual = inspect.signature(getattr(owner, method) if method else owner).parameters.values()
    promised = inspect.signature(eval(f"lambda {SIGNATURES[name][1:-1]}: None")).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in actual]
    assert bare[: len(promised)] == list(promised)
    assert all(each.default is not each.empty for each in bare[len(promised) :])


@pytest.mark.parametrize("name", FIELDS)
def test_record_has_its_promised_fields(name):
    assert set(FIELDS[name].split()) <= set(dir(getattr(phasecal, name)))


def test_commands_and_their_options_are_these():
    def spellings(parameter):
        choices = "|".join(getattr(parameter.type, "choices", ()))
        return [f"{name}={choices}" if choices else name for name in parameter.opts]

    actual = {
        name: {word for parameter in each.params for word in spellings(parameter)}
        for name, each in get_command(build_app()).commands.items()
    }
    assert actual == {name: set(words.split()) for name, words in COMMAND_LINE.items()}


@pytest.mark.parametrize(("function", "name"), FUNCTIONS.items())
def test_function_has_a_keyword_for_each_option_of_its_command(function, name):
    options = {word.partition("=")[0] for word in COMMAND_LINE[name].split()} - SHOWING_ONLY
    keywords = {option.removeprefix("--").replace("-", "_") for option in options}
    assert keywords <= set(inspect.signature(getattr(phasecal, function)).parameters)


def test_importing_the_package_loads_nothing_else():
    loaded = python("import sys, phasecal; print(*sys.modules)")
    assert [name for name in loaded if name.startswith(("phasecal.", "num", "typer"))] == []


def test_no_module_needs_posix_to_be_imported():
    assert "phasecal.simulator.serving.ports" in python(WITHOUT_POSIX)


def test_api_gives_the_positions_of_the_command_and_a_calibration_that_reads_back(tmp_path):
    rover, base, _, nav = arguments = write_pair(tmp_path)
    assert command("solve", *arguments, "--epochs", 12, "-o", tmp_path / "out.csv") == (0, "")
    rows = read_rows(tmp_path / "out.csv")
    engine = phasecal.Engine(navigation=phasecal.load_navigation(nav))
    with phasecal.open_pair(str(rover), base, epochs=12) as pair:
        solutions = list(filter(None, (engine.feed(role, record) for role, record in pair)))
    assert [(phasecal.to_iso(each.time_ns), each.status) for each in solutions] == [
        (row["time"], row["status"]) for row in rows
    ]
    written = [[float(row[axis]) for axis in ("x_m", "y_m", "z_m")] for row in rows]
    np.testing.assert_allclose([each.xyz_m for each in solutions], written, rtol=0, atol=1e-4)
    phasecal.save_calibration(engine.calibration(), str(tmp_path / "pair.json"))
    rate = phasecal.load_calibration(str(tmp_path / "pair.json")).biases[0]
    assert (rate.label, rate.state) == ("R1", "converged")
    assert rate.value == pytest.approx(RATE_M, abs=0.002)


def test_engine_steps_through_the_epochs_of_two_sources(tmp_path):
    rover, base, _, nav = write_pair(tmp_path, epochs=8)
    truth = json.loads((tmp_path / "truth.json").read_text())
    options = phasecal.EngineOptions(base_xyz_m=truth["base_xyz_m"])
    engine = phasecal.Engine(options, phasecal.load_navigation(nav))
    with phasecal.open_source(rover) as one, phasecal.open_source(base) as other:
        pairs = [both for both in zip(one, other, strict=True) if type(both[0]) is phasecal.Epoch]
    *_, last = (engine.step(*both) for both in pairs)
    assert (last.status, is_right(last.xyz_m, truth["rover_xyz_m"])) == ("fixed", True)


def test_api_solves_live_receivers_from_their_own_ephemerides(virtual_receivers):
    rig = virtual_receivers(format="rtcm3", tcp=True, epochs=40, signals="G1,E", patience_s=60)
    engine = phasecal.Engine()
    with phasecal.open_pair(rig.rover.address, rig.base.address, epochs=30) as pair:
        solutions = list(filter(None, (engine.feed(role, record) for role, record in pair)))
    fixed = [each.xyz_m for each in solutions if each.status == "fixed"]
    assert len(solutions) == 30
    assert {is_right(xyz_m, rig.truth.rover_xyz_m) for xyz_m in fixed} == {True}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mode", "Static"),
        ("likelihood", "best"),
        ("signals", "G9"),
        ("mask_deg", float("nan")),
        ("max_age_s", -1),
        ("particles", 0),
        ("seed", -1),
        ("base_xyz_m", (49.1, 12.9, 666.0)),
        ("rover_xyz_m", (6.37e6, 0.0)),
    ],
)
def test_engine_options_refuse_a_bad_value_by_name(name, value):
    with pytest.raises(phasecal.InputError, match=name):
        phasecal.EngineOptions(**{name: value})
