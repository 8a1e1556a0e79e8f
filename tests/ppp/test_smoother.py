import numpy as np
import pytest

from phasecal.ppp.options import PositionPrior, PppPriors
from tests.ppp.sets import ESBJERG, rms


def test_both_directions_make_the_first_minutes_as_good_as_the_last():
    records = ESBJERG.records("G,E", 360, 620)
    forward, both = (
        ESBJERG.solve(records, mode="kinematic", direction=each) for each in ("forward", "both")
    )
    errors_m, axes = ESBJERG.errors_m(both), both[0].modelled.axes
    assert rms(ESBJERG.errors_m(forward[:20])).min() > 0.05
    assert (rms(errors_m[:20]) < [0.015, 0.015, 0.03]).all()
    assert errors_m[-1] == pytest.approx(ESBJERG.errors_m(forward)[-1], abs=1e-9)
    sigmas_m = np.sqrt([np.diag(axes @ each.solution.covariance_m2 @ axes.T) for each in both])
    assert sigmas_m[:20].mean() < 1.3 * sigmas_m[-20:].mean()
    assert 0.3 < rms(errors_m / sigmas_m).mean() < 1.5


def test_a_held_position_is_one_place_from_its_first_epoch_on():
    records = ESBJERG.records("G", 360, 400)
    errors_m = ESBJERG.errors_m(
        ESBJERG.solve(records, mode="kinematic", hold_s=600, direction="both")
    )
    assert np.ptp(errors_m[:20], axis=0).max() < 1e-6 < np.abs(errors_m[20] - errors_m[19]).max()


@pytest.mark.parametrize("gap", [0, 30])
def test_a_moved_antenna_keeps_both_of_its_places(gap):
    station, *epochs = ESBJERG.records("G,E", 360, 720)
    shift_m = np.array([1.2, -0.8, 0.4])
    moved = [ESBJERG.moved(epoch, shift_m) for epoch in epochs[150 + gap :]]
    errors_m = ESBJERG.errors_m(ESBJERG.solve([station, *epochs[:150], *moved], direction="both"))
    assert np.abs(errors_m[:150]).max() < 0.04
    assert np.abs(errors_m[150:] - shift_m).max() < 0.04


def test_a_wrong_position_prior_leaves_no_trace():
    wrong = PppPriors(position=PositionPrior(np.add(ESBJERG.truth_m, [0, 1, 0]), (0.002,) * 3))
    results = ESBJERG.solve(ESBJERG.records("G,E", 360, 440), priors=wrong, direction="both")
    assert np.abs(ESBJERG.errors_m(results)).max() < 0.1
