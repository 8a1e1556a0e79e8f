"""Position messages, read by pyubx2, pynmeagps and pysbf2, or by the makers' tables."""

import io
import struct

import numpy as np
import pytest
from pysbf2 import SBFReader
from pyubx2 import POLL, SET, UBXMessage

from phasecal.drivers.framing import Framer
from phasecal.drivers.trimble.packets import packet
from phasecal.gnss.signals import satellite_name
from phasecal.gnss.time import to_week
from phasecal.simulator.devices.septentrio import Septentrio
from phasecal.simulator.devices.trimble import Trimble
from phasecal.simulator.generator import Simulation
from phasecal.simulator.wire.reports.ubx import LAYOUTS
from tests.simulator.devices.stepped import (
    SteppedReceiver,
    by_name,
    corrections,
    error_enu_m,
    parsed,
)

# West and south, where the signs of the high-precision parts matter; heading north-east at 5 m/s.
SITE = {"site_llh": [-33.4, -70.6, 520]}
MOVING = {"rover": {"velocity_enu_mps": [3, 4, -0.5]}, **SITE}
CENTIMETRES = pytest.approx([0, 0, 0], abs=0.04)


@pytest.fixture(scope="module")
def stream():
    return corrections(**SITE)


def true_m(receiver):
    return receiver.truth.rover_at(receiver.scenario.start_ns + 11 * 10**9)


def test_ubx_messages_state_the_fix_the_motion_and_the_baseline(stream):
    receiver = SteppedReceiver(**MOVING)
    receiver.set(**{f"CFG_MSGOUT_UBX_{name.replace('-', '_')}_USB": 1 for name in LAYOUTS})
    epochs = [by_name(data) for data in receiver.run(stream)]
    assert list(epochs[0]) == list(LAYOUTS)
    flags = [(each["NAV-PVT"].diffSoln, each["NAV-PVT"].carrSoln) for each in epochs]
    assert flags == [(0, 0)] + [(1, 1)] * 5 + [(1, 2)] * 6
    assert [epochs[n]["NAV-RELPOSNED"].relPosValid for n in (0, 1)] == [0, 1]
    last = epochs[-1]
    pvt, precise, relative = last["NAV-PVT"], last["NAV-HPPOSLLH"], last["NAV-RELPOSNED"]
    for each in (pvt, precise, last["NAV-POSLLH"]):
        assert error_enu_m(each.lat, each.lon, each.height / 1000, true_m(receiver)) == CENTIMETRES
        assert 5 < each.hAcc < 20
    for each in (last["NAV-POSECEF"], last["NAV-HPPOSECEF"]):
        assert (
            np.divide([each.ecefX, each.ecefY, each.ecefZ], 100) - true_m(receiver) == CENTIMETRES
        )
    # GPS time 10:00:11 is 18 s ahead of UTC.
    assert (pvt.year, pvt.month, pvt.day, pvt.hour, pvt.min, pvt.second) == (2024, 5, 8, 9, 59, 53)
    assert (pvt.fixType, pvt.gnssFixOk, pvt.lastCorrectionAge) == (3, 1, 2)
    assert (pvt.velE, pvt.velN, pvt.velD, pvt.gSpeed) == pytest.approx((3e3, 4e3, 500, 5e3), abs=50)
    assert (pvt.headMot, last["NAV-VELNED"].heading) == pytest.approx((36.87, 36.87), abs=0.5)
    baseline_cm = relative.relPosE, relative.relPosN, relative.relPosD
    assert baseline_cm == pytest.approx((5700, 6200, 500), abs=4)
    assert (relative.refStationID, relative.carrSoln) == (2, 2)
    assert relative.relPosHeading == pytest.approx(42.59, abs=0.05)
    assert last["NAV-STATUS"].carrSoln == 2
    assert 0.5 < last["NAV-DOP"].hDOP + 0.1 < last["NAV-DOP"].pDOP == pvt.pDOP < 2


def test_satellites_in_ubx_and_nmea_are_those_of_the_sky():
    receiver = SteppedReceiver(rover={"stream": {"factory_settings": True}})
    receiver.set(CFG_MSGOUT_UBX_NAV_SAT_USB=1)
    table, *sentences = parsed(next(receiver.run()))
    in_table = {
        "G E   R"[getattr(table, f"gnssId_{n:02d}")] + f"{getattr(table, f'svId_{n:02d}'):02d}": (
            getattr(table, f"elev_{n:02d}"),
            getattr(table, f"azim_{n:02d}"),
        )
        for n in range(1, table.numSvs + 1)
    }
    sky = {
        name: up for name, up in Simulation(receiver.scenario).elevations_deg().items() if up > 5
    }
    assert {name: up for name, (up, _) in in_table.items()} == pytest.approx(sky, abs=0.51)
    letters = {"GP": "G", "GL": "R", "GA": "E"}
    in_gsv = {
        f"{letters[each.talker]}{getattr(each, f'svid_0{n}') % 64:02d}": (
            getattr(each, f"elv_0{n}"),
            getattr(each, f"az_0{n}"),
        )
        for each in sentences
        for n in range(1, 5)
        if each.msgID == "GSV" and hasattr(each, f"svid_0{n}")
    }
    assert in_gsv == in_table
    in_gsa = {
        f"{' GRE'[int(each.systemId)]}{number % 64:02d}"
        for each in sentences
        for n in range(1, 13)
        if each.msgID == "GSA" and (number := getattr(each, f"svid_{n:02d}"))
    }
    assert in_gsa == {name for name, up in sky.items() if up > 10}
    assert in_gsa == set(map(satellite_name, receiver.device.report().used))


def test_factory_settings_send_the_sentences_of_a_real_f9p_once_a_second(stream):
    receiver = SteppedReceiver(
        rover=MOVING["rover"] | {"stream": {"factory_settings": True}}, **SITE
    )
    epochs = [by_name(data) for data in receiver.run(stream)]
    assert " ".join(epochs[0]) == "GNRMC GNVTG GNGGA GNGSA GPGSV GLGSV GAGSV GNGLL"
    assert [each["GNGGA"].quality for each in epochs] == [1] + [5] * 5 + [4] * 6
    gga, rmc, vtg = (epochs[-1][name] for name in ("GNGGA", "GNRMC", "GNVTG"))
    assert error_enu_m(gga.lat, gga.lon, gga.alt + gga.sep, true_m(receiver)) == CENTIMETRES
    assert 25 < gga.sep < 29  # the geoid at Santiago de Chile
    assert (gga.diffAge, gga.diffStation, rmc.posMode) == (1, 2, "R")
    assert f"{rmc.date} {rmc.time}" == "2024-05-08 09:59:53"
    assert (rmc.spd, rmc.cog, vtg.sogk) == pytest.approx((9.72, 36.87, 18), abs=0.4)
    fast = SteppedReceiver(interval_s=0.25, rover={"stream": {"factory_settings": True}})
    assert [bool(data) for data in fast.run()] == [True, False, False, False] * 3


def test_too_few_satellites_are_reported_as_no_fix():
    receiver = SteppedReceiver(
        rover={"mask_deg": 55, "stream": {"factory_settings": True}}, signals="G1"
    )
    receiver.set(CFG_MSGOUT_UBX_NAV_PVT_USB=1)
    messages = by_name(next(receiver.run()))
    assert (messages["NAV-PVT"].fixType, messages["NAV-PVT"].invalidLlh) == (0, 1)
    assert (messages["GNGGA"].quality, messages["GNGGA"].lat, messages["GNRMC"].status) == (
        0,
        "",
        "V",
    )


def test_generation_8_is_set_and_polled_by_the_older_commands(stream):
    receiver = SteppedReceiver(
        rover={"stream": {"generation": 8, "factory_settings": True}}, **SITE
    )
    only_ubx = UBXMessage("CFG", "CFG-PRT", SET, portID=3, inUBX=1, inRTCM3=1, outUBX=1)
    every_other = UBXMessage("CFG", "CFG-MSG", SET, msgClass=1, msgID=0x3C, rateUSB=2)
    receiver.device.answer(only_ubx.serialize() + every_other.serialize())
    epochs = [parsed(data) for data in receiver.run(stream)]
    assert [len(each) for each in epochs] == [1, 0] * 6
    (relative,) = epochs[10]
    assert (relative.version, relative.length, relative.carrSoln) == (0, 40, 2)
    assert (relative.relPosE, relative.relPosN) == pytest.approx((2400, 1800), abs=2)
    (polled,) = parsed(receiver.device.answer(UBXMessage("NAV", "NAV-PVT", POLL).serialize()))
    assert polled.carrSoln == 2


def test_port_that_bars_rtcm_never_fixes(stream):
    receiver = SteppedReceiver(**SITE)
    receiver.set(CFG_USBINPROT_RTCM3X=0)
    assert set(receiver.states(stream)) == {"s"}


def test_septentrio_blocks_and_sentences_state_the_fix(stream):
    receiver = SteppedReceiver(Septentrio, **MOVING)
    receiver.device.answer(b"sso, Stream1, COM1, PVTGeod+PVTCart+PVTExtra, sec1\r")
    receiver.device.answer(b"sno, Stream1, COM1, GGA, sec2\r")
    epochs = [
        {each.identity: each for _, each in SBFReader(io.BytesIO(data), quitonerror=2)}
        for data in receiver.run(stream)
    ]
    assert [each["PVTGeodetic"].Type for each in epochs] == [1] + [5] * 5 + [4] * 6
    assert [each["GNGGA"].quality for each in epochs if "GNGGA" in each] == [1, 5, 5, 4, 4, 4]
    pvt, cartesian = epochs[-1]["PVTGeodetic"], epochs[-1]["PVTCartesian"]
    place = *np.degrees([pvt.Latitude, pvt.Longitude]), pvt.Height
    assert error_enu_m(*place, true_m(receiver)) == CENTIMETRES
    assert np.subtract([cartesian.X, cartesian.Y, cartesian.Z], true_m(receiver)) == CENTIMETRES
    assert (pvt.Ve, pvt.Vn, pvt.Vu) == pytest.approx((3, 4, -0.5), abs=0.05)
    assert (pvt.ReferenceID, pvt.MeanCorrAge, pvt.HAccuracy) == (2, 1, 0.02)
    assert len(pvt.serialize()) == 96  # as from a real mosaic
    assert epochs[-1]["PosCovGeodetic"].Cov_hgthgt == pytest.approx(0.012**2)
    assert epochs[-1]["DOP"].NrSV == pvt.NrSV > 12


def test_trimble_sends_gsof_1_to_3_in_one_packet_and_nmea(stream):
    receiver = SteppedReceiver(Trimble, **MOVING)
    outputs = [[7, 6, 10, 0, 3, 0, number, 0] for number in (1, 2, 3, 8)] + [[7, 4, 6, 0, 3, 0]]
    file = bytes([0, 0, 0, 3, 0, 1, 0]) + b"".join(map(bytes, outputs))
    assert receiver.device.answer(packet(0x64, file)) == b"\x06"
    epochs = [Framer().feed(data) for data in receiver.run(stream)]
    records = [struct.unpack(">7x2BIH4B2B3d2B3d3B3f2x", gsof.data) for gsof, _ in epochs]
    assert [each[6] for each in records] == [0] + [3] * 5 + [7] * 6  # position flags 2
    last = records[-1]
    assert (last[:2], last[8:10], last[13:15], last[18:20]) == ((1, 10), (2, 24), (3, 24), (8, 13))
    week, second = to_week(receiver.scenario.start_ns)
    assert last[2:4] == (1000 * (second + 11), week)
    assert error_enu_m(*np.degrees(last[10:12]), last[12], true_m(receiver)) == CENTIMETRES
    assert np.subtract(last[15:18], true_m(receiver)) == CENTIMETRES
    assert last[21:] == pytest.approx((5, np.radians(36.87), -0.5), abs=0.05)
    assert parsed(epochs[-1][1].data)[0].quality == 4


def test_event_marks_come_after_their_instant_with_its_time():
    stream = {"configured": True, "events_s": [1.2345678, 2.5]}
    ubx = [
        by_name(data).get("TIM-TM2")
        for data in SteppedReceiver(epochs=4, rover={"stream": stream}).run()
    ]
    week, second = to_week(SteppedReceiver().scenario.start_ns)
    marks = [
        each and (each.count, each.wnR, each.towMsR - 1000 * second, each.towSubMsR) for each in ubx
    ]
    assert marks == [None, None, (1, week, 1234, 567_800), (2, week, 2500, 0)]
    assert (ubx[2].newRisingEdge, ubx[2].timeBase, ubx[2].time) == (1, 1, 1)
    data = b"".join(SteppedReceiver(Septentrio, epochs=4, rover={"stream": stream}).run())
    blocks = [SBFReader.parse(each.data) for each in Framer().feed(data) if each.kind == 5924]
    times_s = [each.TOW / 1000 + each.Offset - second for each in blocks]
    assert times_s == pytest.approx([1.2345678, 2.5], abs=1e-8)
