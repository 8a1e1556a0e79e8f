from dataclasses import replace

import pytest

from phasecal.biascal.filter.priors import GIVEN_DOUBT, HINT_DOUBT, Priors
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station

RATE = Bias(
    kind="ifb_rate", band="R1", value=0.02, sigma=0.0003, state="converged",
    rover_signals=("R1C",), base_signals=("R1C",),
)  # fmt: skip


def given(*biases):
    return Priors([(Calibration(rover=Station(), base=Station(), biases=biases), GIVEN_DOUBT)])


def isb(band, reference, value):
    return Bias(
        kind="fractional_isb", band=band, reference=reference, value=value, sigma=0.005,
        state="converged",
    )  # fmt: skip


def test_declarations_of_m8p_and_leica_predict_the_rate_measured_in_galway():
    rover, base = (Station(glonass_biases_m={"R1C": bias_m}) for bias_m in (84.94, -71.94))
    belief = Priors(declarations=(rover, base)).belief(RATE)
    assert belief.value == pytest.approx(-0.0542, abs=0.001)
    assert belief.doubt == HINT_DOUBT


def test_value_for_other_tracking_codes_is_only_a_hint():
    assert given(RATE).belief(RATE).doubt == GIVEN_DOUBT
    assert given(replace(RATE, base_signals=("R1P",))).belief(RATE).doubt == HINT_DOUBT


def test_value_that_did_not_converge_is_no_prior():
    assert given(replace(RATE, state="ambiguous")).belief(RATE) is None


def test_two_biases_against_gps_give_the_one_between_them():
    belief = given(isb("E1", "G1", 0.1), isb("C1", "G1", 0.35)).belief(isb("C1", "E1", 0.0))
    assert belief.value == pytest.approx(0.25)
