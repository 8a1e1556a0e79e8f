import numpy as np
import pytest

from phasecal.estimation.acceptance import MAX_FAILURE_RATE, fix_integers
from phasecal.estimation.integer_search import decorrelate


def single_epoch_covariance(satellites, seed):
    """L1 double differences with 4 mm of phase noise and 0.4 m of code noise."""
    directions = np.random.default_rng(seed).normal(size=(satellites, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    geometry, cofactor = directions[1:] - directions[0], np.eye(satellites - 1) + 1
    position = 0.4**2 * np.linalg.inv(geometry.T @ np.linalg.solve(cofactor, geometry))
    return (geometry @ position @ geometry.T + 0.004**2 * cofactor) / 0.19**2


@pytest.mark.parametrize(("satellites", "least_accepted"), [(5, 0), (8, 0), (9, 50), (10, 1000)])
def test_failure_rate_holds_whatever_the_strength_of_the_model(satellites, least_accepted):
    covariance = single_epoch_covariance(satellites, seed=2)
    decorrelation = decorrelate(covariance)
    errors = np.random.default_rng(0).multivariate_normal(
        np.zeros(satellites - 1), covariance, 1500
    )
    accepted = wrong = 0
    for floats in errors:  # the true integers are zero
        fix = fix_integers(floats, decorrelation)
        accepted += fix.accepted
        wrong += fix.accepted and not np.allclose(fix.whitening @ floats, fix.misfit)
    assert accepted >= least_accepted
    assert wrong <= np.ceil(MAX_FAILURE_RATE * accepted)


def test_weak_model_is_refused_however_large_its_ratio():
    fix = fix_integers(np.full(4, 1e-4), decorrelate(single_epoch_covariance(5, seed=2)))
    assert fix.ratio > 100
    assert not fix.accepted


def test_residual_check_refuses_floats_that_are_far_from_integers():
    fix = fix_integers(np.full(6, 0.15), decorrelate(0.01**2 * np.eye(6)))
    assert fix.ratio > 3
    assert not fix.fits
    assert not fix.accepted


def test_candidates_that_crowd_beyond_those_searched_are_allowed_for():
    # Ten poor ambiguities make a thousand candidates as good as the best of the precise ones.
    covariance = np.diag([0.01] * 20 + [0.25] * 10) ** 2
    fix = fix_integers(np.array([0.0] * 20 + [0.5] * 10), decorrelate(covariance))
    assert fix.failure_rate > 0.99
