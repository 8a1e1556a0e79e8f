import numpy as np
import pytest

from phasecal.gnss.corrections.attitude import body_axes, wind_up_cycles, yaw_is_uncertain
from phasecal.gnss.frames import EARTH_ROTATION_RADPS

ANGLES_DEG = np.arange(0.5, 360)


def orbit(sun_deg):
    """A polar GPS orbit by the angle from noon, with the Sun this far out of its plane."""
    angle, zero = np.radians(ANGLES_DEG), np.zeros(360)
    position_m = 26.56e6 * np.column_stack([np.cos(angle), zero, np.sin(angle)])
    velocity_mps = 3874 * np.column_stack([-np.sin(angle), zero, np.cos(angle)])
    velocity_mps -= np.cross([0, 0, EARTH_ROTATION_RADPS], position_m)
    sun = np.radians(sun_deg)
    return (
        position_m,
        velocity_mps,
        np.tile(1.5e11 * np.array([np.cos(sun), np.sin(sun), 0]), (360, 1)),
    )


def test_antenna_faces_the_earth_and_the_x_side_faces_the_sun():
    position_m, velocity_mps, sun_m = orbit(30)
    axes = body_axes(position_m, velocity_mps, sun_m)
    assert axes[:, 2] == pytest.approx(-position_m / 26.56e6)
    assert (axes[:, 0] @ sun_m[0] > 0).all()
    assert axes[:, 1] @ sun_m[0] / 1.5e11 == pytest.approx(np.zeros(360), abs=1e-9)
    assert np.linalg.det(axes) == pytest.approx(np.ones(360))


@pytest.mark.parametrize(
    ("satellite", "block", "sun_deg", "noon_deg", "midnight_deg"),
    [
        (1, "BLOCK IIF", 20, 0, 0),
        (1, "BLOCK IIF", 10, 0, 20),  # the chord through a shadow of radius 14°
        (1, "BLOCK IIR-M", 10, 0, 0),
        (1, "BLOCK IIR-M", 1, 30, 30),
        (311, "BEIDOU-2M", 3, 180, 180),
        (301, "BEIDOU-2G", 1, 0, 0),
    ],
)
def test_satellites_are_left_out_only_where_their_yaw_is_unknown(
    satellite, block, sun_deg, noon_deg, midnight_deg
):
    uncertain, night = (
        yaw_is_uncertain(satellite, block, *orbit(sun_deg)),
        abs(ANGLES_DEG - 180) < 90,
    )
    assert (uncertain[~night].sum(), uncertain[night].sum()) == (noon_deg, midnight_deg)


def test_a_quarter_turn_of_a_satellite_overhead_is_a_quarter_cycle():
    east, north, up = np.eye(3)
    satellites = np.array([[north, east, -up], [east, -north, -up]])
    cycles = wind_up_cycles(satellites, np.array([np.eye(3)] * 2), np.array([up, up]))
    assert np.abs(cycles) == pytest.approx([0, 0.25])
