import gzip
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from phasecal.biascal.records.removal import remove_biases, without_biases
from phasecal.errors import InputError
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import SATELLITE_COUNT, UNKNOWN_CHANNEL, satellite_id, signal_id
from tests.calibrations import ROVER, calibration, isb, rate
from tests.simulated_pairs import command
from tests.support import case, is_right, program

NO_CHANNELS = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)


def epoch(*rows):
    satellites, signals, channels = zip(*rows, strict=True)
    return Epoch.from_columns(
        0, [*map(satellite_id, satellites)], [*map(signal_id, signals)], 2e7, 0.0, channel=channels
    )


def test_only_converged_biases_of_one_frequency_leave_the_phases():
    channels = NO_CHANNELS.copy()
    channels[satellite_id("R02")] = -4
    rows = epoch(
        ("R01", "R1C", 6), ("R02", "R1P", UNKNOWN_CHANNEL), ("R01", "R2C", 6),
        ("E01", "E1C", 0), ("E01", "E1X", 0), ("C11", "C2I", 0), ("G01", "G1C", UNKNOWN_CHANNEL),
    )  # fmt: skip
    biases = calibration(
        rate(0.02),
        rate(0.02, band="R2", state="ambiguous"),
        isb(0.25),
        isb(0.1, band="C2", approximate_isb_m=3.0),
    )
    corrected = remove_biases(rows, biases, channels)
    # The wavelengths of channels 6 and -4 are 186.743 mm and 187.400 mm.
    expected = [-120 / 186.743, 80 / 187.400, 0, -0.25, -0.25, 0, 0]
    assert corrected.phase_cycles == pytest.approx(expected, abs=1e-5)
    assert (corrected.code_m == 2e7).all()
    assert not rows.phase_cycles.any()


def test_a_phase_of_unknown_channel_is_left_out_with_one_warning(caplog):
    rows = epoch(("R07", "R1C", UNKNOWN_CHANNEL))
    corrected = list(without_biases([rows, rows], calibration(rate(0.02)), NO_CHANNELS))
    assert np.isnan(corrected[1].phase_cycles).all()
    assert caplog.text.count("R07") == 1


def test_a_leica_rover_made_like_an_aligned_base_declares_no_bias():
    leica = replace(ROVER, glonass_biases_m={"R1C": -71.94})
    (station,) = without_biases([leica], calibration(rate(0.02526)), NO_CHANNELS)
    assert station.glonass_biases_m == {"R1C": pytest.approx(0, abs=0.01)}


def test_a_calibration_with_nothing_converged_is_refused():
    with pytest.raises(InputError, match="no converged bias"):
        list(without_biases([ROVER], calibration(rate(0.02, state="searching")), NO_CHANNELS))


def test_stock_rtklib_fixes_glonass_on_wettzell_only_after_the_biases_are_removed(tmp_path):
    wettzell, found = case("wettzell"), tmp_path / "pair.json"
    assert command("calibrate", *wettzell.arguments, "--no-prior", "-o", found) == (0, "")
    removal = ["--calibration", found, "-o", tmp_path / "after.obs"]
    assert command("convert", wettzell.rover, *removal) == (0, "")
    originals = {"before.obs": wettzell.rover, "base.obs": wettzell.base, "nav": wettzell.nav[0]}
    for name, path in originals.items():
        (tmp_path / name).write_bytes(gzip.decompress(path.read_bytes()))
    (tmp_path / "conf").write_text(
        "pos1-navsys=5\npos2-gloarmode=on\nant1-anttype=*\nant2-anttype=*\n"
    )

    def fixes(rover):
        options = ["-k", "conf", "-p", "2", "-f", "2", "-e", "-r", *map(str, wettzell.base_xyz)]
        words = [program("rnx2rtkp"), *options, rover, "base.obs", "nav"]
        text = subprocess.run(
            words, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout
        rows = [line.split() for line in text.splitlines() if not line.startswith("%")]
        assert len(rows) == 120
        return [row[2:5] for row in rows if row[5] == "1"]

    assert not fixes("before.obs")
    after = fixes("after.obs")
    assert len(after) >= 114
    assert all(is_right(xyz, wettzell.rover_xyz) for xyz in after)
