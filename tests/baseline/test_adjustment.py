from dataclasses import fields, replace

import numpy as np
import pytest

from phasecal.baseline.estimators import Method
from phasecal.baseline.windows import repeatability_enu_m, split_windows
from phasecal.biascal.records.calibration import Bias
from phasecal.errors import NoResultError
from phasecal.estimation.serial_correlation import Z_CRITICAL
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import band_id, satellite_name
from phasecal.rtk.weighting.noise_model import CurveNoise, NoiseCurve
from tests.static_sessions import (
    START_NS,
    adjusted,
    error_enu_m,
    highest_satellites,
    observe,
    recorded,
    sky,
    yu_errors,
)
from tests.support import case, is_right


def only(epoch, rows):
    columns = [field.name for field in fields(epoch)][3:]
    return replace(epoch, **{name: getattr(epoch, name)[rows] for name in columns})


def hours(epoch):
    return (epoch.time_ns - START_NS) / 3.6e12


def test_sve_cuts_the_error_of_yus_experiment_by_four_fifths_and_whitens_the_residuals():
    errors_m, z_after = [], []
    for seed in range(6):
        above = sky(start_h=4 * seed)
        extra_cycles, struck = yu_errors(above)
        epochs = observe(above, seed, extra_cycles=extra_cycles)
        result, error_m = adjusted(above, epochs)
        errors_m.append((adjusted(above, epochs, estimator="ls")[1], error_m))
        z_after += [pair.z_after for pair in result.pairs]
        assert result.fixed
        for name in map(satellite_name, struck):
            pair = max((p for p in result.pairs if name in p.name), key=lambda p: len(p.time_ns))
            assert pair.modelled
            assert pair.z_before > Z_CRITICAL > pair.z_after
        assert np.mean([pair.modelled for pair in result.pairs]) < 0.35
    plain_m, semiparametric_m = np.mean(errors_m, axis=0)
    assert semiparametric_m < 0.2 * plain_m
    assert np.mean(np.array(z_after) > Z_CRITICAL) <= 0.01


@pytest.mark.parametrize(
    "method", [{}, {"smoothing": "gcv"}, {"smoothing": "vce"}, {"magnitude_cycles": 0.2}]
)
def test_the_estimated_systematic_error_follows_the_simulated_one(method):
    extra_cycles, (satellite, *_) = yu_errors(sky())
    result, _ = adjusted(sky(), observe(sky(), 1, extra_cycles=extra_cycles), **method)
    pair = next(pair for pair in result.pairs if pair.name.startswith(satellite_name(satellite)))
    simulated_m = 0.05 * 0.1903 * np.sin(2 * np.pi * (pair.time_ns - START_NS) / 1.5 / 3.6e12)
    assert np.std(pair.systematic_m - simulated_m) < 0.0015  # the noise is over 2 mm


def test_each_way_of_smoothing_finds_its_own_smoothness():
    epochs = observe(sky(), 1, extra_cycles=yu_errors(sky())[0])
    fits = [adjusted(sky(), epochs, smoothing=each)[0].fit for each in ("fast", "gcv", "vce")]
    assert len({round(fit.weighting.alpha.max()) for fit in fits}) == 3


def test_bands_that_disagree_about_the_height_widen_its_sigma():
    above = sky("G1,G2", 120, 90.0)

    def offset(epoch):
        return 0.01 * np.sin(epoch.elevation_rad) / epoch.wavelength_m * (epoch.band == 1)

    result, error_m = adjusted(above, observe(above, 1, extra_cycles=offset), estimator="ls")
    assert 0.004 < error_m < 1.5 * result.sigma_enu_m[2]


def test_one_wild_code_does_not_move_a_float_result():
    above = sky("G1", 3, 1.0)
    epochs = observe(above, 1)
    wild = replace(epochs[1], code_m=epochs[1].code_m + 200 * (np.arange(len(epochs[1].band)) == 2))
    clean, screened = (adjusted(above, each)[0] for each in (epochs, [epochs[0], wild, epochs[2]]))
    assert screened.float_xyz_m == pytest.approx(clean.float_xyz_m, abs=0.3, rel=0)


def test_integers_that_leave_many_phases_unfixable_are_not_believed(monkeypatch):
    """The first block is sound. Then come short arcs that are off by thirds of a cycle."""
    monkeypatch.setattr("phasecal.baseline.fixing._BLOCK", 15)
    above, random = sky("G1,G2,E1,E5,C2,C6", 24, 90.0), np.random.default_rng(0)
    epochs = []
    for index, epoch in enumerate(observe(above, 1)):
        if index % 6 == 0:
            cycles = random.integers(3, size=(700, 70)) / 3
        odd = epoch.wavelength_m < 0.2
        phase_m = epoch.phase_m + odd * epoch.wavelength_m * cycles[epoch.satellite, epoch.band]
        flags = (LOST_LOCK * odd * (index % 6 == 0)).astype(np.uint8)
        epochs.append(replace(epoch, phase_m=phase_m, flags=flags))
    result, _ = adjusted(above, epochs, estimator="ls")
    assert "of the phases could be fixed" in result.why_float


def test_helmert_weights_are_the_inverse_of_the_simulated_variances():
    sigmas_m = {"G1": 0.001, "R1": 0.002, "C2": 0.0007}
    noise = CurveNoise(NoiseCurve(band=b, observable="phase", a1_m=s) for b, s in sigmas_m.items())
    disturbance, _ = yu_errors(sky())

    def mean_weights(estimator, extra_cycles):
        sessions = [observe(sky(), seed, noise, extra_cycles=extra_cycles) for seed in range(4)]
        results = [adjusted(sky(), epochs, estimator=estimator)[0] for epochs in sessions]
        return np.mean([list(result.system_weights.values()) for result in results], axis=0)

    expected = pytest.approx([1, 0.25, 1 / 0.49], rel=0.15)
    assert mean_weights("vce", None) == expected
    assert mean_weights("vce", disturbance) != expected
    assert mean_weights("sve", disturbance) == expected
    assert list(mean_weights("ls", None)) == [1, 1, 1]


@pytest.mark.parametrize("estimator", ["ls", "sve"])
def test_gaps_slips_outliers_and_the_loss_of_the_reference_cost_little(estimator):
    reference, flagged, unflagged, halved, spiked = highest_satellites(sky())[:5]

    def damage(epoch):
        cycles = [7 * (hours(epoch) > 1), -1 * (hours(epoch) > 2), 0.4 * (hours(epoch) == 0.5)]
        return np.select([epoch.satellite == s for s in (flagged, unflagged, spiked)], cycles)

    epochs = []
    for index, epoch in enumerate(observe(sky(), 3, memory=0.7, extra_cycles=damage)):
        unresolved = (epoch.satellite == halved) & (index < 30)
        flags = LOST_LOCK * ((epoch.satellite == flagged) & (index == 41))
        flags = (flags + HALF_CYCLE_UNKNOWN * unresolved).astype(np.uint8)
        epoch = replace(epoch, flags=flags, phase_m=epoch.phase_m + 0.095 * unresolved)
        if not 95 < index < 104:
            epochs.append(only(epoch, (epoch.satellite != reference) | (index % 60 < 45)))
    result, error_m = adjusted(sky(), epochs, estimator=estimator)
    assert result.fixed
    assert result.fixed_ambiguities == result.ambiguities
    assert error_m < 0.002
    assert max(np.abs(pair.before_m).max() for pair in result.pairs) < 0.03


def test_glonass_is_fixed_only_with_a_converged_rate_for_its_own_signals():
    epochs = observe(sky(), 4, extra_cycles=lambda e: 0.031 * e.channel / e.wavelength_m)
    rate = Bias(kind="ifb_rate", band="R1", value=0.0313, sigma=3e-4, state="converged")
    result, error_m = adjusted(sky(), epochs, [rate], estimator="ls")
    assert result.fixed_ambiguities == result.ambiguities
    assert error_m < 0.001
    for unusable in (replace(rate, state="ambiguous"), replace(rate, rover_signals=("R1P",))):
        other, error_m = adjusted(sky(), epochs, [unusable], estimator="ls")
        assert other.fixed
        assert not other.biases
        assert other.fixed_ambiguities < result.fixed_ambiguities
        assert error_m < 0.001


def test_a_fractional_isb_ties_two_systems_to_one_clock():
    above = sky("G1,E1", 40, 30.0)
    epochs = observe(above, 5, extra_cycles=lambda epoch: -0.48 * (epoch.band == band_id("E1")))
    isb = Bias(
        kind="fractional_isb", band="E1", reference="G1", value=-0.47, sigma=0.01, state="converged"
    )
    apart, joined = (adjusted(above, epochs, biases)[0] for biases in ([], [isb]))
    assert joined.fixed_ambiguities == apart.fixed_ambiguities + 1 == joined.ambiguities
    assert np.linalg.norm(joined.xyz_m - above.xyz_m) < 0.001


def test_an_arc_half_a_cycle_off_stays_float_and_spoils_nothing():
    odd = [satellite for satellite in highest_satellites(sky()) if satellite < 100][2]
    epochs = observe(sky(), 6, extra_cycles=lambda epoch: 0.5 * (epoch.satellite == odd))
    result, error_m = adjusted(sky(), epochs, estimator="ls")
    assert result.fixed_ambiguities == result.ambiguities - 1
    assert error_m < 0.001


@pytest.mark.parametrize("estimator", ["ls", "sve"])
def test_stated_sigmas_hold_when_errors_are_correlated_in_time(estimator):
    above = sky("G1,C2", 90, 10.0)
    noise = CurveNoise([NoiseCurve(band="G1", observable="phase", a1_m=0.003, a2=0.1)])
    scores = []
    for seed in range(14):
        result, _ = adjusted(above, observe(above, seed, noise, memory=0.97), estimator=estimator)
        scores.append(enu_axes(above.xyz_m) @ (result.xyz_m - above.xyz_m) / result.sigma_enu_m)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.3  # white-noise sigmas would give 7


def test_the_covariance_is_scaled_by_the_long_run_variance_of_the_errors():
    above = sky("G1,C2", 480, 30.0)
    result, _ = adjusted(above, observe(above, 1, CurveNoise(), memory=0.8), estimator="ls")
    assert result.fit.weighting.correlation == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.25)


def test_errors_that_all_satellites_have_leave_sve_with_the_weights_of_vce():
    above, apart, errors = sky("G1,C2", 240, 30.0), [], []
    for seed in range(4):
        epochs = observe(above, seed, CurveNoise(), memory=0.8)
        (plain, error_m), (curved, _) = (
            adjusted(above, epochs, estimator=e) for e in ("vce", "sve")
        )
        assert np.mean([pair.modelled for pair in curved.pairs]) > 0.9
        apart.append(np.linalg.norm(curved.xyz_m - plain.xyz_m))
        errors.append(error_m)
    assert np.mean(apart) < 0.25 * np.mean(errors)


def test_a_track_too_short_for_the_z_test_does_not_outweigh_those_that_fail_it():
    above = sky("G1", 240, 30.0)
    brief = highest_satellites(above)[:2]
    epochs = observe(above, 1, CurveNoise(), memory=0.9)
    epochs = [only(e, ~np.isin(e.satellite, brief) | (k < 15)) for k, e in enumerate(epochs)]
    fit = adjusted(above, epochs)[0].fit
    rows = fit.problem.phases.rows
    weights = rows.phase_variance_m2 / (fit.variance_m2 + fit.weighting.magnitude_m2)
    is_brief = np.isin(rows.satellite, brief)
    assert not fit.weighting.magnitude_m2[is_brief].any()
    assert weights[is_brief] == pytest.approx(np.median(weights), rel=0.3)


def atmosphere(epoch):
    """At 30 km: an ionosphere with a gradient and waves, and 3 cm more of wet delay, in cycles."""
    sine, wave = np.sin(epoch.elevation_rad), np.sin(6 * hours(epoch) + epoch.satellite)
    tilt = np.cos(epoch.elevation_rad) * np.cos(epoch.azimuth_rad)
    ionosphere_m = (0.03 + 0.03 * tilt + 0.02 * wave) / np.sqrt(0.1 + 0.9 * sine**2)
    return (0.03 / sine - ionosphere_m * (epoch.wavelength_m / 0.1903) ** 2) / epoch.wavelength_m


@pytest.mark.parametrize("estimator", ["vce", "sve"])
def test_a_long_baseline_is_fixed_through_its_atmosphere(estimator):
    above = sky("G1,G2,E1,E5", 120, 30.0)
    epochs = observe(above, 2, extra_cycles=atmosphere)
    result, error_m = adjusted(above, epochs, length_m=30e3, estimator=estimator)
    assert result.fixed
    assert error_m < 0.01
    assert adjusted(above, epochs, estimator=estimator)[1] > 0.03  # taken for a zero baseline


def test_a_float_result_names_the_distance_only_where_it_matters():
    above = sky("G1", 2, 30.0)
    near, far = (adjusted(above, observe(above, 2), length_m=each)[0] for each in (100.0, 30e3))
    assert not near.fixed
    assert "km" not in near.why_float
    assert "The base is 30.0 km away" in far.why_float


def test_the_engines_position_suggests_integers_only_where_the_phases_agree():
    above = sky("G1,G2,E1,E5", 20, 1.0)
    shift_m = np.array([2.0, -1.5, 2.5])  # as if all the codes came by reflection
    epochs = [replace(e, code_m=e.code_m - e.direction @ shift_m) for e in observe(above, 1)]
    assert not adjusted(above, epochs)[0].fixed
    result, error_m = adjusted(above, epochs, hint_m=above.xyz_m + 0.01)
    assert result.fixed
    assert error_m < 0.005
    for wrong_m in np.random.default_rng(0).normal(0, 0.3, (10, 3)):
        result, error_m = adjusted(above, epochs, hint_m=above.xyz_m + wrong_m, estimator="ls")
        assert not result.fixed or error_m < 0.005


def test_phases_that_have_no_integers_are_never_fixed():
    above = sky("G1,C2", 30, 30.0)
    for seed in range(10):
        fractions = np.random.default_rng(seed).uniform(size=700)
        epochs = observe(above, seed, extra_cycles=lambda e, f=fractions: f[e.satellite])
        assert not adjusted(above, epochs, estimator="ls")[0].fixed


def moved(epochs, offsets_m):
    return [
        replace(e, code_m=e.code_m - e.direction @ move_m, phase_m=e.phase_m - e.direction @ move_m)
        for e, move_m in zip(epochs, offsets_m, strict=True)
    ]


def test_a_moving_rover_is_refused():
    with pytest.raises(NoResultError, match="an antenna moves"):
        adjusted(sky(), moved(observe(sky(), 7), np.outer(np.arange(120), [0.5, 0.2, 0])))


@pytest.mark.parametrize("step_m", [0.15, 1.0])
def test_a_rover_that_was_set_up_twice_is_not_fixed(step_m):
    epochs = moved(observe(sky(), 8), np.outer(np.arange(120) >= 60, [step_m, 0, 0]))
    assert not adjusted(sky(), epochs)[0].fixed


def test_too_few_satellites_or_no_phases_give_no_result():
    above = sky("G1", 10, 1.0)
    epochs = observe(above, 9)
    with pytest.raises(NoResultError, match="too few satellites"):
        adjusted(above, [only(epochs[0], slice(3))])
    with pytest.raises(NoResultError, match="carrier phases"):
        adjusted(above, [replace(epoch, phase_m=epoch.phase_m * np.nan) for epoch in epochs])


def test_noiseless_data_give_the_truth():
    silence = CurveNoise(NoiseCurve(band="G1", observable=o, a1_m=0.0) for o in ("code", "phase"))
    result, error_m = adjusted(sky(), observe(sky(), 10, silence))
    assert result.fixed
    assert error_m < 1e-6


def test_repeatability_is_the_size_of_the_windows_errors():
    offsets_m = np.outer(np.repeat([1, -1, 1, -1], 30), 0.005 * enu_axes(sky().xyz_m)[0])
    parts = list(split_windows(moved(observe(sky(), 11), offsets_m)[:100], 30 * 90))
    assert [len(part) for part in parts] == [30, 30, 30]
    windows = [adjusted(sky(), part, estimator="ls")[0] for part in parts]
    assert repeatability_enu_m(windows, sky().xyz_m) == pytest.approx([0.005, 0, 0], abs=0.001)
    assert repeatability_enu_m(windows)[0] == pytest.approx(
        np.std([5, -5, 5], ddof=1) / 1e3, rel=0.1
    )


def test_all_of_santo_domingo_is_fixed_within_a_centimetre():
    run = recorded("santo-domingo")
    result = run.adjust(Method(estimator="sve"))
    assert result.fixed
    assert result.epochs == case("santo-domingo").epochs
    assert np.linalg.norm(error_enu_m("santo-domingo", run, result)) < 0.01


@pytest.mark.parametrize(
    ("name", "epochs", "limits_m"),
    [
        *((f"paris-{km}km", None, (0.025, 0.04)) for km in (12, 16, 21)),
        ("delft", 240, (0.025, 0.04)),
        ("rosalia", 240, (0.03, 0.07)),
    ],
)
def test_long_baselines_and_a_forest_are_fixed_and_right(name, epochs, limits_m):
    run = recorded(name, epochs=epochs)
    result = run.adjust(Method())
    east, north, up = error_enu_m(name, run, result)
    assert result.fixed
    assert np.hypot(east, north) < limits_m[0]
    assert abs(up) < limits_m[1]


def test_short_single_frequency_sessions_of_real_data_are_never_wrongly_fixed():
    run, fixed = recorded("galway"), 0
    for start in range(0, 220, 25):
        for count in (1, 5, 20):
            result = replace(run, epochs=run.epochs[start : start + count]).adjust(Method())
            fixed += result.fixed
            marker_m = run.marker_xyz_m(result.xyz_m)
            assert not result.fixed or is_right(marker_m, case("galway").rover_xyz)
    assert fixed > 8
