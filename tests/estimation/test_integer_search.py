import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasecal.estimation.integer_search import decorrelate, decorrelate_combinations
from tests.support import recording


def nearest_two(floats, covariance, start=None):
    decorrelation = (
        decorrelate(covariance) if start is None else decorrelate_combinations(covariance, start)
    )
    whole = np.rint(floats)
    found = decorrelation.search((decorrelation.transform @ (floats - whole))[None])
    assert found.complete[0]
    integers = np.rint(np.linalg.solve(decorrelation.transform, found.integers[0].T)).T
    return integers + whole, found.distances[0]


def random_covariance(random, size):
    root = random.normal(size=(size, size)) * 10 ** random.uniform(-1, 0, size)
    return 0.3 * root @ root.T + 0.005 * np.eye(size)


@pytest.mark.parametrize("index", [0, 1])
def test_published_problems_give_their_two_best_vectors(index):
    problem = json.loads(recording("models/lambda_cases.json").read_text())[index]
    integers, distances = nearest_two(np.array(problem["a_float"]), np.array(problem["Q"]))
    assert integers.tolist() == problem["best_and_second"]
    assert distances == pytest.approx(problem["squared_norms"], abs=1e-4)


@given(st.integers(1, 4), st.integers(0, 2**32), st.booleans())
def test_search_agrees_with_brute_force(size, seed, warm):
    random = np.random.default_rng(seed)
    covariance, floats = random_covariance(random, size), random.uniform(-50, 50, size)
    start = decorrelate(random_covariance(random, size)).transform if warm else None
    integers, distances = nearest_two(floats, covariance, start)

    # This box holds the ellipsoid through the second candidate, and so every better vector.
    reach = np.sqrt(distances[1] * np.diag(covariance)) + 1
    axes = [
        range(int(low), int(high) + 1)
        for low, high in zip(floats - reach, floats + reach, strict=True)
    ]
    box = np.array(list(itertools.product(*axes)))
    squares = np.sum((floats - box) @ np.linalg.inv(covariance) * (floats - box), axis=1)
    assert integers.tolist() == box[np.argsort(squares)[:2]].tolist()
    assert distances == pytest.approx(np.sort(squares)[:2])


@given(st.integers(1, 30), st.integers(0, 2**32))
def test_transform_is_unimodular_and_factors_the_covariance(size, seed):
    covariance = random_covariance(np.random.default_rng(seed), size)
    found = decorrelate(covariance)
    assert np.array_equal(found.transform, np.rint(found.transform))
    assert abs(np.linalg.det(found.transform)) == pytest.approx(1)
    transformed = found.transform @ covariance @ found.transform.T
    assert found.lower * found.variances @ found.lower.T == pytest.approx(transformed, abs=1e-8)
    assert np.abs(np.tril(found.lower, -1)).max() <= 0.5 + 1e-9


def test_many_vectors_at_once_equal_one_at_a_time():
    random = np.random.default_rng(3)
    decorrelation, floats = decorrelate(random_covariance(random, 8)), random.normal(size=(50, 8))
    together = decorrelation.search(floats).distances
    assert together.tolist() == [
        decorrelation.search(row[None]).distances[0].tolist() for row in floats
    ]


def test_search_that_hits_its_bound_gives_no_answer():
    floats = np.random.default_rng(1).uniform(0.4, 0.6, (1, 40))
    assert not decorrelate(0.01 * np.eye(40)).search(floats, max_nodes=500).complete[0]


def test_singular_covariance_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        decorrelate(np.ones((2, 2)))
