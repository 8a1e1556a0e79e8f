import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasecal.estimation.normal_equations import NormalEquations, solve_by_groups


@given(
    st.integers(0, 2**32), st.integers(1, 6), st.lists(st.integers(1, 12), min_size=1, max_size=5)
)
def test_solving_group_by_group_equals_least_squares_on_everything(seed, shared, own_counts):
    random, width = np.random.default_rng(seed), shared + sum(own_counts)
    groups, joint_rows, joint_observed, first = [], [], [], shared
    for own in own_counts:
        count = 2 * (shared + own) + 3
        design, observed = random.normal(size=(count, shared + own)), random.normal(size=count)
        sigma = random.uniform(0.1, 10, count)
        groups.append(NormalEquations.of_observations(design, observed, sigma**-2))
        rows = np.zeros((count, width))
        rows[:, :shared], rows[:, first : first + own] = design[:, :shared], design[:, shared:]
        joint_rows.append(rows / sigma[:, None])
        joint_observed.append(observed / sigma)
        first += own
    inverse = np.linalg.pinv(np.vstack(joint_rows))

    (values, covariance), own_values = solve_by_groups(groups, shared)

    expected = inverse @ np.concatenate(joint_observed)
    assert np.concatenate([values, *own_values]) == pytest.approx(expected, abs=1e-10)
    assert covariance == pytest.approx((inverse @ inverse.T)[:shared, :shared], abs=1e-10)


def test_part_of_an_estimate_gives_the_equations_with_the_rest_eliminated():
    random = np.random.default_rng(1)
    whole = NormalEquations.of_observations(random.normal(size=(9, 5)), random.normal(size=9), 2.0)
    values, covariance = whole.solve()
    part, reduced = NormalEquations.of_estimate(values[:2], covariance[:2, :2]), whole.reduced(2)
    assert part.matrix == pytest.approx(reduced.matrix)
    assert part.right == pytest.approx(reduced.right)
