import numpy as np
import pytest

from phasecal.baseline.noise.components import learn_noise
from phasecal.baseline.session import stack_session
from phasecal.errors import NoResultError
from phasecal.rtk.weighting.noise_model import ZENITH_SIGMA_M, CurveNoise, NoiseCurve
from tests.static_sessions import (
    adjusted,
    first_half_noise,
    observe,
    recorded,
    second_half_scatter,
    sky,
)


def learnt(above, epochs):
    result, _ = adjusted(above, epochs, estimator="vce")
    return learn_noise(stack_session(epochs, CurveNoise()), result.fit)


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


def test_a_few_epochs_are_refused():
    above = sky("G1,E5", 3, 30.0)
    with pytest.raises(NoResultError, match="too few fixed phases"):
        learnt(above, observe(above, 2))


def test_a_model_from_the_first_half_of_santo_domingo_beats_the_elevation_model():
    models = first_half_noise(recorded("santo-domingo"))
    plain_fixed, plain_scatter_m, _ = second_half_scatter("santo-domingo", models["edm"])
    fixed, scatter_m, sigma_m = second_half_scatter("santo-domingo", models["rsm3"])
    assert fixed >= plain_fixed - 0.01
    assert np.linalg.norm(scatter_m) <= np.linalg.norm(plain_scatter_m)
    assert np.all((sigma_m > scatter_m / 2) & (sigma_m < 2 * scatter_m))
