import numpy as np
import pytest

from phasecal.estimation.backward_smoothing import NEW, Transition, smooth_back
from phasecal.estimation.normal_equations import Estimate


def test_smoothing_equals_least_squares_on_both_epochs():
    """Of a, b and c, a ends, b walks and drifts, c stays, and d is new. Next come c, d, b."""
    random = np.random.default_rng(0)
    first, second = random.normal(size=(2, 6, 3))
    walk = np.array([[0, -1, 0, 0, 1]]) / 0.5  # over a, b, c, d and the next b
    design = np.vstack([np.pad(first, ((0, 0), (0, 2))), np.pad(second, ((0, 0), (2, 0))), walk])
    observed = np.append(random.normal(size=12), 0.3 / 0.5)
    inverse, early = np.linalg.pinv(design), np.linalg.pinv(first)
    values, covariance = inverse @ observed, inverse @ inverse.T

    smoothed = smooth_back(
        Estimate(early @ observed[:6], early @ early.T),
        Transition(np.array([2, NEW, 1]), np.array([0, 0.3, 0]), np.diag([0, 0.25, 0])),
        Estimate(values[2:], covariance[2:, 2:]),
    )

    assert smoothed.values == pytest.approx(values[:3])
    assert smoothed.covariance == pytest.approx(covariance[:3, :3])
