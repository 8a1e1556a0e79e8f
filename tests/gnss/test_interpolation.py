import csv
import math

import numpy as np
import pytest

from phasecal.gnss.frames import enu_axes
from phasecal.gnss.interpolation import interpolate
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import from_iso
from tests.support import is_right, recording

CENTRE_M = np.array([4075580.0, 931854.0, 4801568.0])
COVARIANCE_M2 = 0.005**2 * np.eye(3)


def on_circle_m(second):
    return CENTRE_M + 50 * np.array([math.sin(second / 10), math.cos(second / 10), 0]) @ enu_axes(
        CENTRE_M
    )


def at(second, track):
    time_ns = round(second * 1e9)
    before = [each for each in track if each.gps_time_ns <= time_ns]
    return interpolate(before[-3:], track[len(before) :][:3], time_ns)


def circle(seconds, status="fixed", aside_m=0.0):
    return [Solution(s * 10**9, status, on_circle_m(s) + aside_m, COVARIANCE_M2) for s in seconds]


@pytest.mark.parametrize("second", [10.5, 15.5, 15.0, 18.6])
def test_a_circle_is_followed_to_its_ends(second):
    event = at(second, circle(range(10, 20)))
    assert (event.status, math.dist(event.xyz_m, on_circle_m(second)) < 0.001) == ("fixed", True)


def test_the_clock_offset_of_the_tags_is_allowed_for():
    track = [
        Solution(s * 10**9, "fixed", on_circle_m(s - 0.01), COVARIANCE_M2, clock_offset_s=0.01)
        for s in range(10, 20)
    ]
    assert math.dist(at(15.5, track).xyz_m, on_circle_m(15.5)) < 0.001


def test_a_float_neighbour_bends_no_fix_and_a_float_end_gives_none():
    track = circle(range(10, 14), "float", aside_m=0.5) + circle(range(14, 20))
    assert math.dist(at(14.5, track).xyz_m, on_circle_m(14.5)) < 0.001
    assert [at(second, track).status for second in (13.5, 14.5)] == ["float", "fixed"]


def test_a_gap_or_a_lone_pair_is_no_fix_and_nothing_is_extrapolated():
    track = circle([10, 11, 12, 18, 19, 20, 200])
    assert [at(s, track).status for s in (9, 15, 100, 201)] == ["none", "float", "none", "none"]
    assert at(10.5, circle([10, 11])).status == "float"


def test_a_still_rover_is_fixed_between_epochs_half_a_minute_apart():
    track = [
        Solution(30 * k * 10**9, "fixed", CENTRE_M + 0.004 * (k % 2), COVARIANCE_M2)
        for k in range(6)
    ]
    assert at(70, track).status == "fixed"


def test_a_real_drive_at_half_its_rate_gives_no_wrong_fix_and_honest_sigmas():
    with recording("moving/fujisawa-drive/reference.csv").open() as file:
        track = [
            Solution(
                from_iso(row["time"]),
                "fixed",
                np.array([float(row[f"{a}_m"]) for a in "xyz"]),
                COVARIANCE_M2,
            )
            for row in csv.DictReader(file)
        ]
    events = [(at(true.time_ns / 1e9, track[::2]), true) for true in track[1:-1:2]]
    fixed = [is_right(event.xyz_m, true.xyz_m) for event, true in events if event.status == "fixed"]
    assert len(fixed) > 20
    assert all(fixed)
    sigmas = [
        math.dist(e.xyz_m, true.xyz_m) / math.sqrt(e.covariance_m2.trace()) for e, true in events
    ]
    assert np.percentile(sigmas, 95) < 2.5
