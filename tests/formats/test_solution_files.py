import json
import math
import re
import subprocess

import numpy as np
import pytest
from pynmeagps import NMEAReader

from phasecal.errors import InputError
from phasecal.formats.nmea import sentences
from phasecal.formats.solutions.table import SolutionTable
from phasecal.formats.solutions.writer import open_solution_writer
from phasecal.gnss.frames import enu_axes, from_geodetic
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import from_iso
from tests.support import program, read_rows

START_NS = from_iso("2020-06-25T00:00:10")


def solution(second, status, latitude_deg=-33.5, longitude_deg=-70.25):
    xyz_m = from_geodetic(math.radians(latitude_deg), math.radians(longitude_deg), 600.0)
    local = np.array([[9e-4, 6e-4, 0.0], [6e-4, 16e-4, 0.0], [0.0, 0.0, 25e-4]])
    covariance = enu_axes(xyz_m).T @ local @ enu_axes(xyz_m)
    return Solution(START_NS + second * 10**9, status, xyz_m, covariance, 12, math.inf, 1.5, 9, 0.8)


@pytest.fixture
def written(tmp_path):
    def write(name, **options):
        with open_solution_writer(tmp_path / name, **options) as writer:
            writer.write(solution(0, "fixed"), (2.5, "=a,b") if options else ())
            writer.write(Solution(START_NS + 10**9, "none"))
            writer.write(solution(2, "float"))
        return tmp_path / name

    return write


def test_csv_has_a_row_for_every_epoch(written):
    fixed, none, _ = read_rows(written("out.csv", table=SolutionTable(("zenith_m", "note"))))
    assert fixed["time"] == "2020-06-25T00:00:10.000"
    assert [float(fixed[name]) for name in ("latitude_deg", "longitude_deg")] == [-33.5, -70.25]
    assert [float(fixed[f"sigma_{axis}_m"]) for axis in "enu"] == [0.03, 0.04, 0.05]
    assert (fixed["ratio"], fixed["zenith_m"], fixed["note"]) == ("999.90", "2.5000", "'=a,b")
    assert (none["status"], none["x_m"], none["age_s"], none["note"]) == ("none", "", "", "")


@pytest.mark.parametrize("name", ["out.pos", "out.NMEA"])
def test_rtklib_reads_the_position_time_and_status(written, name, tmp_path):
    track = tmp_path / "out.gpx"
    command = [program("pos2kml"), "-gpx", "-a", "-tg", "-o", track, written(name)]
    subprocess.run(command, check=True, capture_output=True)
    first, last = (
        point for point in re.findall("<wpt.*?</wpt>", track.read_text(), re.S) if "-33" in point
    )
    assert '<wpt lat="-33.500000000" lon="-70.250000000">' in first
    assert "<time>2020-06-25T00:00:10.00Z</time>" in first
    assert "<fix>fix</fix>" in first
    assert "<fix>float</fix>" in last


def test_geojson_is_longitude_first_and_strict_json(written):
    text = written("out.geojson").read_text()
    fixed, none, _ = json.loads(text, parse_constant=pytest.fail)["features"]
    assert fixed["geometry"] == {"type": "Point", "coordinates": [-70.25, -33.5, 600.0]}
    assert (none["geometry"], none["properties"]["status"]) == (None, "none")


def test_nmea_is_in_utc_with_the_error_ellipse():
    lines = sentences(solution(0, "fixed")).splitlines(keepends=True)
    rmc, _, gga, gst = map(NMEAReader.parse, lines)
    assert (str(rmc.date), str(gga.time), rmc.posMode) == ("2020-06-24", "23:59:52", "R")
    assert (gga.lat, gga.lon, gga.alt + gga.sep) == (-33.5, -70.25, 600.0)
    assert (gga.quality, gga.numSV, gga.HDOP, gga.diffAge) == (4, 12, 0.8, 1.5)
    variances, axes = np.linalg.eigh([[9e-4, 6e-4], [6e-4, 16e-4]])
    assert [gst.stdMinor, gst.stdMajor] == pytest.approx(np.sqrt(variances), abs=5e-4)
    assert gst.orient == pytest.approx(math.degrees(math.atan2(*axes[:, 1])) % 180, abs=0.05)
    assert (gst.stdLat, gst.stdLong, gst.stdAlt) == (0.04, 0.03, 0.05)


def test_nmea_minutes_never_round_to_sixty():
    assert b",4900.0000000,N," in sentences(solution(0, "fixed", latitude_deg=49 - 1e-11))


def fail_after(path, rows, live):
    with open_solution_writer(path, live=live) as writer:
        for second in range(rows):
            writer.write(solution(second, "fixed"))
            assert not live or path.read_text().count("fixed") == second + 1
        raise InputError("the source failed")


@pytest.mark.parametrize(("rows", "live"), [(2, False), (0, True)])
def test_failed_run_keeps_the_earlier_file(tmp_path, rows, live):
    (path := tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(InputError):
        fail_after(path, rows, live)
    assert path.read_text() == "earlier"


def test_live_rows_show_at_once_and_a_failure_leaves_a_whole_file(tmp_path):
    with pytest.raises(InputError):
        fail_after(path := tmp_path / "out.geojson", 2, live=True)
    assert len(json.loads(path.read_text())["features"]) == 2
