import math
from contextlib import suppress

import numpy as np
import pytest

import phasecal
from phasecal.gnss.frames import enu_axes, to_degrees
from tests.simulated_pairs import command
from tests.support import case, is_right, recording

DELFT = "hard/delft/"


def solve(name, **options):
    pair = case(name)
    return phasecal.solve_pair(pair.rover, pair.base, nav=pair.nav, **{"epochs": 8} | options)


def solve_delft(**options):
    files = (recording(DELFT + name) for name in ("delf0010.21d.gz", "zegv0010.21d.gz"))
    nav = recording(DELFT + "CBW100NLD_R_20210010000_01D_MN.rnx.gz")
    return phasecal.solve_pair(*files, nav=nav, epochs=3, **options)[-1].xyz_m


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return phasecal.simulate_pair(tmp_path_factory.mktemp("pair"), epochs=20, ifb_rate=0.03)


@pytest.mark.parametrize("name", ["a.pos", "a.geojson", "a.kml", "a.gpx"])
def test_an_approximate_base_is_warned_of_and_stated_in_the_file(name, tmp_path, caplog):
    base = solve("fujisawa", output=tmp_path / name, epochs=2).base()
    assert (base.origin, math.dist(base.xyz_m, case("fujisawa").base_xyz) > 8) == ("header", True)
    assert "the base's position is approximate" in caplog.text
    text = (tmp_path / name).read_text()
    assert "header" in text
    assert f"{base.llh[0]:.9f}" in text or str(base.xyz_m[0]) in text


@pytest.mark.parametrize("name", ["solve", "baseline", "calibrate"])
def test_summary_and_json_state_the_base(name, pair, tmp_path, capfd):
    page, result = tmp_path / "a.html", tmp_path / "a.geojson"
    report = ["--report", page, "--signals", "G1,G2"] if name == "baseline" else []
    command(name, pair.rover, pair.base, "--nav", pair.nav, "-o", result, *report)
    for text in (capfd.readouterr().err, *([page.read_text()] if report else [])):
        assert "Base: latitude 35.000000000" in text
        assert "approximate, from its RINEX header" in text
    assert '"base_origin": "header"' in result.read_text()


@pytest.mark.parametrize(("name", "geoid_m"), [("fujisawa", 38), ("wettzell", 47), ("galway", 58)])
def test_a_height_above_the_sea_is_named_as_the_likely_cause(name, geoid_m, caplog):
    latitude, longitude, height_m = to_degrees(case(name).base_xyz)
    assert solve(name, base_llh=(latitude, longitude, height_m)).base().origin == "given"
    assert "base's" not in caplog.text.replace("and the base's", "")
    with suppress(phasecal.InputError):  # the engine refuses the largest
        solve(name, base_llh=(latitude, longitude, height_m - geoid_m))
    assert "height above sea level?" in caplog.text


def test_a_base_thirty_metres_aside_is_warned_of(caplog):
    true_m = np.array(case("wettzell").base_xyz)
    solve("wettzell", base_xyz=true_m + 30 * enu_axes(true_m)[0])
    assert "30 m aside" in caplog.text


def test_unlike_antennas_are_corrected_at_both_ends_or_at_neither(tmp_path, caplog):
    antex = recording(DELFT + "antennas.atx.gz")
    plain_m = solve_delft()
    assert "TRM29659.00 UNAV and the base's SEPCHOKE_B3E6 SPKE" in caplog.text
    caplog.clear()
    assert math.dist(solve_delft(antex=antex), plain_m) > 0.02
    assert "antenna" not in caplog.text

    toulouse = {"antex": antex, "base_antenna": "TRM29659.00 UNAV"}  # its rover's is not there
    plain_m = solve("toulouse")[-1].xyz_m
    assert math.dist(solve("toulouse", **toulouse)[-1].xyz_m, plain_m) < 0.001
    assert "neither antenna is corrected" in caplog.text
    centre_m = solve("toulouse", rover_antenna="none", **toulouse)[-1].xyz_m
    assert 0.05 < enu_axes(plain_m)[2] @ (centre_m - plain_m) < 0.13
    both_m = solve("toulouse", rover_antenna="trm29659.00 unav", **toulouse)[-1].xyz_m
    assert math.dist(both_m, plain_m) < 0.002
    with pytest.raises(phasecal.InputError, match="`rover_antenna`: `antex` has no antenna"):
        solve("toulouse", rover_antenna="TRM1", **toulouse)


@pytest.mark.parametrize("wire_format", ["rinex", "ubx", "rtcm3"])
def test_antenna_heights_lead_from_the_markers_to_the_antennas(tmp_path, wire_format):
    pair = phasecal.simulate_pair(tmp_path, epochs=10, format=wire_format)
    base_m, rover_m = np.array(pair.truth.base_xyz_m), np.array(pair.truth.rover_xyz_m)
    up = enu_axes(base_m)[2]
    options = {"nav": pair.nav, "date": "2024-05-08"}
    options |= {"rover_antenna_height": 2.0, "base_antenna_height": 1.25}
    # RTCM declares the antenna's place, which a height must not move.
    options |= {} if wire_format == "rtcm3" else {"base_xyz": base_m - 1.25 * up}
    result = phasecal.adjust_baseline(pair.rover, pair.base, **options)
    assert result.rover_xyz_m == pytest.approx(rover_m - 2 * up, abs=0.01, rel=0)
    assert result.base_xyz_m == pytest.approx(base_m - 1.25 * up, abs=0.001, rel=0)


def test_the_average_places_the_base_from_the_first_epoch_on(caplog):
    solutions, true = solve("fujisawa", base_average=30), case("fujisawa")
    error_m = np.subtract(solutions.base().xyz_m, true.base_xyz)
    assert (solutions.base().origin, np.linalg.norm(error_m) < 3) == ("average", True)
    assert all(is_right(each.xyz_m - error_m, true.rover_xyz) for each in solutions)
    assert "the mean of its own point fixes" in caplog.text


def test_a_live_base_is_used_once_its_average_is_known(virtual_receivers):
    rig = virtual_receivers(format="ubx", tcp=True, epochs=40, signals="G1,G2,E", patience_s=60)
    run = phasecal.solve_pair(rig.rover.address, rig.base.address, base_average=8, epochs=30)
    statuses = [solution.status for solution in run]
    assert ("fixed" in statuses[:6], statuses[-1]) == (False, "fixed")
    assert math.dist(run.base().xyz_m, rig.truth.base_xyz_m) < 10
    assert len(run.columns()["status"]) == 30


def test_one_receivers_data_in_both_roles_is_refused_whatever_the_format():
    galway = case("galway")
    log = galway.rover.with_name("rover-20181004-1237.ubx.gz")
    with pytest.raises(phasecal.InputError, match="the same observations"):
        phasecal.solve_pair(log, galway.rover, nav=galway.nav)


def test_biases_are_removed_only_once(pair, tmp_path):
    calibration = phasecal.calibrate_pair(pair.rover, pair.base, nav=pair.nav)
    clean, copy = tmp_path / "clean.obs", tmp_path / "copy.obs"
    phasecal.convert_source(pair.rover, clean, calibration=calibration)
    phasecal.convert_source(clean, copy)
    with pytest.raises(phasecal.InputError, match="already removed"):
        phasecal.convert_source(copy, tmp_path / "twice.obs", calibration=calibration)
    with pytest.raises(phasecal.InputError, match="already removed"):
        phasecal.solve_pair(copy, pair.base, nav=pair.nav, calibration=calibration)
    remainder = phasecal.calibrate_pair(copy, pair.base, nav=pair.nav)
    assert phasecal.solve_pair(copy, pair.base, nav=pair.nav, calibration=remainder)
