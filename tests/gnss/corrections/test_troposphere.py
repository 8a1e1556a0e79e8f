import json
import math

import numpy as np
import pytest

from phasecal.formats.products.weather import read_gmf, read_gpt2, read_met
from phasecal.gnss.corrections.troposphere import Gpt2, Weather, vienna_mapping
from phasecal.gnss.time import SECOND_NS, from_calendar
from tests.support import recording


@pytest.fixture(scope="module")
def iers():
    return json.loads(recording("models/iers_test_values.json").read_text())


@pytest.fixture(scope="module")
def gpt2():
    return read_gpt2(recording("models/gpt2_5.grd"))


def test_gmf_reproduces_the_iers_case(iers):
    case = iers["GMF"]
    gmf = read_gmf(recording("models/gmf_coefficients.csv"))
    a = gmf.coefficients(case["mjd"], case["lat_rad"], case["lon_rad"])
    elevation = math.pi / 2 - case["zd_rad"]
    found = vienna_mapping(*a, case["mjd"], case["lat_rad"], case["h_m"], elevation)
    assert found == pytest.approx((case["gmfh"], case["gmfw"]), abs=1e-8)


@pytest.mark.parametrize("number", [0, 1])
def test_gpt2_reproduces_the_iers_cases(iers, gpt2, number):
    case = iers["GPT2"][number]
    if case["it"]:  # the case without seasons
        grid = gpt2.grid.copy()
        grid[:, :, [first + k for first in (0, 5, 10, 15, 22, 27) for k in range(1, 5)]] = 0
        gpt2 = Gpt2(grid)
    place = np.radians([case["lat_deg"], case["lon_deg"]])
    weather, dry_a, wet_a = gpt2.at(case["mjd"], *place, case["h_ell_m"])
    assert weather == pytest.approx((case["p_hpa"], case["t_c"] + 273.15, case["e_hpa"]), abs=0.005)
    assert (dry_a, wet_a) == pytest.approx((case["ah"], case["aw"]), abs=5e-8)


def test_gpt2_is_continuous_across_greenwich_and_reaches_the_poles(gpt2):
    west, east = (gpt2.at(59_000, 0.9, longitude, 50).weather for longitude in (-1e-9, 1e-9))
    assert west == pytest.approx(east)
    assert 650 < gpt2.at(59_000, -math.pi / 2, 0.0, 2800).weather.pressure_hpa < 720


def test_measured_pressure_is_interpolated_and_carried_to_the_antenna_height():
    met = read_met(recording("rinex/POTS00DEU_R_20232540000_01D_05M_MM.rnx.gz"))
    model, reach_ns = Weather(1013.0, 288.0, 8.0), 3600 * SECOND_NS
    between_ns = from_calendar(2023, 9, 11, 0, 2, 30)
    level = met.at(between_ns, reach_ns, 132.8177, model)
    assert level.pressure_hpa == pytest.approx(1005.75)
    assert level.vapour_hpa == pytest.approx(0.685 * 23.1, abs=0.1)  # saturation at 19.8 °C
    above = met.at(between_ns, reach_ns, 142.8177, model)
    assert level.pressure_hpa - above.pressure_hpa == pytest.approx(1.17, abs=0.01)  # ρ g h
    assert met.at(from_calendar(2023, 9, 13), reach_ns, 132.0, model) is None
