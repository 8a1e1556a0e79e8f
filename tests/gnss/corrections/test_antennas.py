import numpy as np
import pytest

from phasecal.gnss.corrections.antennas import Pattern
from phasecal.gnss.signals import band_id, satellite_id
from phasecal.gnss.time import from_calendar
from tests.ppp.sets import ESBJERG, FUJISAWA


def test_correction_is_the_variation_less_the_offset_along_the_line_of_sight():
    # The file gives north 0.50, east 0.04 and up 89.04 mm, and -7.45 mm at 30° from the zenith.
    azimuth, elevation = np.radians([0.0, 0.0, 90.0]), np.radians([90.0, 60.0, 60.0])
    antennas = ESBJERG.products.antennas
    found_m = antennas.range_correction_m("ASH701945E_M    SCIS", band_id("G1"), azimuth, elevation)
    up_mm = 89.04 * np.sin(np.radians(60))
    assert 1000 * found_m == pytest.approx([-89.04, -7.45 - up_mm - 0.25, -7.45 - up_mm - 0.02])


def test_a_band_without_calibration_takes_the_nearest_frequency():
    antenna = ESBJERG.products.antennas.receiver("ash701945e_m scis")
    heights_m = [antenna.pattern(band_id(name)).offset_m[2] for name in ("R1", "E5", "C6")]
    assert heights_m == pytest.approx([0.08904, 0.11896, 0.11896])


def test_variation_is_interpolated_in_azimuth_and_angle():
    grid_m = np.array([[0.0, 1], [0, 3], [0, 5], [0, 7], [0, 1]])
    pattern = Pattern(np.zeros(3), np.radians([0.0, 90.0]), grid_m)
    found_m = pattern.range_correction_m(np.radians([45, -45, 360]), np.radians([90, 45, 100]))
    assert found_m == pytest.approx([2, 2, 1])


def test_a_satellite_number_names_the_vehicle_of_that_day():
    find, g01 = FUJISAWA.products.antennas.satellite, satellite_id("G01")
    blocks = [find(g01, from_calendar(year, 6, 1)).model for year in (2000, 2020, 2025)]
    assert blocks == ["BLOCK IIA", "BLOCK IIF", "BLOCK IIIA"]


def test_missing_antennas_and_radomes_are_named_once(caplog):
    antennas = FUJISAWA.products.antennas
    assert antennas.receiver("TRM159900.00    DOME").model == "TRM159900.00    NONE"
    for _ in range(2):
        assert antennas.range_correction_m("HOMEMADE", 1, np.zeros(1), np.ones(1)) == [0.0]
    assert ["DOME" in line for line in caplog.messages] == [True, False]
    assert "'HOMEMADE NONE'" in caplog.messages[1]
