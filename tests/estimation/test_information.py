import numpy as np
import pytest

from phasecal.estimation.information import covariance_root, diffuse, news


def test_diffusion_adds_variance_and_keeps_the_estimate():
    random = np.random.default_rng(0)
    root, estimate = random.normal(size=(5, 8)), random.normal(size=5)
    covariance = root @ root.T
    normal = np.linalg.inv(covariance)
    right = normal @ estimate
    diffuse(normal, right, np.array([0.0, 2.0, 0.0, 0.5, np.inf]))
    kept = covariance_root(normal[:4, :4].copy())
    assert kept.T @ kept == pytest.approx(covariance[:4, :4] + np.diag([0, 2, 0, 0.5]))
    assert kept.T @ kept @ right[:4] == pytest.approx(estimate[:4])


def test_news_is_what_one_more_correlated_observation_adds_to_a_mean():
    def information(count):
        lags_s = 10.0 * np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        return np.linalg.inv(np.exp(-lags_s / 60)).sum()

    assert news(10.0, 60.0) == pytest.approx(information(31) - information(30))
