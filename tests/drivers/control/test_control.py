"""Detection and configuration. Expected commands are spelt out from the makers' documents."""

import threading
from contextlib import closing

import pytest

from phasecal.drivers.control.conversation import CommandError, Conversation
from phasecal.drivers.control.detection import connect_receiver, detect
from phasecal.drivers.control.septentrio import SeptentrioControl
from phasecal.drivers.control.start_up import start_output
from phasecal.drivers.control.trimble import TrimbleControl
from phasecal.drivers.control.ublox import UbloxControl
from phasecal.drivers.transports.address import OutputChoices, parse_address
from phasecal.errors import InputError
from phasecal.gnss.records import Epoch
from phasecal.sources.opening import SourceOptions, open_source
from tests.drivers.streams import frames, only
from tests.far_ends import short_waits, terminal  # noqa: F401

MON_VER = bytes.fromhex("B5 62 0A 04 00 00 0E 34")
CFG_PRT = bytes.fromhex("B5 62 06 00 00 00 06 18")
PRT_REFUSED = bytes.fromhex("B5 62 05 00 02 00 06 00 0D 32")


def captured(name, kind, payload=b""):
    found = (f.data for f in frames(name) if f.kind == kind and f.data.startswith(payload, 6))
    return next(found)


def version(protocol):
    from pyubx2 import GET, UBXMessage

    payload = b"EXT CORE".ljust(40, b"\0") + f"PROTVER={protocol}".encode().ljust(30, b"\0")
    return UBXMessage("MON", "MON-VER", GET, payload=payload).serialize()


class Scripted:
    """A connection that hands over each answer a byte at a time."""

    def __init__(self, answer):
        self.answer, self.sent, self.answered, self.delivered = answer, [], b"", b""
        self.talk = Conversation("receiver", self, self.deliver, threading.Event())
        self._read_bytes = 0

    def write(self, data):
        self.sent.append(data)
        self.answered += self.answer(data)

    def read(self):
        data = self.answered[self._read_bytes : self._read_bytes + 1]
        self._read_bytes += len(data)
        return data

    def deliver(self, data):
        self.delivered += data


def configure(make, answer, **choices):
    line = Scripted(answer)
    control = make(line.talk, parse_address("serial://COM3"))
    control.identify()
    control.configure(OutputChoices(**choices))
    return line


def test_generation_8_gets_short_messages_and_loses_no_byte_between_real_acks():
    log = "mixed/m8p_base_startup_20181104.bin"
    epoch = captured(log, 0x0215)

    def answer(command):
        if len(command) == 8:  # a poll
            return {MON_VER: version("18.00"), CFG_PRT: PRT_REFUSED}.get(command, b"")
        return epoch + captured(log, 0x0501, command[2:4])

    line = configure(UbloxControl, answer, rate_hz=1)
    assert [command.hex(" ") for command in line.sent[3:]] == [
        "b5 62 06 08 06 00 e8 03 01 00 01 00 01 39",
        "b5 62 06 01 03 00 02 13 01 20 6c",
        "b5 62 06 01 03 00 02 15 01 22 70",
    ]
    assert line.delivered == line.answered


def generation_9(verdict):
    from pyubx2 import GET, UBXMessage

    def answer(command):
        if command == MON_VER:
            return version("27.31")
        if command[2:4] == b"\x06\x00":
            port = UBXMessage("CFG", "CFG-PRT", GET, portID=1).serialize()
            return port + UBXMessage("ACK", "ACK-ACK", GET, clsID=6, msgID=0).serialize()
        # The acknowledgement of another command comes first, and must not be taken for ours.
        other = captured("ubx/config_ack_nak.ubx", 0x0501, b"\x06\x8b")
        return other + captured("ubx/config_ack_nak.ubx", verdict, b"\x06\x8a")

    return answer


def test_generation_9_sets_the_keys_of_its_own_port_in_ram_only():
    payloads = [each[6:-2].hex(" ") for each in configure(UbloxControl, generation_9(0x0501)).sent]
    assert payloads[3:] == [
        "00 01 00 00 32 02 91 20 01 01 00 74 10 01",
        "00 01 00 00 a5 02 91 20 01 01 00 74 10 01",
    ]


def test_port_is_read_from_a_real_mon_comms_where_cfg_prt_is_refused():
    replies = {b"\x06\x00": PRT_REFUSED}
    replies[b"\x0a\x36"] = captured("ubx/coldstart_rawx_sfrbx.ubx", 0x0A36)  # sent on USB
    line = configure(
        UbloxControl, lambda each: replies.get(each[2:4]) or generation_9(0x0501)(each)
    )
    assert line.sent[-1][6:-2].hex(" ") == "00 01 00 00 a7 02 91 20 01 01 00 78 10 01"


def test_real_nak_is_reported_as_a_refusal():
    with pytest.raises(CommandError, match=r"refused.*RXM-RAWX"):
        configure(UbloxControl, generation_9(0x0500))


def septentrio(*streams, port=b"USB2"):
    def answer(command):
        line = command.strip()
        if line == b"SSSSSSSSSS":
            return port + b">"
        listing = b"".join(b"  SBFOutput, %s\r\n" % each for each in streams)
        return b"$R: %s\r\n%s%s>" % (line, listing if line == b"getSBFOutput" else b"", port)

    return answer


def test_septentrio_keeps_the_streams_that_the_user_logs_with():
    streams = (
        b"Stream1, DSK1, MeasEpoch+GPSNav, sec30",
        b"Stream2, USB2, MeasEpoch+PVTGeodetic, msec200",
        b"Stream3, none, none, off",
    )
    sent = configure(SeptentrioControl, septentrio(*streams)).sent
    navigation, measurements = (each for each in sent if each.startswith(b"setSBF"))
    assert navigation.startswith(b"setSBFOutput, Stream3, USB2, GPSNav+GLONav+")
    assert measurements == b"setSBFOutput, Stream2, USB2, +MeasEpoch+EndOfMeas, msec200\r"


@pytest.mark.parametrize(
    "stream",
    [
        b"DSK1, MeasEpoch, sec30",
        b"COM2, GPSNav, OnChange",
        b"none, GPSNav, sec1",
        b"USB2, DOP, off",
    ],
)
def test_septentrio_whose_streams_all_have_blocks_is_left_alone(stream):
    with pytest.raises(CommandError, match="no free SBF stream"):
        configure(SeptentrioControl, septentrio(b"Stream1, " + stream))


def test_septentrio_rate_does_not_change_the_users_blocks_on_this_port(caplog):
    streams = b"Stream1, USB2, MeasEpoch+GPSNav, OnChange", b"Stream2, none, none, off"
    sent = configure(SeptentrioControl, septentrio(*streams), rate_hz=5).sent
    assert sent[-1] == b"setSBFOutput, Stream2, USB2, MeasEpoch+EndOfMeas, msec200\r"
    assert sent[-2].endswith(b"+ReceiverSetup, OnChange\r")
    assert "Stream1 is left as it is" in caplog.text


def trimble(verdict):
    # These real packets hold bytes 06 and 15, which inside a packet are no answer.
    chatter = b"".join(frame.data for frame in frames("trimble/gsof49_one_packet.bin"))
    chatter += bytes.fromhex("02 28 40 02 06 15 85 03")
    replies = {0x06: bytes.fromhex("02 28 07 00 2f 03"), 0x54: b"\x15", 0x64: chatter + verdict}
    return lambda command: replies[command[2]]


def test_trimble_is_polled_for_each_system_and_set_to_rt27():
    sent = configure(TrimbleControl, trimble(b"\x06")).sent
    assert {command[4] for command in sent if command[2] == 0x54} == {1, 3, 9, 11, 14, 21}
    assert [each[5] for each in sent if each[2:5:2] == b"\x54\x0e"] == list(range(193, 203))
    assert sent[-1].hex(" ") == "02 00 64 0f 01 00 00 03 00 01 00 07 06 04 00 03 00 07 01 94 03"


def test_trimble_refusal_is_told_from_the_bytes_of_packets():
    with pytest.raises(CommandError, match=r"refused.*RT27"):
        configure(TrimbleControl, trimble(b"\x15"))


def find(device, listen_only=False):
    address, delivered = parse_address(device.address), []
    with closing(connect_receiver(address)) as connection:
        talk = Conversation("receiver", connection, delivered.append, threading.Event())
        # A loaded machine can make the device miss its turn.
        found = next(filter(None, (detect(talk, address, listen_only) for _ in range(5))))
        if not listen_only:
            start_output(talk, address, found)
    return found, b"".join(delivered)


def test_baud_rate_of_a_talking_receiver_is_found_and_its_noise_kept_out():
    epoch = captured("ubx/gpsd_m8t_rawx.ubx", 0x0215)
    with terminal(chatter=epoch, baud=9600) as device:
        found, delivered = find(device, listen_only=True)
    assert (str(found), found.sends_raw) == ("u-blox at 9600 baud", True)
    assert device.heard == b""
    assert delivered.count(b"\xf8\x80") < 2 * len(epoch) // 8


def test_baud_rate_of_a_silent_receiver_is_found_by_probing(caplog, monkeypatch):
    monkeypatch.setattr("phasecal.drivers.control.start_up.FIRST_EPOCH_S", 0.2)
    answer = septentrio(b"Stream1, none, none, off", b"Stream2, none, none, off", port=b"COM2")
    with terminal(
        lambda command: answer(command[command.find(b"SSS") :] if b"SSS" in command else command),
        baud=38400,
    ) as device:
        found, _ = find(device)
    assert str(found) == "Septentrio at 38400 baud"
    assert b"MeasEpoch+EndOfMeas, sec1\r" in device.heard
    assert "too slow" in caplog.text


def test_stream_of_rtcm_observations_is_sent_nothing():
    with terminal(chatter=captured("rtcm3/swift_trimble.rtcm3", 1074)) as device:
        found, _ = find(device)
    assert (found.sends_rtcm, device.heard) == (True, b"")


def test_receiver_that_streams_but_never_answers_is_still_used(caplog):
    with terminal(chatter=captured("ubx/gpsd_m8t_rawx.ubx", 0x0215)) as device:
        found, delivered = find(device)
    assert found.sends_raw
    assert delivered
    assert "did not answer" in caplog.text


@pytest.mark.parametrize("baud", ["", ":115200"])
def test_listen_only_sends_nothing(baud):
    with terminal(chatter=captured("ubx/gpsd_m8t_rawx.ubx", 0x0215)) as device:
        options = SourceOptions(listen_only=True, epochs=1)
        with open_source(device.address + baud, options) as source:
            assert len(only(Epoch, source)) == 1
    assert device.heard == b""


def test_missing_and_busy_ports_are_explained(tmp_path):
    with terminal() as device, closing(connect_receiver(parse_address(device.address))):
        causes = {f"serial://{tmp_path}/gone": "no such port", device.address: "another program"}
        for address, cause in causes.items():
            with open_source(address) as source, pytest.raises(InputError, match=cause):
                list(source)
