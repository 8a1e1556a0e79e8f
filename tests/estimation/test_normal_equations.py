import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasecal.estimation.normal_equations import NormalEquations, without_clocks


@given(
    st.integers(0, 2**32), st.integers(1, 6), st.lists(st.integers(1, 12), min_size=1, max_size=5)
)
def test_summing_the_groups_equals_least_squares_on_everything(seed, shared, own_counts):
    random, width = np.random.default_rng(seed), shared + sum(own_counts)
    parts, joint_rows, joint_observed, first = [], [], [], shared
    for own in own_counts:
        count, places = 2 * (shared + own) + 3, np.r_[:shared, first : first + own]
        design, observed = random.normal(size=(count, shared + own)), random.normal(size=count)
        sigma = random.uniform(0.1, 10, count)
        parts.append((places, NormalEquations.of_observations(design, observed, sigma**-2)))
        rows = np.zeros((count, width))
        rows[:, places] = design
        joint_rows.append(rows / sigma[:, None])
        joint_observed.append(observed / sigma)
        first += own
    inverse = np.linalg.pinv(np.vstack(joint_rows))

    values, covariance = NormalEquations.sum_of(parts, width).solve()

    assert values == pytest.approx(inverse @ np.concatenate(joint_observed), abs=1e-9)
    assert covariance == pytest.approx(inverse @ inverse.T, abs=1e-9)


@given(st.integers(0, 2**32), st.integers(6, 30))
def test_time_differences_without_their_clock_equal_two_undifferenced_epochs(seed, satellites):
    random = np.random.default_rng(seed)
    design = random.normal(size=(satellites, 3))
    phase_m = random.normal(size=(2, satellites)) + random.uniform(-100, 100, satellites)
    sigma_m = random.uniform(0.002, 0.05, (2, satellites))
    # The second epoch's displacement and clock, and an ambiguity for each satellite.
    first = np.hstack([np.zeros((satellites, 4)), np.eye(satellites)])
    second = np.hstack([design, np.ones((satellites, 1)), np.eye(satellites)])
    inverse = np.linalg.pinv(np.vstack([first, second]) / sigma_m.reshape(-1, 1))

    weight = 1 / (sigma_m**2).sum(axis=0)
    equivalent = without_clocks(design, phase_m[1] - phase_m[0], weight, np.zeros(satellites, int))
    shift_m, covariance_m2 = NormalEquations.of_observations(*equivalent, weight).solve()

    assert shift_m == pytest.approx((inverse @ (phase_m / sigma_m).ravel())[:3], abs=1e-9)
    assert covariance_m2 == pytest.approx((inverse @ inverse.T)[:3, :3], abs=1e-12)
