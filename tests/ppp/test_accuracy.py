"""Real stations against their published positions."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from phasecal.formats.products import load_products
from phasecal.ppp.arcs import Arcs
from phasecal.ppp.velocity import displacements
from tests.ppp.sets import DAEJEON, ESBJERG, ESBJERG_CODE, FUJISAWA, rms
from tests.support import recording


@pytest.mark.parametrize("signals", ["G,E", "G,R,E"])
def test_a_static_day_at_esbjerg_is_within_15_mm_and_20_mm_in_height(signals):
    east, north, up = ESBJERG.errors_m(ESBJERG.solve(ESBJERG.records(signals)))[-1]
    assert np.hypot(east, north) < 0.015
    assert abs(up) < 0.02


def test_a_kinematic_day_at_esbjerg_beats_rtklib_and_states_its_errors_fairly():
    results = ESBJERG.solve(ESBJERG.records("G,R,E"), mode="kinematic")
    errors_m = ESBJERG.errors_m(results)
    assert np.isfinite(errors_m).all()
    # RTKLIB has 1.0, 1.7 and 3.4 cm, and this filter without its gradients 0.9, 1.4 and 2.8.
    assert (rms(errors_m[1440:]) < [0.008, 0.010, 0.024]).all()
    axes = results[0].modelled.axes
    sigmas_m = np.sqrt([np.diag(axes @ each.solution.covariance_m2 @ axes.T) for each in results])
    assert np.mean(np.abs(errors_m) < 3 * sigmas_m) > 0.98
    assert (rms(errors_m / sigmas_m) > 0.5).all()

    steps_m = [step.displacement_m for step in displacements(results)]
    assert len(steps_m) == 2879
    assert (rms(steps_m) < 0.02).all()


@pytest.mark.parametrize("tables", [(), ("gpt2",), ("gpt2", "gmf")])
def test_two_static_hours_at_fujisawa_are_within_3_cm_with_any_troposphere_model(tables):
    files = {"gpt2": "models/gpt2_5.grd", "gmf": "models/gmf_coefficients.csv"}
    loaded = load_products(**{name: recording(files[name]) for name in tables})
    products = replace(FUJISAWA.products, gpt2=loaded.gpt2, gmf=loaded.gmf)
    results = FUJISAWA.solve(FUJISAWA.records("G,E"), products=products)
    assert np.abs(FUJISAWA.errors_m(results)[-1]).max() < 0.03


def test_beidou_alone_reaches_decimetres_without_antenna_calibrations():
    results = [each for each in ESBJERG_CODE.solve(ESBJERG_CODE.records("C")) if each.estimate]
    assert len(results) > 700
    assert (np.abs(ESBJERG_CODE.errors_m(results)[-1]) < [0.1, 0.1, 0.3]).all()


def test_steps_of_one_second_at_daejeon_are_within_a_centimetre():
    steps = list(displacements(DAEJEON.solve(DAEJEON.records("G"), mode="kinematic")))
    assert len(steps) == 3599
    assert (rms([step.displacement_m for step in steps]) < 0.01).all()


def test_steps_are_quieter_without_the_noise_of_the_second_band(monkeypatch):
    def scatter_m():
        steps = displacements(DAEJEON.solve(DAEJEON.records("G", 0, 400), mode="kinematic"))
        return np.linalg.norm(rms([step.displacement_m for step in steps][200:]))

    quiet_m = scatter_m()
    follow = Arcs.follow

    def without_noise(*arguments):
        number, repair_m, noise_m = follow(*arguments)
        return number, repair_m, 0 * noise_m

    monkeypatch.setattr(Arcs, "follow", without_noise)
    assert quiet_m < 0.9 * scatter_m()


def test_a_higher_rate_does_not_pass_for_more_data():
    station, *epochs = DAEJEON.records("G", 0, 301)
    fast, slow = (
        DAEJEON.solve([station, *epochs[::step]])[-1].solution.covariance_m2 for step in (1, 30)
    )
    assert 0.25 < fast.trace() / slow.trace() < 1  # only the noise of the phases averages out


@pytest.mark.parametrize(
    ("module", "name"),
    [("model", "wind_up_cycles"), ("model", "relativity_s"), ("site", "solid_tide_m")],
)
def test_real_phases_fit_each_correction_better_than_its_opposite(monkeypatch, module, name):
    records = ESBJERG.records("G,E", 360, 1080)[::6]

    def misfit():
        results = ESBJERG.solve(records, robust=False, weights="equal")
        return rms(np.concatenate([each.estimate.fit.standardised for each in results]))

    right, correction = misfit(), getattr(import_module(f"phasecal.ppp.{module}"), name)
    monkeypatch.setattr(f"phasecal.ppp.{module}.{name}", lambda *given: -correction(*given))
    assert right < 0.9 * misfit()
