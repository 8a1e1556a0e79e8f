"""The engine on real receivers of different makes, with no prior and one set of defaults."""

from dataclasses import replace
from functools import cache

import pytest

from tests.recorded_pairs import recorded, run_recorded, score_recorded, with_biases

whole_run = cache(score_recorded)


def converged(calibration):
    return {bias.label: bias for bias in calibration.biases if bias.state == "converged"}


def off_cycles(value, truth):
    return abs((value - truth + 0.5) % 1 - 0.5)


@pytest.mark.parametrize(
    ("name", "least_rate", "most_wrong", "most_epochs"),
    [
        ("wettzell", 0.98, 0, 5),
        ("galway", 0.98, 0, 15),
        ("toulouse", 0.98, 0, 5),
        ("nagoya", 0.98, 0, 5),
        ("santo-domingo", 0.98, 0, 5),
        ("fujisawa", 0.95, 0, 5),
        ("herstmonceux", 0.99, 1, 5),
    ],
)
def test_kinematic_run_fixes_and_finds_every_bias(name, least_rate, most_wrong, most_epochs):
    pair, (fixes, calibration) = recorded(name)[0], whole_run(name)
    assert fixes.epochs == pair.epochs
    assert fixes.rate >= least_rate
    assert fixes.wrong <= most_wrong
    found = converged(calibration)
    for label, rate_m in pair.ifb_rate.items():
        assert found[label].value == pytest.approx(rate_m, abs=0.0015)
        assert found[label].epochs_to_converge <= most_epochs
    for label, cycles in pair.fractional_isb.items():
        assert off_cycles(found[label].value, cycles) <= 0.03
    assert {event.what for event in calibration.events} <= {"converged"}


@pytest.mark.parametrize(
    ("name", "signals", "mask_deg", "least_rate"),
    [
        ("wettzell", "R1,R2", 10, 0.95),
        ("wettzell", "G1,R1,E1", 40, 0.95),
        ("galway", None, 15, 0.8),
    ],
)
def test_saved_calibration_fixes_single_epochs(name, signals, mask_deg, least_rate):
    options = {"mode": "single-epoch", "signals": signals, "mask_deg": mask_deg}
    fixes, _ = score_recorded(name, calibration=whole_run(name)[1], **options)
    assert fixes.rate >= least_rate
    assert fixes.wrong == 0


def test_calibration_is_what_fixes_under_a_short_sky():
    options = {"mode": "single-epoch", "signals": "G1,R1,E1", "mask_deg": 40}
    assert score_recorded("wettzell", calibrate=False, **options)[0].rate < 0.6


@pytest.mark.parametrize(("rate_m", "cycles"), [(0.12, 0.4), (-0.07, -0.013), (0.0249, 0.25)])
@pytest.mark.parametrize("likelihood", ["distance", "ratio"])
def test_biases_added_to_real_phases_are_found(rate_m, cycles, likelihood):
    fixes, calibration = score_recorded(
        "wettzell",
        epochs=20,
        alter=lambda _, epoch: with_biases("wettzell", epoch, rate_m, E1=cycles),
        likelihood=likelihood,
    )
    found, pair = converged(calibration), recorded("wettzell")[0]
    assert fixes.right == 20
    for band in ("R1", "R2"):
        assert found[band].value == pytest.approx(pair.ifb_rate[band] + rate_m, abs=0.0015)
    assert off_cycles(found["E1-G1"].value, pair.fractional_isb["E1-G1"] + cycles) <= 0.03


def test_tians_test_is_recorded_but_converged_needs_a_fix():
    _, borne_out = score_recorded("wettzell", epochs=20, signals="G1,R1", likelihood="ratio")
    assert (
        int(borne_out.method["epochs_to_tian_test R1"])
        <= converged(borne_out)["R1"].epochs_to_converge
    )
    _, alone = score_recorded("wettzell", first=25, epochs=14, signals="R1,R2", likelihood="ratio")
    assert "epochs_to_tian_test R1" in alone.method
    assert {bias.state for bias in alone.biases} == {"unverified"}


def test_unflagged_steps_of_both_biases_are_noticed_and_recalibrated():
    def stepped(index, epoch):
        return with_biases("wettzell", epoch, 0.0317, E1=0.247) if index >= 60 else epoch

    fixes, calibration = score_recorded("wettzell", alter=stepped, signals="G1,R1,E1", mask_deg=25)
    assert fixes.wrong == 0
    assert fixes.rate >= 0.9
    assert {event.label for event in calibration.events if event.what == "stepped"} == {
        "R1",
        "E1-G1",
    }
    assert converged(calibration)["R1"].value == pytest.approx(-0.0248 + 0.0317, abs=0.0015)
    assert off_cycles(converged(calibration)["E1-G1"].value, -0.488 + 0.247) <= 0.03


@pytest.mark.parametrize("mask_deg", [10, 35])
def test_data_overrule_a_wrong_calibration(mask_deg):
    right = whole_run("wettzell")[1]
    shifts = {"ifb_rate": 0.03, "fractional_isb": 0.3}
    wrong = replace(
        right, biases=[replace(b, value=b.value + shifts[b.kind]) for b in right.biases]
    )
    options = {"signals": "G1,R1,E1", "mask_deg": mask_deg}
    fixes, calibration = score_recorded("wettzell", epochs=40, calibration=wrong, **options)
    assert fixes.wrong == 0
    assert {event.label for event in calibration.events if event.what == "overruled"} == {
        "R1",
        "E1-G1",
    }
    assert converged(calibration)["R1"].value == pytest.approx(-0.0248, abs=0.0015)


def test_declared_biases_speed_up_a_weak_sky():
    def epochs_needed(first, declared_priors):
        run = run_recorded(
            "wettzell", first, signals="R1,R2", mask_deg=15, declared_priors=declared_priors
        )
        return next(n for n, (engine, _) in enumerate(run) if converged(engine.calibration()))

    starts = 0, 75, 95
    assert sum(epochs_needed(at, True) for at in starts) < sum(
        epochs_needed(at, False) for at in starts
    )


@pytest.mark.parametrize("error_m", [0.1, 0.3])
def test_wrong_known_baseline_converges_nothing_wrong(error_m):
    pair = recorded("wettzell")[0]
    off_m = tuple(axis + error_m for axis in pair.rover_xyz)
    fixes, calibration = score_recorded("wettzell", epochs=15, rover_xyz_m=off_m)
    assert fixes.wrong == 0
    found = converged(calibration)
    for label in found.keys() & pair.ifb_rate.keys():
        assert found[label].value == pytest.approx(pair.ifb_rate[label], abs=0.0015)
    for label in found.keys() & pair.fractional_isb.keys():
        assert off_cycles(found[label].value, pair.fractional_isb[label]) <= 0.03
