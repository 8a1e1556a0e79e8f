"""What a virtual receiver makes of the corrections on its port."""

import numpy as np
import pytest

from phasecal.gnss.frames import enu_axes
from phasecal.simulator.devices.septentrio import Septentrio
from phasecal.simulator.devices.trimble import Trimble
from phasecal.simulator.devices.ublox import Ublox
from tests.simulator.devices.stepped import SteppedReceiver, corrections, good_corrections
from tests.support import recording

FIXING = "s" + "f" * 5 + "F" * 6


@pytest.mark.parametrize("kind", [Ublox, Septentrio, Trimble])
def test_corrections_lead_from_single_through_float_to_fixed_and_draw_no_reply(kind):
    receiver = SteppedReceiver(kind)
    assert receiver.states(good_corrections()) == FIXING
    assert receiver.device.command_count == 0


def test_cut_link_degrades_to_float_then_single_and_a_restored_one_fixes_again():
    stream = corrections(epochs=80)
    stream[10:70] = [b""] * 60
    states = SteppedReceiver(epochs=80).states(stream)
    assert states == "s" + "f" * 5 + "F" * 34 + "f" * 20 + "s" * 11 + "f" * 5 + "F" * 4


def test_corrections_cut_anywhere_between_commands_are_taken():
    receiver, poll = SteppedReceiver(), bytes.fromhex("B5620A0400000E34")
    for data, _ in zip(good_corrections(), receiver.run(), strict=True):
        data = poll + data + poll
        replies = [receiver.device.answer(data[at : at + 7]) for at in range(0, len(data), 7)]
        assert sum(map(bool, replies)) == 2
    assert receiver.device.report().status == "fixed"


@pytest.mark.parametrize(
    "keys",
    [
        {"start": "2024-05-08T10:30:00"},
        {"start": "2024-05-15T10:00:00"},  # the same time of the week
        {"base": {"declared_error_enu_m": [2000, 0, 0]}},
        {"base": {"declared_error_enu_m": [0, 80, 0]}},
        {"base": {"declares_position": False}},
        {"base": {"stream": {"faults": [{"kind": "damage", "share": 0.05}]}}},
    ],
    ids=["later", "next week", "2 km off", "80 m off", "no position", "damaged"],
)
def test_wrong_corrections_leave_it_single(keys):
    assert SteppedReceiver().states(corrections(**keys)) == "s" * 12


def test_corrections_with_good_codes_and_bad_phases_leave_it_float():
    assert SteppedReceiver().states(corrections(base={"noise": {"phase_m": 0.2}})) == "s" + "f" * 11


def test_real_stream_of_another_place_gives_no_fix_and_does_not_spoil_the_right_one():
    foreign = recording("streams/rtcm3/qzsl6tool_20221213.rtcm3").read_bytes()[:20_000]
    stream = [foreign[:10_000], foreign[10_000:], *corrections(epochs=20)[2:]]
    states = SteppedReceiver(epochs=20).states(stream)
    assert (states[:10], states[-3:]) == ("s" * 10, "FFF")


@pytest.mark.parametrize(("ifb_rate_m", "last"), [(0.0, "F"), (0.025, "f")])
def test_glonass_alone_fixes_only_without_an_ifb(ifb_rate_m, last):
    receiver = SteppedReceiver(signals="R1,R2", rover={"ifb_rate_m": ifb_rate_m})
    assert receiver.states(corrections(signals="R1,R2"))[-1] == last


@pytest.mark.parametrize(("distance_m", "last"), [(12_000, "F"), (60_000, "f")])
def test_fix_needs_a_base_within_reach(distance_m, last):
    keys = {"base": {"offset_enu_m": [distance_m, 0, 0]}}
    assert SteppedReceiver(**keys).states(corrections(**keys))[-1] == last


def test_blocked_sky_takes_the_fix_away_and_it_must_be_found_anew():
    keys = {"epochs": 18, "signals": "G1"}
    tracked = SteppedReceiver(**keys)
    next(tracked.run())
    all_but_three = [f"G{number:02d}" for number in tracked.device.report().used[3:]]
    rover = {"outages": [{"at_s": 8, "duration_s": 2, "satellites": all_but_three}]}
    assert SteppedReceiver(rover=rover, **keys).states(corrections(**keys))[7:] == "FnnffffffFF"


def test_base_that_is_declared_metres_off_moves_the_fix_by_as_much():
    receiver = SteppedReceiver()
    assert receiver.states(corrections(base={"declared_error_enu_m": [2, -1, 0]})) == FIXING
    xyz_m = receiver.device.report().xyz_m
    assert enu_axes(xyz_m) @ (xyz_m - receiver.truth.rover_xyz_m) == pytest.approx(
        [2, -1, 0], abs=0.04
    )


def test_fast_rover_with_a_clock_far_off_fixes_on_its_track():
    rover = {"velocity_enu_mps": [30, 0, 0], "clock_offset_s": 0.008, "clock_jumps": False}
    receiver = SteppedReceiver(rover=rover)
    assert receiver.states(good_corrections()) == FIXING
    report = receiver.device.report()
    assert report.xyz_m == pytest.approx(receiver.truth.rover_at(report.time_ns), abs=0.04)
    assert (report.speed_mps, report.course_deg) == pytest.approx((30, 90), abs=0.1)


@pytest.mark.parametrize(
    ("status", "base", "least_m", "most_m"),
    [
        ("single", {"declares_position": False}, 0.3, 1.0),
        ("float", {"noise": {"phase_m": 0.2}}, 0.05, 0.2),
        ("fixed", {}, 0.003, 0.01),
    ],
)
def test_errors_fit_the_state_and_the_stated_accuracy(status, base, least_m, most_m):
    keys = {"epochs": 60, "interval_s": 30, "signals": "G1,E1"}
    receiver = SteppedReceiver(**keys)
    reports = [receiver.device.report() for _ in receiver.run(corrections(base=base, **keys))][2:]
    assert {report.status for report in reports} == {status}
    errors_m = [enu_axes(r.xyz_m) @ (r.xyz_m - receiver.truth.rover_xyz_m) for r in reports]
    rms_m = np.sqrt(np.mean(np.square(errors_m), axis=0))
    assert least_m < rms_m[0] < most_m
    assert rms_m == pytest.approx(reports[0].sigma_enu_m, rel=0.35)
