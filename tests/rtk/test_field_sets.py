"""Real rovers that walk, drive, or stand under trees or far off, with one set of defaults."""

import pytest

import phasecal
from tests.field_sets import inputs, score


@pytest.mark.parametrize(
    ("name", "direction", "least_fixed"),
    [
        ("galway-river", "forward", 870),
        ("galway-river", "both", 990),
        ("galway-doughiska-rtcm", "forward", 1240),
        ("galway-doughiska-rtcm", "both", 1500),
        ("fujisawa-drive", "forward", 357),
    ],
)
def test_moving_rover_fixes_more_than_rtklib_ex_and_never_wrongly(name, direction, least_fixed):
    found = score(name, direction=direction)
    assert found.fixed >= least_fixed
    assert found.wrong == 0
    assert found.scatter_over_sigma.max() < 1.5
    assert direction == "forward" or found.float_95_m < 1.2


@pytest.mark.parametrize(
    ("name", "least_right"),
    [
        ("rosalia", 1336),
        ("sichuan", 4900),
        ("paris-12km", 118),
        ("paris-16km", 112),
        ("paris-21km", 112),
        ("delft", 2853),
    ],
)
def test_hard_static_pair_fixes_as_often_as_rtklib_ex(name, least_right):
    found = score(name)
    assert found.fixed - found.wrong >= least_right
    assert found.wrong <= 0.005 * found.fixed
    assert found.far_off == 0


def test_car_under_a_high_mask_fixes_again_after_each_obstruction():
    found = score("fujisawa-drive", mask=30)
    assert found.fixed >= 0.85 * found.epochs
    assert found.wrong == 0


@pytest.mark.parametrize(("name", "kinematic"), [("galway-river", True), ("rosalia", False)])
def test_rate_of_twin_receivers_survives_their_obstructions(name, kinematic):
    sources, keywords = inputs(name)
    found = phasecal.calibrate_pair(*sources, **keywords, kinematic=kinematic, no_prior=True)
    rate = found.biases[0]
    assert (rate.label, rate.state) == ("R1", "converged")
    assert abs(rate.value) < min(0.0015, 3 * rate.sigma)
    assert {event.what for event in found.events if event.kind == "ifb_rate"} == {"converged"}


@pytest.mark.parametrize("time", ["12:09:20", "13:34:30"])
def test_cold_start_in_the_forest_fixes_rightly(time):
    """Taking the phases for as clean as under an open sky gives no fix here, or a wrong one."""
    found = score("rosalia", start=f"2025-01-01T{time}", epochs=20)
    assert found.fixed > 0
    assert found.far_off == 0


def test_integers_that_most_other_phases_contradict_give_no_fix():
    """Here 18 rows fit a place 1.8 m too high, and the other 31 fit no integers there."""
    assert score("rosalia", start="2025-01-01T13:55:00", epochs=40).far_off == 0
