import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

from phasecal import convert_source
from phasecal.errors import InputError, NoResultError
from phasecal.formats.rinex import read_navigation, read_observations
from phasecal.gnss.ephemeris import Klobuchar
from tests.formats.rinex.helpers import contents, epochs_of, measurements, measurements_by_rtklib
from tests.support import case, phasecal, program, recording

F9P_LOG = "streams/ubx/qzsl6tool_20230919.ubx"


def converted(source, output, navigation=None, calibration=None, **arguments):
    convert_source(source, output, nav_out=navigation, calibration=calibration, **arguments)
    return output


def test_rtklib_reads_a_converted_log_and_positions_from_it(tmp_path):
    observations, navigation = tmp_path / "out.obs", tmp_path / "out.nav"
    done = phasecal("convert", recording(F9P_LOG), "-o", observations, "--nav-out", navigation)
    assert (done.stdout, "36 epochs" in done.stderr) == ("", True)
    assert measurements_by_rtklib(observations, tmp_path) == measurements(observations)
    orbits = [each for each in read_navigation(navigation) if not isinstance(each, Klobuchar)]
    assert {each.satellite // 100 for each in orbits} >= {0, 1, 2, 3}

    command = [program("rnx2rtkp"), "-p", "0", "-sys", "G,R,E,C", observations, navigation]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    places = np.loadtxt(text.splitlines(), comments="%", usecols=(2, 3))
    # The receiver's own fix is in the log, as degrees and minutes.
    gga = recording(F9P_LOG).read_bytes().split(b"$GNGGA,")[1].split(b",")
    own = [float(text) // 100 + float(text) % 100 / 60 for text in (gga[1], gga[3])]
    assert len(places) > 30
    assert np.abs(places - own).max() < 2e-4


def test_calibration_is_removed_from_the_phases_and_from_the_header(tmp_path):
    leica, rate_m = case("wettzell").base, 71.94 / 2848
    assert next(read_observations(leica)).glonass_biases_m["R1C"] == -71.94
    bias = {"kind": "ifb_rate", "band": "R1", "value": rate_m, "sigma": 1e-4, "unit": "m/channel"}
    document = {"format": 1, "rover": {}, "base": {}, "biases": [bias | {"state": "converged"}]}
    (calibration := tmp_path / "pair.json").write_text(json.dumps(document))
    output = converted(leica, tmp_path / "out.obs", calibration=calibration, epochs=1)

    station, (_, after) = contents(output)
    before = contents(leica)[1][1]
    assert (station.glonass_biases_m["R1C"], station.glonass_biases_m["R2C"]) == (0, -71.94)
    wavelength_m = 299_792_458 / (1602e6 - 4 * 562_500)  # R02 is on channel -4
    moved_m = (before["R02 1C"][1] - after["R02 1C"][1]) * wavelength_m
    assert moved_m == pytest.approx(-4 * rate_m, abs=2e-4)
    assert after["G05 1C"] == before["G05 1C"]


def test_mask_keeps_the_satellites_that_rtklib_sees_above_it(tmp_path):
    nagoya, navigation = case("nagoya"), tmp_path / "out.nav"
    options = {"nav": [str(nagoya.nav[0])], "signals": "G1,E1", "epochs": 1}
    whole = converted(nagoya.rover, tmp_path / "all.obs", navigation, **options)
    (masked,) = epochs_of(converted(nagoya.rover, tmp_path / "high.obs", mask=30.0, **options))
    command = [program("rnx2rtkp"), "-p", "0", "-m", "30", "-sys", "G,E", whole, navigation]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert len(masked) == int(text.splitlines()[-1].split()[6]) < len(epochs_of(whole)[0])


def test_no_output_overwrites_an_input_or_the_other_output(tmp_path):
    text = recording("rinex/VLNS0010.22O").read_bytes()
    (source := tmp_path / "hour1.obs").write_bytes(text)
    with pytest.raises(InputError, match="already reads or writes"):
        converted(tmp_path / "hour*.obs", source)
    with pytest.raises(InputError, match="already reads or writes"):
        converted(source, tmp_path / "out", tmp_path / "out")
    assert source.read_bytes() == text
    assert list(tmp_path.iterdir()) == [source]


def test_source_with_nothing_to_write_leaves_earlier_outputs(tmp_path):
    outputs = tmp_path / "out.obs", tmp_path / "out.nav"
    for path in outputs:
        path.write_text("earlier")
    with pytest.raises(NoResultError, match="no observations"):
        converted(recording("rinex/VLNS0010.22O"), *outputs, start="2030-01-01")
    assert [path.read_text() for path in outputs] == ["earlier", "earlier"]


def test_full_disk_is_reported():
    with pytest.raises(InputError, match="/dev/full: cannot write it: No space"):
        converted(recording("rinex/VLNS0010.22O"), "/dev/full")


def test_ctrl_c_on_a_live_source_leaves_whole_files(tmp_path):
    output, navigation = tmp_path / "out.obs", tmp_path / "out.nav"
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        arguments = ["convert", address, "--listen-only", "-o", output, "--nav-out", navigation]
        with subprocess.Popen([sys.executable, "-m", "phasecal", *arguments]) as process:
            try:
                with server.accept()[0] as link:
                    link.sendall(recording(F9P_LOG).read_bytes())
                # The client comes back only when it has read all that the first link held.
                with server.accept()[0]:
                    process.send_signal(signal.SIGINT)
                    assert process.wait(120) == 0
            finally:
                process.kill()
    assert contents(output) == contents(converted(recording(F9P_LOG), tmp_path / "stored.obs"))
    assert len(list(read_navigation(navigation))) > 20
