import numpy as np
import pytest

from phasecal.estimation.variance_components import (
    helmert_components,
    helmert_factors,
    least_squares_components,
)

TRUE_FACTORS = np.array([1.0, 4.0, 0.25])


def epochs(rng, count, factors=TRUE_FACTORS, size=12):
    """Return blocks with three unknowns each, as keyword arguments."""
    component = np.tile(np.arange(size) % len(factors), count)
    variance = rng.uniform(0.5, 2, count * size)
    design = rng.normal(size=(count * size, 3))
    block = np.repeat(np.arange(count), size)
    signal = np.sum(design * 100 * rng.normal(size=(count, 3))[block], axis=1)
    observed = signal + rng.normal(size=len(block)) * np.sqrt(variance * factors[component])
    return {
        "design": design,
        "observed": observed,
        "variance": variance,
        "component": component,
        "block": block,
    }


def test_simulated_variances_are_recovered_within_the_stated_precision():
    rng = np.random.default_rng(1)
    results = [least_squares_components(**epochs(rng, 100)) for _ in range(200)]
    errors = np.array([(result.factors - TRUE_FACTORS) / result.sigmas for result in results])
    assert np.abs(errors.mean(axis=0)).max() < 0.25
    assert errors.std(axis=0) == pytest.approx(1, abs=0.15)


def test_a_clock_for_each_epoch_equals_hus_formulas_on_double_differences():
    rng = np.random.default_rng(2)
    true_sigma = np.array([1.0, 2.0, 1.5, 3.0, 1.0])
    single = rng.normal(size=(80, 5)) * true_sigma + 1000 * rng.normal(size=(80, 1))
    result = least_squares_components(
        np.ones((400, 1)),
        single.ravel(),
        np.ones(400),
        component=np.tile(np.arange(5), 80),
        block=np.repeat(np.arange(80), 5),
    )
    differencing = np.column_stack([-np.ones(4), np.eye(4)])
    double = single @ differencing.T
    cofactors = [np.outer(column, column) for column in differencing.T]  # Hu eq. 18
    factors = np.ones(5)
    for _ in range(50):
        weight = np.linalg.inv(np.tensordot(factors, cofactors, 1))
        normal = [[40 * np.trace(a @ weight @ b @ weight) for a in cofactors] for b in cofactors]
        right = [np.sum((double @ weight @ a @ weight) * double) / 2 for a in cofactors]
        factors = np.linalg.solve(normal, right)
    assert result.factors == pytest.approx(factors, rel=2e-3)
    assert result.covariance == pytest.approx(np.linalg.inv(normal), rel=1e-2, abs=1e-4)


def test_a_variance_of_zero_is_never_estimated_negative():
    rng = np.random.default_rng(3)
    for _ in range(20):
        result = least_squares_components(**epochs(rng, 5, np.array([1, 1, 1, 1, 1, 0.0])))
        assert (result.factors > 0).all()
        assert result.factors[5] < 0.5


def test_variances_that_cannot_be_separated_get_a_huge_sigma():
    observed = np.random.default_rng(4).normal(size=200)
    index = np.arange(200)
    result = least_squares_components(
        np.ones((200, 1)), observed, np.ones(200), component=index % 2, block=index // 2
    )
    assert (result.sigmas > 100 * result.factors).all()


@pytest.mark.parametrize("short_form", [False, True])
def test_helmert_settles_on_the_least_squares_components(short_form):
    problem = epochs(np.random.default_rng(5), 1, size=90)
    design, observed, component = problem["design"], problem["observed"], problem["component"]
    factors = np.ones(3)
    for _ in range(30):
        weight = 1 / (problem["variance"] * factors[component])
        normals = [(design.T * weight * (component == i)) @ design for i in range(3)]
        inverse = np.linalg.inv(sum(normals))
        residual = observed - design @ inverse @ (design.T @ (weight * observed))
        squares, counts = np.bincount(component, weight * residual**2), np.full(3, 30.0)
        if short_form:
            factors *= helmert_factors(squares, counts - [np.trace(inverse @ n) for n in normals])
        else:
            factors *= helmert_components(normals, counts, squares).factors
    assert factors == pytest.approx(least_squares_components(**problem).factors, rel=2e-3)


def test_helmert_is_unbiased_beside_a_prior():
    rng = np.random.default_rng(6)
    design, prior = rng.normal(size=(40, 10)), 20 * np.eye(10)
    normals = [design[:20].T @ design[:20], design[20:].T @ design[20:]]
    gain = np.linalg.solve(sum(normals) + prior, design.T)
    steps = []
    for _ in range(2000):
        noise = rng.normal(size=40) * np.repeat([2.0, 3.0], 20)
        observed = design @ rng.normal(size=10) / np.sqrt(20) + noise
        squares = np.sum((observed - design @ gain @ observed).reshape(2, 20) ** 2, axis=1)
        steps.append(helmert_components(normals, np.full(2, 20.0), squares, prior).factors)
    assert np.mean(steps, axis=0) == pytest.approx([4, 9], rel=0.03)
