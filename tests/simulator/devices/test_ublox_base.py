"""A virtual u-blox as a base, read by pyubx2 and pyrtcm, and by a virtual rover."""

import math

import numpy as np
import pytest
from pyubx2 import POLL, SET, UBXMessage, val2sphp

from tests.simulator.devices.stepped import SteppedReceiver, by_name, parsed

FACTORY = {"stream": {"factory_settings": True}}
OUTPUT = {f"CFG_MSGOUT_RTCM_3X_TYPE{n}_USB": 1 for n in (1005, 1077, 1084, 1097, 1230)}


def declared_m(messages):
    return np.array([getattr(messages["1005"], name) for name in ("DF025", "DF026", "DF027")])


def surveying(minimum_s, limit_m, **keys):
    base = SteppedReceiver(role="base", base=FACTORY, **keys)
    limits = {"CFG_TMODE_SVIN_MIN_DUR": minimum_s, "CFG_TMODE_SVIN_ACC_LIMIT": round(limit_m * 1e4)}
    base.set(CFG_USBOUTPROT_NMEA=0, CFG_MSGOUT_UBX_NAV_SVIN_USB=1, CFG_MSGOUT_UBX_NAV_PVT_USB=1)
    base.set(CFG_TMODE_MODE=1, **limits, **OUTPUT)
    return base


def test_base_from_the_factory_sends_no_rtcm():
    assert {
        m.identity[:1] for m in parsed(next(SteppedReceiver(role="base", base=FACTORY).run()))
    } == {"G"}


def test_survey_in_ends_after_its_time_and_a_rover_inherits_its_error():
    base = surveying(4, 5.0)
    stream = list(base.run())
    epochs = [by_name(data) for data in stream]
    progress = [
        (each["NAV-SVIN"].active, each["NAV-SVIN"].valid, "1005" in each) for each in epochs
    ]
    assert progress == [(1, 0, False)] * 4 + [(0, 1, True)] * 8
    assert [each["NAV-PVT"].fixType for each in epochs] == [3] * 4 + [5] * 8
    assert "1077" in epochs[0]  # as in the log of a real M8P that is still surveying
    status, error_m = epochs[-1]["NAV-SVIN"], declared_m(epochs[-1]) - base.truth.base_xyz_m
    assert (status.dur, status.obs) == (4, 5)
    assert status.meanX / 100 + status.meanXHP / 1e4 == pytest.approx(
        declared_m(epochs[-1])[0], abs=2e-4
    )
    assert 0.1 < np.linalg.norm(error_m) < 3 * status.meanAcc / 1e4
    rover = SteppedReceiver()
    assert rover.states(stream) == "sssssfffffFF"
    assert rover.device.report().xyz_m - rover.truth.rover_xyz_m == pytest.approx(error_m, abs=0.04)


def test_survey_in_goes_on_until_it_is_accurate_enough():
    base = surveying(10, 1.0, epochs=12, interval_s=10)
    statuses = [by_name(data)["NAV-SVIN"] for data in base.run()]
    assert [each.valid for each in statuses] == [each.meanAcc <= 10_000 for each in statuses]
    assert (statuses[3].valid, statuses[-1].valid) == (0, 1)


def test_messages_of_two_msm_levels_close_the_epoch_only_once():
    messages = parsed(next(surveying(60, 2.0).run()))
    assert [(m.identity, m.DF393) for m in messages if hasattr(m, "DF393")] == [
        ("1084", 1),
        ("1077", 1),
        ("1097", 0),
    ]


def test_given_latitude_and_longitude_are_declared_to_the_millimetre():
    base = SteppedReceiver(
        role="base", base=FACTORY, site_llh=[-33.123456789, -70.987654321, 520.1234]
    )
    place = {"LAT": -33.123456789, "LON": -70.987654321}
    keys = {"HEIGHT": 52_012, "HEIGHT_HP": 34, "MODE": 2, "POS_TYPE": 1}
    for name, degrees in place.items():
        keys[name], keys[f"{name}_HP"] = val2sphp(degrees, 1e-7)
    base.set(CFG_RTCM_DF003_OUT=77, **OUTPUT, **{f"CFG_TMODE_{k}": v for k, v in keys.items()})
    messages = by_name(next(base.run()))
    assert math.dist(declared_m(messages), base.truth.base_xyz_m) < 0.001
    assert messages["1005"].DF003 == messages["1077"].DF003 == messages["1230"].DF003 == 77


def test_generation_8_takes_its_position_by_tmode3_and_a_rover_fixes_on_it():
    base = SteppedReceiver(role="base", base={"stream": {"generation": 8}})
    place = {}
    for name, axis_m in zip(
        ("ecefXOrLat", "ecefYOrLon", "ecefZOrAlt"), base.truth.base_xyz_m, strict=True
    ):
        place[name], place[f"{name}HP"] = val2sphp(axis_m, 0.01)
    command = UBXMessage("CFG", "CFG-TMODE3", SET, rcvrMode=2, **place)
    base.device.answer(command.serialize())
    for number in (5, 77, 87):
        base.device.answer(
            UBXMessage("CFG", "CFG-MSG", SET, msgClass=0xF5, msgID=number, rateUSB=1).serialize()
        )
    polled, _ = parsed(base.device.answer(UBXMessage("CFG", "CFG-TMODE3", POLL).serialize()))
    assert polled.payload == command.payload
    rover = SteppedReceiver()
    assert rover.states(base.run())[-1] == "F"
    assert rover.device.report().xyz_m == pytest.approx(rover.truth.rover_xyz_m, abs=0.04)
