import statistics

import numpy as np
import pytest

from benchmarks import calibration
from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.simulator.scoring import FixCount

SKIES = [
    (*sky, rate) for sky, rate in zip(calibration.WETTZELL_SKIES, (0.85, 0.5, 0.25), strict=True)
]


@pytest.mark.parametrize(("signals", "mask_deg", "least_rate"), SKIES)
def test_biases_are_found_where_no_arc_lasts(signals, mask_deg, least_rate):
    found = calibration.relocked("wettzell", signals, mask_deg)
    assert max(found.converged_after.values()) <= 20
    assert (found.false_labels, found.fixes.wrong) == (set(), 0)
    assert found.fixes.rate >= least_rate


@pytest.mark.parametrize(("signals", "mask_deg", "least_rate"), SKIES)
def test_those_cases_fail_if_the_posterior_is_forgotten(signals, mask_deg, least_rate, monkeypatch):
    def forgetful(self, *arguments, update=Calibrator.update):
        update(self, *arguments)
        everything = np.ones(len(self.terms), np.bool_)
        self._past = self._past.heaviest_alone().redrawn(everything)
        self._waiting = None

    monkeypatch.setattr(Calibrator, "update", forgetful)
    assert calibration.relocked("wettzell", signals, mask_deg).fixes.rate < least_rate / 2


@pytest.mark.parametrize("name", calibration.OTHER_SKIES)
def test_random_biases_on_other_pairs_are_found_where_no_arc_lasts(name):
    found = calibration.relocked(name, *calibration.OTHER_SKIES[name], seed=7, epochs=140)
    assert max(found.converged_after.values()) <= 140
    assert (found.false_labels, found.fixes.wrong) == (set(), 0)


@pytest.mark.parametrize("distance_km", [5, 11])
def test_two_hours_at_a_distance_converge_with_honest_sigmas(distance_km):
    biases = [each for seed in range(5) for each in calibration.two_hours(distance_km, seed)]
    sigmas_off = np.array([off for bias, off in biases if bias.state == "converged"])
    assert len(sigmas_off) >= len(biases) / 2
    assert np.mean(sigmas_off <= 2) >= 0.93


def test_windows_at_delft_scatter_by_no_more_than_twice_their_sigmas():
    for biases in calibration.delft_windows().values():
        assert len(biases) >= 3
        scatter = statistics.stdev(bias.value for bias in biases)
        assert scatter <= 2 * statistics.fmean(bias.sigma for bias in biases)


def test_unflagged_steps_on_three_satellites_give_no_wrong_fix():
    fixes = sum(map(calibration.stepped, [82, *range(140, 165)]), FixCount())
    assert fixes.wrong == 0
    assert fixes.rate > 0.5
