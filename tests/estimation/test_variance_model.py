import numpy as np
import pytest

from phasecal.estimation.variance_model import LogVarianceModel


def test_level_and_slope_are_learnt_from_squared_residuals():
    random, truth = np.random.default_rng(0), np.array([2.0, 0.2])
    model = LogVarianceModel(np.zeros(2), np.array([1.0, 0.1]), memory_s=1e9)
    for _ in range(60):
        features = np.column_stack([np.ones(30), random.uniform(-5, 10, 30)])
        squares = random.chisquare(1, 30) * np.exp(features @ (truth - model.coefficients))
        model.learn(features, squares, np.ones(30), 1.0)
    assert model.coefficients == pytest.approx(truth, rel=0.08)
    assert model.log_variance_spread(np.array([1, 2.5])) == pytest.approx(2 / 1800, rel=0.1)
