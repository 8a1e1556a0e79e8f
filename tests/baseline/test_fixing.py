import numpy as np

from phasecal.baseline.fixing import _best_determined


def test_a_satellites_bands_follow_each_other_into_a_block():
    """Three satellites on two bands, each with an ionosphere far above the noise."""
    delays = np.kron(np.array([[1.0], [1.3]]), np.diag([0.52, 0.5, 0.54]))
    order = _best_determined(delays @ delays.T + 0.02**2 * np.eye(6), np.arange(6))
    assert order.tolist() == [1, 4, 0, 3, 2, 5]
