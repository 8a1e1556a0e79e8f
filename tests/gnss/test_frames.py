import math

import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasecal.gnss.frames import enu_axes, from_geodetic, to_geodetic


@given(st.floats(-1.5707, 1.5707), st.floats(-3.14, 3.14), st.floats(-500, 2e7))
def test_geodetic_coordinates_agree_with_erfa(latitude, longitude, height_m):
    xyz_m = erfa.gd2gc(1, longitude, latitude, height_m)
    assert from_geodetic(latitude, longitude, height_m) == pytest.approx(xyz_m, abs=1e-6)
    assert math.dist(from_geodetic(*to_geodetic(xyz_m)), xyz_m) < 1e-5


def test_local_axes_follow_longitude_latitude_and_height():
    place = np.array([0.8, -2.0, 100.0])
    here_m = from_geodetic(*place)
    for axis, step in zip(enu_axes(here_m), ([0, 1e-7, 0], [1e-7, 0, 0], [0, 0, 1]), strict=True):
        moved_m = from_geodetic(*(place + step)) - here_m
        assert moved_m / np.linalg.norm(moved_m) == pytest.approx(axis, abs=1e-6)
