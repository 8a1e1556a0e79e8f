"""Real pairs with faults that could pass for good data."""

from dataclasses import replace

import numpy as np
import pytest

from phasecal.gnss.signals import GPS, satellite_id, system_of
from tests.recorded_pairs import run_recorded, score_recorded, with_biases


@pytest.mark.parametrize("name", ["G03", "G06", "G17"])
def test_reflection_on_all_of_a_satellites_codes_costs_that_satellite_alone(name):
    def reflected(index, epoch):
        extra_m = 300.0 * (index >= 10) * (epoch.satellite == satellite_id(name))
        return replace(epoch, code_m=epoch.code_m + extra_m)

    fixes, _ = score_recorded("fujisawa", 20, alter=reflected, signals="G", mask_deg=25)
    assert (fixes.right, fixes.wrong) == (20, 0)


def test_few_phases_that_agree_after_a_jump_of_the_rest_are_not_trusted():
    fixes = []
    for seed in range(12):
        cycles = np.random.default_rng(seed).integers(-9, 9, 1000)

        def jumped(index, epoch, cycles=cycles):
            added = cycles[epoch.satellite] * (index >= 88)
            return replace(epoch, phase_cycles=epoch.phase_cycles + added)

        fixes.append(score_recorded("wettzell", 12, first=80, alter=jumped, signals="G,E")[0])
    assert sum(each.wrong for each in fixes) == 0
    assert min(each.right for each in fixes) >= 11


def test_lone_satellite_that_goes_astray_is_no_step_of_its_bias():
    def astray(index, epoch):
        epoch = epoch.take((system_of(epoch.satellite) == GPS) | (epoch.satellite == lone))
        return with_biases("nagoya", epoch, E1=0.4) if index >= 20 else epoch

    first = next(run_recorded("nagoya", signals="E1"))[0].detail.differences
    lone = first.satellite[first.elevation_rad.argmax()]
    fixes, found = score_recorded("nagoya", 60, alter=astray, signals="G1,G2,E1")
    assert [event.what for event in found.events] == ["converged"]
    assert abs(found.biases[0].value) < 0.05
    assert fixes.right == 60


@pytest.mark.parametrize("signals", ["G1,E1,C2", "G1,R1,E1"])
def test_epochs_without_gps_do_not_shift_other_frequencies_by_a_code_bias(signals):
    """Wettzell's Galileo codes are 6 m from its GPS codes, which is 5 to 10 cm between carriers."""

    def without_gps(index, epoch):
        return epoch.take(system_of(epoch.satellite) != GPS) if index % 10 == 9 else epoch

    fixes, found = score_recorded("wettzell", alter=without_gps, signals=signals)
    assert fixes.wrong == 0
    assert fixes.right >= 108
    assert {event.what for event in found.events} == {"converged"}
