from dataclasses import replace

import numpy as np
import pytest

from phasecal.baseline.atmosphere import lay_knots
from phasecal.rtk.weighting.atmosphere import OWN_MEMORY_S
from tests.static_sessions import session_of, sky


def test_the_knots_give_each_satellite_a_gauss_markov_delay_that_its_bands_share():
    above = sky("G1,G2", 7, OWN_MEMORY_S / 3)  # an epoch at each knot
    rows = session_of(above, above.epochs, 20e3).rows
    rows = replace(rows, common_delays_m=0 * rows.common_delays_m)
    air = lay_knots(rows, np.arange(7) * OWN_MEMORY_S / 3)
    design = air.design.toarray() / rows.ionosphere_m[:, None]
    apart, same = (
        np.abs(rows.epoch[:, None] - rows.epoch),
        rows.satellite[:, None] == rows.satellite,
    )
    correlation = design @ np.linalg.solve(air.prior_normal, design.T)
    assert correlation == pytest.approx(same * np.exp(-apart / 3), abs=1e-9)


def test_a_short_baseline_has_no_knots():
    above = sky("G1,G2", 7, 300.0)
    rows = session_of(above, above.epochs, 50.0).rows
    assert lay_knots(rows, np.arange(7) * 300.0).design.shape[1] == 0
