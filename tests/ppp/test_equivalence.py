import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phasecal.ppp.velocity import solve_differences
from tests.ppp.sets import ESBJERG_CODE


@settings(max_examples=12)
@given(st.integers(1500, 2200), st.sets(st.sampled_from("GREC"), min_size=2), st.integers(2, 30))
def test_summing_the_systems_equals_the_joint_filter_on_real_data(start, systems, epochs):
    """This holds where the shared parameters are constant and each system has a free clock."""
    records = ESBJERG_CODE.records(",".join(systems), start, start + epochs)
    model = {"weights": "equal", "robust": False, "zenith_walk_m": 0.0, "isb_interval_s": 0.0}
    joint, summed = (
        ESBJERG_CODE.solve(records, by_system=by_system, **model)[-1].estimate
        for by_system in (False, True)
    )
    assert summed.shared == pytest.approx(joint.shared, abs=1e-6, rel=0)
    assert summed.covariance_m2 == pytest.approx(joint.covariance_m2, abs=1e-7, rel=1e-6)
    assert summed.clock_m == pytest.approx(joint.clock_m, abs=1e-6, rel=0)
    assert summed.biases_m == pytest.approx(joint.biases_m, abs=1e-6, rel=0)


@given(st.integers(0, 2**32), st.integers(6, 30))
def test_time_differencing_equals_two_undifferenced_epochs(seed, satellites):
    random = np.random.default_rng(seed)
    design = random.normal(size=(satellites, 3))
    phase_m = random.normal(size=(2, satellites)) + random.uniform(-100, 100, satellites)
    sigma_m = random.uniform(0.002, 0.05, (2, satellites))
    # The second epoch's displacement and clock, and an ambiguity for each satellite.
    first = np.hstack([np.zeros((satellites, 4)), np.eye(satellites)])
    second = np.hstack([design, np.ones((satellites, 1)), np.eye(satellites)])
    inverse = np.linalg.pinv(np.vstack([first, second]) / sigma_m.reshape(-1, 1))

    weight = 1 / (sigma_m**2).sum(axis=0)
    shift_m, covariance_m2 = solve_differences(design, phase_m[1] - phase_m[0], weight)

    assert shift_m == pytest.approx((inverse @ (phase_m / sigma_m).ravel())[:3], abs=1e-9)
    assert covariance_m2 == pytest.approx((inverse @ inverse.T)[:3, :3], abs=1e-12)
