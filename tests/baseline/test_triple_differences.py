from dataclasses import replace

import numpy as np
import pytest

from phasecal.baseline.arcs import cut_arcs
from phasecal.baseline.triple_differences import triple_difference_equations
from tests.static_sessions import highest_satellites, observe, session_of, sky


def test_triple_differences_equal_the_undifferenced_solution():
    above, random = sky("G1", 2, 600.0), np.random.default_rng(0)
    rows = session_of(above, above.epochs).rows
    rows = rows.take(np.bincount(rows.track)[rows.track] == 2)
    count, satellite = len(rows), np.unique(rows.satellite, return_inverse=True)[1]
    base_m, rover_m = random.normal(size=(2, count))
    base_m2 = random.uniform(0.2, 0.8, count) * rows.phase_variance_m2
    sigma_m = np.sqrt(np.concatenate([base_m2, rows.phase_variance_m2 - base_m2]))
    # Beside the position: a clock for each receiver and epoch and for each satellite and epoch,
    # and an ambiguity for each receiver and satellite.
    design = np.hstack([
        np.vstack([np.zeros((count, 3)), -rows.direction]),
        np.kron(np.eye(2), np.eye(2)[rows.epoch]),
        np.vstack([np.eye(count)] * 2),
        np.kron(np.eye(2), np.eye(count // 2)[satellite]),
    ])  # fmt: skip
    inverse = np.linalg.pinv(design / sigma_m[:, None], 1e-10)[:3]

    differenced = replace(rows, phase_m=rover_m - base_m)
    offset_m, covariance_m2 = triple_difference_equations(
        differenced, np.arange(1, count, 2)
    ).solve()

    assert offset_m == pytest.approx(inverse @ (np.concatenate([base_m, rover_m]) / sigma_m))
    assert covariance_m2 == pytest.approx(inverse @ inverse.T)


def test_slips_are_told_from_geometry_when_the_start_is_metres_off():
    above = sky("G1,C2", 24, 300.0)
    slipping, slip_ns = highest_satellites(above)[0], above.epochs[12].time_ns
    clean = observe(above, 1)
    slipped = observe(
        above, 1, extra_cycles=lambda e: (e.satellite == slipping) * (e.time_ns >= slip_ns)
    )
    far_off = [replace(e, phase_m=e.phase_m + e.direction @ [3, -2, 2]) for e in slipped]
    whole, cut = (cut_arcs(session_of(above, epochs), []) for epochs in (clean, far_off))
    assert len(cut.rows) == len(whole.rows)
    assert len(cut.pivot) == len(whole.pivot) + 1
