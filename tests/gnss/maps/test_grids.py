import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.gnss.maps.geoid import geoid_height_m
from phasecal.gnss.maps.grids import GeoidGrid, Projection
from tests.support import program


@pytest.fixture(scope="module")
def egm96():
    program("ogrinfo")  # GDAL brings Debian's proj-data
    return Path("/usr/share/proj/egm96_15.gtx")


def test_built_in_geoid_is_within_a_quarter_metre_of_egm96_everywhere(egm96):
    grid, random = GeoidGrid(egm96), np.random.default_rng(1)
    places = [*random.uniform([-90, -180], [90, 180], (5000, 2)).tolist(), (90, 0), (-90, 179.9)]
    errors_m = [geoid_height_m(*place) - grid.height_m(*place) for place in places]
    assert np.abs(errors_m).max() < 0.251
    assert geoid_height_m(10, 180) == geoid_height_m(10, -180)


def test_geotiff_in_a_folder_with_a_space_gives_what_its_gtx_gives(egm96, tmp_path, caplog):
    (folder := tmp_path / "my grids").mkdir()
    window = ["-projwin", "12", "50", "14", "48"]
    subprocess.run([program("gdal_translate"), "-q", *window, egm96, folder / "a.tif"], check=True)
    part = GeoidGrid(folder / "a.tif")
    assert part.height_m(49.14, 12.88) == pytest.approx(GeoidGrid(egm96).height_m(49.14, 12.88))
    assert part.height_m(35, 139) is None
    assert "no value at latitude 35.00" in caplog.text


def test_gtx_is_read_from_its_south_west_corner(tmp_path):
    (path := tmp_path / "a.gtx").write_bytes(struct.pack(">4d2i4f", 49, 12, 1, 1, 2, 2, 1, 2, 3, 4))
    assert GeoidGrid(path).height_m(49.25, 12.5) == pytest.approx(2.0)
    with pytest.raises(InputError, match="no geoid grid"):
        GeoidGrid(shutil.copy(__file__, tmp_path / "b.gtx"))


def test_utm_on_the_central_meridian_is_the_scaled_meridian_arc():
    quarter_meridian_to_45_m = 4_984_944.378  # on GRS 80
    expected_m = 500_000, 0.9996 * quarter_meridian_to_45_m
    assert Projection("EPSG:25833").project_m(45, 15) == pytest.approx(expected_m, abs=0.001)


def test_easting_comes_first_and_in_metres_whatever_the_crs_says(caplog):
    assert Projection(2193).project_m(-41, 173)[0] == pytest.approx(1_600_000)  # northing first
    origin = Projection("epsg:2263").project_m(40 + 1 / 6, -74)  # in US survey feet
    assert origin == pytest.approx((300_000, 0), abs=0.001)
    assert "the results are in metres" in caplog.text


def test_a_place_outside_the_zone_is_pointed_out(caplog):
    Projection("EPSG:32633").project_m(35, 139)
    assert "outside the area of WGS 84 / UTM zone 33N" in caplog.text


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("EPSG:27700", "datum shift"),
        ("EPSG:2100", "datum shift"),  # on GRS 80, yet 300 m aside
        ("EPSG:4326", "no map projection"),
        ("EPSG:5972", "give EPSG:25832"),
        ("EPSG:1", "no known"),
    ],
)
def test_a_crs_that_cannot_be_honoured_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        Projection(name)
