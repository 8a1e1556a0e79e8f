import numpy as np
import pytest

from phasecal.estimation.snooping import snoop

TIMES = np.linspace(-1, 1, 12)
LINE = np.array([np.ones(12), TIMES])
FREE, NO_PATTERNS = np.full(2, np.inf), np.zeros((0, 12))
NOISY_LINE = 3 + 2 * TIMES + np.random.default_rng(0).normal(size=12)


def test_residuals_and_redundancy_are_those_of_least_squares():
    tests = snoop(NOISY_LINE, np.ones(12), LINE, FREE, NO_PATTERNS, 4.0)
    left = np.eye(12) - LINE.T @ np.linalg.pinv(LINE.T)
    assert not tests.faulty_rows.any()
    assert tests.squares == pytest.approx((left @ NOISY_LINE) ** 2)
    assert tests.redundancy == pytest.approx(np.diag(left))


def test_two_outliers_are_named_and_an_absent_value_is_ignored():
    values, variances = NOISY_LINE.copy(), np.ones(12)
    values[[2, 7]] += 30, -15
    values[4], variances[4] = np.nan, np.inf
    tests = snoop(values, variances, LINE, FREE, NO_PATTERNS, 4.0)
    assert np.flatnonzero(tests.faulty_rows).tolist() == [2, 7]


def test_fault_of_many_rows_is_named_as_a_pattern():
    alternate = (np.arange(12) % 2.0)[None]
    tests = snoop(NOISY_LINE + 12 * alternate[0], np.ones(12), LINE, FREE, alternate, 4.0)
    assert tests.faulty_patterns.tolist() == [True]
    assert not tests.faulty_rows.any()


def test_with_one_spare_observation_all_are_suspect():
    design = np.array([np.ones(3), [0.0, 1.0, 2.0]])
    tests = snoop(np.array([0.0, 50.0, 0.0]), np.ones(3), design, FREE, np.zeros((0, 3)), 4.0)
    assert tests.faulty_rows.all()
