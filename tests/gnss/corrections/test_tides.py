import json

import numpy as np
import pytest

from phasecal.gnss.corrections.sun_moon import sun_and_moon_m
from phasecal.gnss.corrections.tides import OceanLoading, PolarMotion, solid_tide_m
from phasecal.gnss.frames import from_geodetic
from phasecal.gnss.time import SECOND_NS, from_calendar, from_utc
from phasecal.gnss.vectors import length, unit
from tests.support import recording


@pytest.mark.parametrize("number", [0, 1, 2])
def test_solid_tide_reproduces_the_iers_cases_to_a_fifth_of_a_millimetre(number):
    cases = json.loads(recording("models/iers_test_values.json").read_text())["DEHANTTIDEINEL"]
    case = cases[number]
    station, sun, moon = (np.array([case[key]]) for key in ("xsta_m", "xsun_m", "xmon_m"))
    time_ns = np.array([from_utc(from_calendar(*case["date"]))])
    assert solid_tide_m(station, time_ns, sun, moon)[0] == pytest.approx(case["dxtide_m"], abs=2e-4)


def test_ocean_loading_follows_the_iers_hardisp_case_of_onsala():
    amplitude = [
        [352, 123, 80, 32, 187, 112, 63, 3, 82, 44, 37],
        [144, 35, 35, 8, 53, 49, 18, 9, 12, 5, 6],
        [86, 23, 23, 6, 29, 28, 10, 7, 4, 2, 1],
    ]
    lag_deg = [
        [-64.7, -52.0, -96.2, -55.2, -58.8, -151.4, -65.6, -138.1, 8.4, 5.2, 2.1],
        [85.5, 114.5, 56.5, 113.6, 99.4, 19.1, 94.1, -10.4, -167.4, -170.0, -177.7],
        [109.5, 147.0, 92.7, 148.8, 50.5, -55.1, 36.4, -170.4, -15.0, 2.3, 5.2],
    ]
    up_south_west_mm = {
        0: (3.513, -1.893, -1.513),
        5: (-1.639, 0.800, 0.695),
        11: (6.926, -0.510, -2.503),
        18: (-8.606, 1.637, 3.347),
        22: (-1.113, -0.808, -0.600),
    }
    time_ns = (
        from_utc(from_calendar(2009, 6, 25)) + np.array([*up_south_west_mm]) * 3600 * SECOND_NS
    )
    loading = OceanLoading(np.array(amplitude) * 1e-5, np.array(lag_deg))
    found_mm = 1000 * loading.displacement_enu_m(time_ns)[:, ::-1] * [1, -1, -1]
    assert found_mm == pytest.approx(np.array([*up_south_west_mm.values()]), abs=0.6)


def test_ground_sinks_on_the_side_that_the_pole_leans_toward():
    # There the station is nearer the axis, and so the centrifugal potential is lower.
    time_ns = np.array([from_calendar(2000, 1, 1, 12)])
    pole = PolarMotion(time_ns, np.array([0.055 + 0.3]), np.array([0.3205]))
    shift_m = pole.displacement_enu_m(time_ns, np.radians([45.0]), np.radians([0.0]))[0]
    potential = 7.292115e-5**2 * 6.378e6**2 / 2 * np.radians(0.3 / 3600)
    assert shift_m == pytest.approx([0, 0, -0.6207 * potential / 9.8], abs=3e-4)


def test_sun_and_moon_line_up_over_illinois_at_the_eclipse_of_2017():
    # Greatest eclipse: 18:25:32 UTC, seen from 36.97° N, 87.67° W.
    sun_m, moon_m = sun_and_moon_m(np.array([from_utc(from_calendar(2017, 8, 21, 18, 25, 32))]))
    place_m = from_geodetic(np.radians(36.97), np.radians(-87.67), 0.0)
    assert np.degrees(length(unit(sun_m - place_m) - unit(moon_m - place_m)))[0] < 0.02
