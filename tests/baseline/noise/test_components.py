from dataclasses import replace

import numpy as np
import pytest

from phasecal.baseline.estimators import Method
from phasecal.baseline.noise.components import learn_noise
from phasecal.errors import NoResultError
from phasecal.rtk.weighting.noise_model import ZENITH_SIGMA_M, CurveNoise, NoiseCurve
from tests.single_epochs import SingleEpochs
from tests.static_sessions import (
    adjusted,
    first_half_noise,
    observe,
    recorded,
    session_of,
    sky,
)


def learnt(above, epochs):
    result, _ = adjusted(above, epochs, estimator="vce")
    return learn_noise(session_of(above, epochs), result.fit)


def scaled_elevation_model(factors):
    return CurveNoise(
        NoiseCurve(band=band, observable=kind, a1_m=ZENITH_SIGMA_M[kind] * factor**0.5)
        for (band, kind), factor in factors.items()
    )


def test_rsm3_recovers_the_simulated_curves_within_a_tenth_at_every_elevation():
    truth = [
        NoiseCurve(band="G1", observable="phase", a1_m=0.001184, a2=0.123),
        NoiseCurve(band="G1", observable="code", a1_m=0.204, a2=0.673),
        NoiseCurve(band="E5", observable="phase", a1_m=0.002, a2=0.0),
        NoiseCurve(band="E5", observable="code", a1_m=0.9, a2=3.0),
    ]
    above, elevation_rad = sky("G1,E5", 480, 30.0), np.radians(np.arange(10, 91))
    signals = learnt(above, observe(above, 1, CurveNoise(truth)))
    for signal, curve in zip(signals, truth, strict=True):
        assert (signal.band, signal.observable) == (curve.band, curve.observable)
        fitted_m = signal.curve("rsm3").sigma_m(elevation_rad)
        assert fitted_m == pytest.approx(curve.sigma_m(elevation_rad), rel=0.1)


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_components_are_recovered_within_their_stated_precision(memory):
    factors = {("G1", "phase"): 0.2, ("G1", "code"): 1.5, ("E5", "phase"): 0.5, ("E5", "code"): 0.5}
    above, scores = sky("G1,E5", 120, 30.0), []
    for seed in range(12):
        for signal in learnt(above, observe(above, seed, scaled_elevation_model(factors), memory)):
            for component in [signal.of_signal] + [signal.of_system] * (signal.band == "E5"):
                error = component.factor - factors[signal.band, signal.observable]
                scores.append(error / component.sigma)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_the_term_in_cn0_is_recovered_and_is_zero_where_strength_says_nothing():
    truth = [
        NoiseCurve(
            band="G1", observable="phase", a1_m=0.002, a2=0.3, cn0_dbhz=40, cn0_exponent=0.8
        ),
        NoiseCurve(band="G1", observable="code", a1_m=0.3, a2=0.3),
    ]
    above, random = sky("G1", 240, 30.0), np.random.default_rng(0)
    fading = [replace(e, cn0_dbhz=random.uniform(34, 50, len(e.band))) for e in above.epochs]
    signals = learnt(above, observe(replace(above, epochs=fading), 1, CurveNoise(truth)))
    elevation_rad, cn0_dbhz = np.radians([20, 20, 70, 70]), np.array([35, 49, 35, 49.0])
    for signal, curve in zip(signals, truth, strict=True):
        power = 10 ** ((cn0_dbhz - 40) / 10)
        sigma_m = curve.a1_m / (np.sin(elevation_rad) + 0.3) / power ** (curve.cn0_exponent / 2)
        assert signal.curve("cn0").sigma_m(elevation_rad, cn0_dbhz) == pytest.approx(
            sigma_m, rel=0.12
        )


def test_chance_differences_of_a_short_record_are_shrunk_away():
    """Ten minutes of slow errors, alike on all bands: each satellite is about one sample."""
    above, spreads, shapes = sky("G1,G2,E1,E5", 60, 10.0), [], []
    for seed in range(6):
        signals = learnt(above, observe(above, seed, CurveNoise(), memory=0.99))
        phases = [signal for signal in signals if signal.observable == "phase"]
        raw = [signal.of_signal.factor**0.5 for signal in phases]
        used = [[s.curve(m).sigma_m(np.radians(30.0)) for s in phases] for m in ("rsm2", "rsm3")]
        spreads.append(np.std(np.log([raw, *used]), axis=1))
        shapes += [signal.curve("rsm3").a2 for signal in phases]
    raw, rsm2, rsm3 = np.mean(spreads, axis=0)
    assert rsm2 < 0.5 * raw
    assert rsm3 < 0.6 * raw
    assert np.mean(shapes) < 0.06


def test_single_epochs_succeed_more_often_with_a_refined_model():
    """Hu's second experiment, where the code of one system is far noisier than EDM has it."""
    truth = scaled_elevation_model({("G1", "phase"): 0.3, ("G1", "code"): 0.1, ("E1", "code"): 9.0})
    above = sky("G1,E1", 240, 30.0)
    epochs = observe(above, 3, truth)
    refined = CurveNoise(signal.curve("rsm2") for signal in learnt(above, epochs))
    fit = adjusted(above, epochs, estimator="vce")[0].fit
    low, high = SingleEpochs(fit, 10), SingleEpochs(fit, 35)
    assert low.success_rate(refined) > 0.99
    assert high.success_rate(CurveNoise()) + 0.15 < high.success_rate(refined) < 0.99
    assert high.success_rate(refined) == pytest.approx(high.success_rate(truth), abs=0.02)


def test_a_few_epochs_are_refused():
    above = sky("G1,E5", 3, 30.0)
    with pytest.raises(NoResultError, match="too few fixed phases"):
        learnt(above, observe(above, 2))


@pytest.mark.parametrize(
    ("name", "epochs", "model", "most"),
    [("herstmonceux", 2880, "rsm3", 0.85), ("rosalia", 240, "cn0", 0.95)],
)
def test_a_model_from_the_first_half_beats_the_elevation_model(name, epochs, model, most):
    run = recorded(name, epochs=epochs)
    models = first_half_noise(run)
    second_half = replace(run, epochs=run.epochs[epochs // 2 :]).adjust(Method(estimator="vce"))
    single = SingleEpochs(second_half.fit, 10)
    assert single.scatter_m(models[model]) < most * single.scatter_m(models["edm"])
