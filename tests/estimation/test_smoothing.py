import numpy as np
import pytest
from scipy.signal import lfilter

from phasecal.estimation.serial_correlation import Z_CRITICAL, long_run_variance, z_statistic
from phasecal.estimation.smoothing import (
    HALF_WINDOW,
    ResidualSeries,
    second_differences,
    smoothing_parameter,
)


def series_of(values):
    count = len(values)
    return ResidualSeries(
        np.arange(count, dtype=float), values, np.ones(count), np.full(count, 1e-12)
    )


def wave(seed, count=120):
    return 5 * np.sin(np.arange(count) / 9) + np.random.default_rng(seed).normal(size=count)


def test_the_fast_parameter_equals_eq_16_written_with_matrices():
    v, m = wave(1), 120
    low = np.zeros((m, m))
    for i in range(m):
        w = min(i, m - 1 - i, HALF_WINDOW)
        low[i, i - w : i + w + 1] = 1 / (2 * w + 1)
    high, second = np.diff(np.eye(m), axis=0) / np.sqrt(2), np.diff(np.eye(m), 2, axis=0) / -2
    expected = (m - 2) / (m - 1) * np.sum((high @ v) ** 2) / np.sum((second @ low @ v) ** 2)
    assert smoothing_parameter(series_of(v), "fast") == pytest.approx(expected)


def test_cross_validation_finds_the_minimum_of_the_dense_score():
    v, second = wave(2), np.diff(np.eye(120), 2, axis=0) / -2
    alphas = np.logspace(0, 6, 61)
    leftovers = [np.eye(120) - np.linalg.inv(np.eye(120) + a * second.T @ second) for a in alphas]
    best = alphas[np.argmin([np.sum((g @ v) ** 2) / np.trace(g) ** 2 for g in leftovers])]
    assert smoothing_parameter(series_of(v), "gcv") == pytest.approx(best, rel=0.2)


def test_variance_components_recover_the_roughness_of_a_simulated_curve():
    rng = np.random.default_rng(3)
    curve = np.cumsum(np.cumsum(2 * rng.normal(size=4000) / np.sqrt(400)))
    alpha = smoothing_parameter(series_of(curve + rng.normal(size=4000)), "vce")
    assert alpha == pytest.approx(400, rel=0.25)


def test_second_differences_bridge_short_gaps_and_not_long_ones():
    time = np.array([0, 1, 2, 4, 5, 50, 51, 52.0])
    differences, middle = second_differences(time)
    assert list(middle) == [1, 2, 3, 6]
    assert differences @ (3 * time + 1) == pytest.approx(0)
    assert differences @ time**2 == pytest.approx(-1)


def test_the_z_test_rejects_one_white_series_in_a_hundred_and_any_offset():
    white = np.random.default_rng(4).normal(size=(4000, 120))
    assert np.mean([z_statistic(row) > Z_CRITICAL for row in white]) == pytest.approx(
        0.01, abs=5e-3
    )
    assert min(z_statistic(row + 2) for row in white[:100]) > Z_CRITICAL


def test_the_long_run_variance_of_an_autoregression_is_its_known_value():
    series = lfilter([1], [1, -0.9], np.random.default_rng(5).normal(size=100_000))
    assert long_run_variance(series) == pytest.approx(1 / (1 - 0.9) ** 2, rel=0.15)
