import re

import pytest

from tests.support import phasecal


def test_demo_finds_the_biases_and_they_multiply_the_fixes(tmp_path):
    text = phasecal("demo", cwd=tmp_path).stdout
    biases = re.findall(r"^(?:IFB rate|F-ISB) (\S+) +(\S+) +(\S+) .* converged", text, re.MULTILINE)
    found = {label: (float(estimate), float(truth)) for label, estimate, truth in biases}
    # The values of scenarios/mixed-pair.toml.
    for label, truth, limit in (("R1", -25, 1.5), ("R2", -25, 1.5), ("C7-E7", -0.224, 0.03)):
        assert found[label] == (pytest.approx(truth, abs=limit), truth)
    rates = re.findall(r"calibration +([\d.]+) % +\d+ +(\d+)", text)
    (without, _), (with_calibration, wrong) = rates
    assert float(without) + 30 < float(with_calibration)
    assert wrong == "0"
    assert not list(tmp_path.iterdir())
