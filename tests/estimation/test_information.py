import numpy as np
import pytest

from phasecal.estimation.information import (
    add_observations,
    cholesky,
    diffuse,
    explained_variances,
    independent_share,
    solved,
    sweep,
)

RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(12, 5)) * (RANDOM.random((12, 5)) < 0.7)
VALUES, WEIGHTS = RANDOM.normal(size=12), RANDOM.uniform(1, 4, 12)
COVARIANCE = np.linalg.inv(DESIGN.T * WEIGHTS @ DESIGN)
ESTIMATE = COVARIANCE @ (DESIGN.T * WEIGHTS) @ VALUES


def information():
    matrix = np.zeros((6, 6))
    add_observations(matrix, np.column_stack([DESIGN, VALUES]), WEIGHTS)
    return matrix


def test_sweep_gives_the_least_squares_estimate_covariance_and_misfit():
    matrix = information()
    assert sweep(matrix, 5, False) == pytest.approx(-np.linalg.slogdet(COVARIANCE)[1])
    assert -matrix[:5, :5] == pytest.approx(COVARIANCE)
    assert matrix[:5, 5] == pytest.approx(ESTIMATE)
    assert matrix[5, 5] == pytest.approx(WEIGHTS @ (VALUES - DESIGN @ ESTIMATE) ** 2)
    assert explained_variances(DESIGN, COVARIANCE) == pytest.approx(
        np.diag(DESIGN @ COVARIANCE @ DESIGN.T)
    )


def test_elimination_leaves_the_marginal_of_the_others():
    matrix = information()
    sweep(matrix, 2, True)
    assert np.linalg.inv(matrix[2:5, 2:5]) == pytest.approx(COVARIANCE[2:, 2:])


def test_diffusion_adds_variance_and_keeps_the_estimate():
    matrix, directions = information(), np.array([[1.0, -1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]])
    diffuse(matrix, directions, np.array([2.0, 0.5]))
    sweep(matrix, 5, False)
    added = (directions.T * [2.0, 0.5] @ directions)[:5, :5]
    assert -matrix[:5, :5] == pytest.approx(COVARIANCE + added)
    assert matrix[:5, 5] == pytest.approx(ESTIMATE)


def test_independent_share_is_what_one_more_correlated_observation_adds_to_a_mean():
    def of_mean(count):
        lags_s = 10.0 * np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        return np.linalg.inv(np.exp(-lags_s / 60)).sum()

    assert independent_share(10.0, 60.0) == pytest.approx(of_mean(31) - of_mean(30))


def test_cholesky_is_lapacks_and_refuses_what_is_no_covariance():
    root = np.random.default_rng(0).normal(size=(3, 3))
    assert cholesky(root @ root.T) == pytest.approx(np.linalg.cholesky(root @ root.T))
    with pytest.raises(np.linalg.LinAlgError):
        cholesky(np.diag([1.0, -1.0, 1.0]))


@pytest.mark.parametrize("size", [1, 7, 8, 9, 30])
def test_solution_is_lapacks_at_every_size(size):
    random = np.random.default_rng(size)
    root, right = random.normal(size=(size, 2 * size)), random.normal(size=(size, 3))
    assert solved(root @ root.T, right) == pytest.approx(np.linalg.solve(root @ root.T, right))
