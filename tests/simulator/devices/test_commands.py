"""Virtual receivers answer commands as real ones do. Commands and replies are published bytes."""

import io
from itertools import chain

import pytest
from pyubx2 import POLL, SET_LAYER_FLASH, SET_LAYER_RAM, TXN_NONE, UBXMessage, UBXReader

from phasecal.drivers.framing import Framer
from phasecal.simulator.devices.septentrio import Septentrio
from phasecal.simulator.devices.trimble import Trimble
from phasecal.simulator.devices.ublox import Ublox
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.stream_options import StreamOptions
from phasecal.simulator.wire.moments import moments
from tests.drivers.streams import frames

hexed = bytes.fromhex
VALSET_USB = hexed("B562068A1300 00010000 A702912001 3402912001 0100781001 71EA")
VALSET_UART1 = hexed("B562068A1300 00010000 A502912001 3202912001 0100741001 69AC")
VALSET_ACK, VALSET_NAK = hexed("B56205010200068A98C1"), hexed("B56205000200068A97BC")
MSG_RAWX, MSG_SFRBX = hexed("B562060103000215012270"), hexed("B56206010300021301206C")
MSG_ACK = hexed("B5620501020006010F38")
RATE_1HZ, RATE_ACK = hexed("B56206080600E803010001000139"), hexed("B562050102000608163F")
RT27_ON = hexed("0200640F 000000 03000100 0706040003000701 9303")
RT17_ON = hexed("0200640F 000000 03000100 0706040003000700 9203")
RAWX, SFRBX, MEAS_EPOCH, GPS_NAV, RAWDATA = 0x215, 0x213, 4027, 5891, 0x57


@pytest.fixture(scope="module")
def steps():
    simulation = Simulation(Scenario().changed(epochs=4, interval_s=0.5, signals="G1,R1"))
    return list(moments(chain(simulation.navigation_records, simulation.records("rover"))))


@pytest.fixture
def plug_in(steps):
    def make(kind, **options):
        device = kind(StreamOptions(**options))
        device.moment = steps[0]
        return device

    return make


def kinds(data):
    return {frame.kind for frame in Framer().feed(data)}


def valset(layer, **values):
    return UBXMessage.config_set(layer, TXN_NONE, list(values.items())).serialize()


@pytest.mark.parametrize("kind", [Ublox, Septentrio, Trimble])
def test_receiver_is_silent_until_configured_unless_it_was_beforehand(plug_in, steps, kind):
    assert plug_in(kind).output(steps[0]) == b""
    assert kinds(plug_in(kind, configured=True).output(steps[0])) & {RAWX, MEAS_EPOCH, RAWDATA}


@pytest.mark.parametrize(
    ("kind", "command"),
    [
        (Ublox, VALSET_USB),
        (Septentrio, b"SSSSSSSSSSsso, Stream1, COM1, MeasEpoch, sec1\r"),
        (Trimble, RT27_ON),
    ],
)
def test_command_works_byte_by_byte_after_noise_until_the_power_goes(plug_in, kind, command):
    device = plug_in(kind)
    replies = [device.answer(bytes([byte])) for byte in b"\xb5\x62\xff\xff\xff\xff\x02$" + command]
    assert not any(replies[:-1])
    assert replies[-1]
    assert device.streaming
    device.power_on()
    assert not device.streaming


def test_ublox_acknowledgements_are_those_of_real_receivers():
    real = {frame.data for frame in frames("ubx/config_ack_nak.ubx")}
    real |= {frame.data for frame in frames("mixed/m8p_base_startup_20181104.bin")}
    assert {VALSET_ACK, VALSET_NAK, MSG_ACK, RATE_ACK} <= real


def test_generation_9_takes_keys_for_its_own_port_in_ram(plug_in, steps):
    device = plug_in(Ublox)
    assert device.answer(VALSET_UART1) == VALSET_ACK
    assert device.answer(valset(SET_LAYER_FLASH, CFG_MSGOUT_UBX_RXM_RAWX_USB=1)) == VALSET_ACK
    assert not device.streaming
    assert device.answer(VALSET_USB) == VALSET_ACK
    assert kinds(device.output(steps[0])) == {RAWX, SFRBX}
    poll = UBXMessage.config_poll(0, 0, ["CFG_MSGOUT_UBX_RXM_RAWX_USB", "CFG_RATE_MEAS"])
    (_, values), _ = UBXReader(io.BytesIO(device.answer(poll.serialize())))
    assert (values.CFG_MSGOUT_UBX_RXM_RAWX_USB, values.CFG_RATE_MEAS) == (1, 1000)


def test_generation_8_refuses_keys_and_takes_the_older_commands(plug_in, steps):
    device = plug_in(Ublox, generation=8)
    assert device.answer(VALSET_USB) == VALSET_NAK
    assert device.answer(MSG_RAWX) == MSG_ACK
    assert kinds(device.output(steps[0])) == {RAWX}
    assert device.answer(MSG_SFRBX + RATE_1HZ) == MSG_ACK + RATE_ACK
    assert [kinds(device.output(step)) for step in steps[1:]] == [set(), {RAWX, SFRBX}, set()]


def test_ublox_refuses_a_whole_command_for_one_bad_value(plug_in):
    device = plug_in(Ublox)
    too_fast = valset(SET_LAYER_RAM, CFG_MSGOUT_UBX_RXM_RAWX_USB=1, CFG_RATE_MEAS=5)
    unknown = UBXMessage("CFG", "CFG-VALSET", 1, payload=hexed("00010000 A702912001 FF0FFF2001"))
    assert device.answer(too_fast) == device.answer(unknown.serialize()) == VALSET_NAK
    assert device.answer(VALSET_USB[:-1] + b"\0") == b""
    assert not device.streaming
    assert plug_in(Ublox, raw_output=False).answer(VALSET_USB) == VALSET_NAK


def test_ublox_answers_polls_and_acknowledges_only_those_of_class_cfg(plug_in):
    polls = UBXMessage("MON", "MON-VER", POLL), UBXMessage("CFG", "CFG-PRT", POLL)
    replies = plug_in(Ublox).answer(b"".join(poll.serialize() for poll in polls))
    version, port, ack = (message for _, message in UBXReader(io.BytesIO(replies)))
    assert version.extension_03.rstrip(b"\0") == b"MOD=SIMULATED ROVER"
    assert (port.portID, ack.identity) == (3, "ACK-ACK")


def test_septentrio_echoes_lists_and_prompts(plug_in, steps):
    device = plug_in(Septentrio)
    assert device.answer(b"SSSSSSSSSS\r") == b"\r\nCOM1>"
    command = b"setSBFOutput, Stream1, COM1, MeasEpoch+MeasExtra, sec1"
    assert device.answer(command + b"\r\n") == (
        b"$R: " + command + b"\r\n  SBFOutput, Stream1, COM1, MeasEpoch+MeasExtra, sec1\r\nCOM1>"
    )
    assert [kinds(device.output(step)) for step in steps[:2]] == [{MEAS_EPOCH}, set()]
    device.answer(b"sso, Stream1, , +GPSNav\r")
    assert kinds(device.output(steps[2])) == {MEAS_EPOCH, GPS_NAV}
    assert kinds(device.answer(b"exeSBFOnce, COM1, GPSNav\r")) == {GPS_NAV}
    device.answer(b"setSBFOutput, Stream1, COM2\r")
    assert not device.streaming


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (b"setSBFOutput, Stream11, COM1, MeasEpoch, sec1", b"'Stream'"),
        (b"setSBFOutput, Stream1, COM9, MeasEpoch, sec1", b"'Cd'"),
        (b"setSBFOutput, Stream1, COM1, MeasEpoch+Nothing, sec1", b"'Messages'"),
        (b"setSBFOutput, Stream1, COM1, MeasEpoch, sec3", b"'Interval'"),
        (b"makeCoffee, COM1", b"Invalid command"),
    ],
)
def test_septentrio_refuses_what_it_does_not_know(plug_in, command, complaint):
    device = plug_in(Septentrio)
    reply = device.answer(command + b"\r")
    assert (reply[:3], reply[-5:]) == (b"$R?", b"COM1>")
    assert complaint in reply
    assert not device.streaming


@pytest.mark.parametrize(("command", "record"), [(RT27_ON, 6), (RT17_ON, 0)])
def test_trimble_sends_the_record_that_was_asked_for(plug_in, steps, command, record):
    device = plug_in(Trimble)
    assert device.answer(b"\x05" + command) == b"\x06\x06"
    packets = Framer().feed(device.output(steps[0]))
    assert {(frame.kind, frame.data[4]) for frame in packets} == {(RAWDATA, record)}


def test_trimble_refuses_bad_checksums_missing_options_and_unknown_satellites(plug_in):
    device = plug_in(Trimble)
    assert device.answer(RT27_ON[:-2] + b"\x00\x03") == b"\x15"
    assert plug_in(Trimble, raw_output=False).answer(RT27_ON) == b"\x15"
    assert device.answer(hexed("020054030103005B03"))[2:6:3] == b"\x55\x03"
    assert device.answer(hexed("020054030101005903")) == b"\x15"  # G01 is below the horizon
