import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasecal.estimation.robust import Update, three_segment


def test_igg_weights_fall_from_one_to_zero_between_the_limits():
    weights = [three_segment(size, 1.5, 5.0) for size in (0.0, 1.5, 3.0, 5.0, 1e9)]
    assert weights == pytest.approx([1, 1, 0.5 * (2 / 3.5) ** 2, 0, 0])


@given(st.integers(0, 2**32))
def test_reweighted_update_is_least_squares_with_those_weights(seed):
    random = np.random.default_rng(seed)
    design, variance = random.normal(size=(20, 4)), random.uniform(0.5, 2, 20)
    innovation, prior = random.standard_t(2, 20), np.diag(random.uniform(1, 100, 4))
    update = Update(prior, design, innovation, variance)
    update.reweight()
    values, covariance = update.apply(np.ones(4))
    weighted = design.T * update.weight / variance
    expected = np.linalg.inv(np.linalg.inv(prior) + weighted @ design)
    assert covariance == pytest.approx(expected, abs=1e-9)
    assert values == pytest.approx(1 + expected @ weighted @ innovation, abs=1e-8)


def test_two_blunders_are_rejected_and_their_neighbours_kept():
    design = np.column_stack([np.ones(15), np.arange(15)])
    observed = design @ [3.0, 0.5] + 0.05 * (-1) ** np.arange(15)
    observed[[2, 13]] += 50, -9
    update = Update(1e4 * np.eye(2), design, observed, np.full(15, 0.1**2))
    update.reweight()
    assert np.flatnonzero(update.weight < 1).tolist() == [2, 13]
    assert update.apply(np.zeros(2)).values == pytest.approx([3.0, 0.5], abs=0.02)


def test_discrepancy_counts_sigmas_of_the_difference_from_the_prediction():
    # Four readings of sigma 2 have a mean of sigma 1; the prediction has a variance of 3.
    update = Update(np.array([[3.0]]), np.ones((4, 1)), np.full(4, 10.0), np.full(4, 4.0))
    assert update.discrepancy(slice(1)) == pytest.approx(10 / 2)


def test_redundancy_is_what_the_hat_matrix_leaves():
    design, variance = np.column_stack([np.ones(6), np.arange(6) ** 2]), np.arange(1.0, 7.0)
    whitened = design / np.sqrt(variance)[:, None]
    update = Update(1e6 * np.eye(2), design, np.zeros(6), variance)
    leverage = np.diag(whitened @ np.linalg.pinv(whitened))
    assert update.redundancy == pytest.approx(1 - leverage, abs=1e-4)
