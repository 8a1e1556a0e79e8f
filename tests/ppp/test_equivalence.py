import numpy as np
import pytest

from phasecal.estimation.robust import Update
from phasecal.gnss.signals import GALILEO
from phasecal.ppp.options import Known, PppPriors
from tests.ppp.sets import ESBJERG_CODE


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "kinematic"},
        {"mode": "static", "weights": "posterior", "isb_interval_s": 0.0},
        {"gradients": False, "priors": PppPriors(inter_system_bias={GALILEO: Known(0.0, 3.0)})},
    ],
)
def test_summing_the_systems_equals_the_joint_filter_at_every_epoch(options, monkeypatch):
    records = ESBJERG_CODE.records("G,R,E,C", 1530, 1590)
    joint = ESBJERG_CODE.solve(records, **options)
    if "priors" not in options:
        monkeypatch.delattr(Update, "apply")  # no Kalman gain may take part
    summed = ESBJERG_CODE.solve(records, by_system=True, **options)
    assert any(np.any(each.estimate.fit.weight < 1) for each in joint)
    for one, other in ((a.estimate, b.estimate) for a, b in zip(summed, joint, strict=True)):
        assert one.shared == pytest.approx(other.shared, abs=1e-6, rel=0)
        assert one.covariance_m2 == pytest.approx(other.covariance_m2, abs=1e-7, rel=1e-5)
        assert one.clock_m == pytest.approx(other.clock_m, abs=1e-6, rel=0)
        assert one.biases_m == pytest.approx(other.biases_m, abs=1e-6, rel=0)
