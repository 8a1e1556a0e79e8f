import numpy as np
import pytest

from phasecal.biascal.filter.particles import MIN_PARTICLES, Cloud, stratified_picks, update


def measure(cloud, value, sigma, random):
    update([cloud], lambda rows: -0.5 * (cloud.offsets(rows[:, 0], value) / sigma) ** 2, random)


def test_half_cycle_bias_converges_to_one_mode():
    random = np.random.default_rng(0)
    cloud = Cloud(0.5, True, 200, random)
    for value in (0.49, -0.49, 0.495, -0.495):
        measure(cloud, value, 0.03, random)
    assert abs(cloud.mean) == pytest.approx(0.5, abs=0.005)
    assert cloud.sigma == pytest.approx(0.03 / np.sqrt(4), rel=0.25)


def test_precision_keeps_improving_without_state_noise():
    random, sigmas = np.random.default_rng(1), []
    for _ in range(6):
        cloud, measurements = Cloud(0.1, False, 200, random), random.normal(0.025, 0.002, 400)
        for value in measurements:
            measure(cloud, value, 0.002, random)
        sigmas.append(cloud.sigma)
        assert cloud.mean == pytest.approx(measurements.mean(), abs=1.5 * cloud.sigma)
        assert len(set(cloud.values)) == len(cloud.values)
    assert np.mean(sigmas) == pytest.approx(0.002 / np.sqrt(400), rel=0.2)


def test_particles_become_fewer_as_the_cloud_narrows():
    random = np.random.default_rng(2)
    cloud, counts = Cloud(0.1, False, 200, random), []
    for sigma in (0.01, 0.002, 0.002):
        measure(cloud, 0.0, sigma, random)
        counts.append(len(cloud.values))
    assert counts[0] == 200 > counts[1] > counts[2] == MIN_PARTICLES


def test_joint_update_learns_two_biases_that_no_single_measurement_parts():
    random = np.random.default_rng(3)
    clouds = [Cloud(0.1, False, 400, random) for _ in range(2)]
    for mix in [(1, 1), (1, -1)] * 4:
        wanted = np.dot(mix, (0.03, -0.05))
        update(clouds, lambda rows, m=mix, w=wanted: -0.5 * ((rows @ m - w) / 0.01) ** 2, random)
    assert [cloud.mean for cloud in clouds] == pytest.approx([0.03, -0.05], abs=0.004)


def test_stratified_resampling_copies_in_proportion():
    picks = stratified_picks(
        np.array([0.5, 0.0, 0.3, 0.2]), np.random.default_rng(4).random((2, 10))
    )
    assert np.bincount(picks).tolist() == [5, 0, 3, 2]
