from dataclasses import replace

import pytest

from phasecal.biascal.filter.priors import GIVEN_PROBABILITY, HINT_PROBABILITY, Priors
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station

RATE = Bias(
    kind="ifb_rate", band="R1", value=0.02, sigma=0.0003, state="converged",
    rover_signals=("R1C",), base_signals=("R1C",),
)  # fmt: skip


def given(*biases):
    return Priors(
        [(Calibration(rover=Station(), base=Station(), biases=biases), GIVEN_PROBABILITY)]
    )


def isb(band, reference, value):
    return Bias(
        kind="fractional_isb", band=band, reference=reference, value=value, sigma=0.005,
        state="converged",
    )  # fmt: skip


def test_declarations_of_m8p_and_leica_predict_the_rate_measured_in_galway():
    stations = tuple(Station(glonass_biases_m={"R1C": bias_m}) for bias_m in (84.94, -71.94))
    (peak,) = Priors(stations=stations).peaks(RATE)
    assert peak.value == pytest.approx(-0.0542, abs=0.001)
    assert peak.probability == HINT_PROBABILITY


@pytest.mark.parametrize("models", [("", ""), ("u-blox NEO-M8P", "U-BLOX  NEO-M8P")])
def test_twins_start_near_zero_although_only_the_base_declares_its_bias(models):
    rover = Station(receiver=models[0])
    base = Station(receiver=models[1], glonass_biases_m={"R1C": 84.94})
    peaks = Priors(stations=(rover, base)).peaks(RATE)
    assert max(peaks, key=lambda peak: peak.probability).value == 0


def test_value_for_other_tracking_codes_is_only_a_hint():
    assert given(RATE).peaks(RATE)[0].probability == GIVEN_PROBABILITY
    (peak,) = given(replace(RATE, base_signals=("R1P",))).peaks(RATE)
    assert peak.probability == HINT_PROBABILITY


def test_value_that_did_not_converge_is_no_prior():
    assert given(replace(RATE, state="ambiguous")).peaks(RATE) == []


def test_two_biases_against_gps_give_the_one_between_them():
    (peak,) = given(isb("E1", "G1", 0.1), isb("C1", "G1", 0.35)).peaks(isb("C1", "E1", 0.0))
    assert peak.value == pytest.approx(0.25)
