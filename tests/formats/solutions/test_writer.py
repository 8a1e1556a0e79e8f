import json
import math
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from pynmeagps import NMEAReader

from phasecal.errors import InputError
from phasecal.formats.solutions.nmea import sentences
from phasecal.formats.solutions.table import SolutionTable
from phasecal.formats.solutions.writer import open_solution_writer
from phasecal.gnss.base_position import BasePosition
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


EGM96_M = 29.757  # at the tests' place, by PROJ's egm96_15.gtx
BASE = BasePosition((1801000.0, -5011000.0, -3501000.0), "header", 1.5)


def ogrinfo(path, *layers):
    words = [program("ogrinfo"), "-ro", *([] if layers else ["-al"]), path, *layers]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout


def points(text):
    return [list(map(float, each.split())) for each in re.findall(r"POINT(?: Z)? \((.*)\)", text)]


def test_gdal_reads_kml_with_a_colour_for_each_status(written):
    path = written("out.kml")
    text = ogrinfo(path)
    assert points(text) == [pytest.approx([-70.25, -33.5, 600 - EGM96_M], abs=0.25)] * 2
    assert re.findall(r"status \(String\) = (\w+)", text) == ["fixed", "float"]
    assert "2020/06/24 23:59:52+00" in text
    colours = dict(re.findall(r'<Style id="(\w+)"><IconStyle><color>(\w+)', path.read_text()))
    used = re.findall(r"<styleUrl>#(\w+)", path.read_text())
    assert len({colours[name] for name in used}) == 2


def test_gdal_reads_gpx_with_the_status_and_a_break_at_the_outage(written):
    text = ogrinfo(written("out.gpx"), "track_points")
    assert points(text) == [[-70.25, -33.5]] * 2
    assert re.findall(r"  type \(String\) = (\w+)", text) == ["fixed", "float"]
    assert re.findall(r"track_seg_id \(Integer\) = (\d)", text) == ["0", "1"]
    above_m, geoid_m = (
        float(re.search(rf"{n} \(Real\) = (.*)", text)[1]) for n in ("ele", "height")
    )
    assert (above_m + geoid_m, geoid_m) == (pytest.approx(600), pytest.approx(EGM96_M, abs=0.25))


def test_gpsd_reads_the_position_heights_speed_and_course():
    velocity_mps = np.array([3.0, -4.0, 0.5]) @ enu_axes(solution(0, "fixed").xyz_m)
    moving = (replace(solution(k, "fixed"), velocity_mps=velocity_mps) for k in range(4))
    log = b"".join(map(sentences, moving))
    done = subprocess.run([program("gpsdecode")], input=log, capture_output=True, check=True)
    *_, last = (each for each in map(json.loads, done.stdout.splitlines()) if "altHAE" in each)
    assert (last["lat"], last["lon"], last["status"]) == (-33.5, -70.25, 3)  # 3 is RTK fixed
    assert (last["altHAE"], last["geoidSep"]) == (600.0, pytest.approx(EGM96_M, abs=0.25))
    assert (last["speed"], last["track"]) == pytest.approx((5.0, 143.13), abs=0.002)
    vtg = NMEAReader.parse(log.splitlines(keepends=True)[1])
    assert (vtg.cogt, vtg.sogk, vtg.sogn) == (143.13, 18.0, 9.719)


def test_rows_have_the_true_time_and_the_local_velocity(tmp_path):
    still = solution(0, "fixed")
    velocity_mps = np.array([3.0, -4.0, 0.5]) @ enu_axes(still.xyz_m)
    with open_solution_writer(tmp_path / "out.csv") as writer:
        writer.write(replace(still, clock_offset_s=0.013, velocity_mps=velocity_mps))
        writer.write(still)
    first, second = read_rows(tmp_path / "out.csv")
    assert (first["time"], second["ve_mps"]) == ("2020-06-25T00:00:09.987", "")
    assert [float(first[f"v{axis}_mps"]) for axis in "enu"] == [3.0, -4.0, 0.5]


@pytest.mark.parametrize("name", ["out.geojson", "out.kml", "out.gpx"])
def test_live_file_is_whole_after_every_row_and_states_a_late_base(tmp_path, name):
    known = []
    path, copy = tmp_path / name, tmp_path / f"copy-{name}"
    with open_solution_writer(path, live=True, base=lambda: next(iter(known), None)) as writer:
        for count in (1, 2, 3):
            writer.write(solution(count, "float"))
            shutil.copy(path, copy)  # what a kill at this moment would leave
            assert len(points(ogrinfo(copy))) == count
            assert ("header" in copy.read_text()) == bool(known)
            known.append(BASE)
    assert path.read_bytes() == copy.read_bytes()


def test_a_format_that_is_not_written_is_refused(written):
    with pytest.raises(InputError, match=r"\.kmz is not written"):
        written("out.kmz")
