"""Set-up against virtual receivers that go wrong in the ways of real ones."""

import logging
import math
from itertools import pairwise

import pytest

from phasecal.drivers.control import start_up
from phasecal.drivers.control.line_load import LineWatch, epoch_second
from phasecal.errors import InputError
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import GPS, system_of
from phasecal.gnss.time import to_week
from phasecal.sources.opening import SourceOptions, open_source
from tests.drivers.streams import decode, frames, only
from tests.far_ends import short_waits, wait_until  # noqa: F401
from tests.simulator.devices.stepped import SteppedReceiver


@pytest.fixture
def plug_in(virtual_receivers, monkeypatch):
    monkeypatch.setattr(start_up, "FIRST_EPOCH_S", 60)  # for a loaded machine

    def plug_in(stream, rover=None, tcp=False, speed=5, **keys):
        rover = {"stream": stream} | (rover or {})
        keys = {"epochs": 3000, "signals": "G1,G2,R1,E1"} | keys
        return virtual_receivers(rover=rover, tcp=tcp, speed=speed, patience_s=0, **keys).rover

    return plug_in


def read(address, epochs=2):
    with open_source(address, SourceOptions(epochs=epochs)) as source:
        return list(source), source.decoder


def warnings(caplog):
    return [
        each.getMessage()
        for each in caplog.records
        if each.levelno >= logging.WARNING and "control" in each.name
    ]


@pytest.mark.parametrize(
    "stream",
    [
        {"factory_settings": True},
        {"generation": 20, "port": "UART2"},
        {"generation": 6},
        {"format": "sbf", "port": "USB2", "saved_commands": ["setDataInOut, USB2, , NMEA"]},
        {"format": "trimble"},
    ],
    ids=["new F9", "X20 on UART2", "u-blox 6", "SBF barred", "Trimble"],
)
def test_receiver_is_set_up_without_a_warning_or_a_byte_counted_as_damage(plug_in, caplog, stream):
    records, decoder = read(plug_in(stream).address + ":115200")
    assert len(only(Epoch, records)) == 2
    assert any(system_of(each.satellite) == GPS for each in only(Ephemeris, records))
    assert (decoder.framer.dropped_bytes, warnings(caplog)) == (0, [])


def test_two_ublox_of_one_model_state_different_serial_numbers(plug_in):
    stations = [only(Station, read(plug_in({}, {"serial": n}).address, 1)[0])[-1] for n in "78"]
    assert stations[0].receiver == stations[1].receiver
    assert "" != stations[0].serial != stations[1].serial


def test_trimble_on_another_port_is_asked_about_and_works_once_told(plug_in, caplog, monkeypatch):
    rover = plug_in({"format": "trimble", "port": "21"}, tcp=True)
    with monkeypatch.context() as patch, open_source(rover.address) as source:
        patch.setattr(start_up, "FIRST_EPOCH_S", 0.2)
        feed = source.streams.feed
        feed.when_idle = lambda: warnings(caplog) and feed.stop()
        assert not only(Epoch, source)
    assert "RT27 on its port 1, but no epoch has come" in warnings(caplog)[0]
    assert "?port=N" in warnings(caplog)[0]
    assert only(Epoch, read(f"{rover.address}?port=21")[0])


def test_septentrio_over_ip_takes_the_login_of_the_address(plug_in, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    rover = plug_in({"format": "sbf", "login_password": "open, $esame"}, tcp=True)
    with pytest.raises(InputError, match=r"Not authorized.*tcp://USER@HOST:PORT"):
        read(rover.address)
    with pytest.raises(InputError, match="refused the login of user") as refusal:
        read(rover.address.replace("//", "//user:barley@"))
    assert sum(each.startswith(b"login") for each in rover.device.commands) == 1
    monkeypatch.setenv("PHASECAL_RECEIVER_PASSWORD", "open, $esame")
    records, decoder = read(rover.address.replace("//", "//user@"))
    assert (len(only(Epoch, records)), decoder.framer.dropped_bytes) == (2, 0)
    assert "barley" not in f"{refusal.value} {caplog.text}"
    assert "esame" not in caplog.text


def test_baud_rate_of_a_new_ublox_on_its_uart_is_found(plug_in):
    rover = plug_in({"factory_settings": True, "baud": 38_400}, signals="G1", speed=10)
    with open_source(rover.address, SourceOptions(epochs=1)) as source:
        assert only(Epoch, source)
        (link,) = source.streams.feed.links.values()
        wait_until(lambda: "configured" in link.state)
    assert link.state == "u-blox at 38400 baud, configured"


@pytest.mark.parametrize(
    ("stream", "interval_s", "advice"),
    [
        (
            {"factory_settings": True, "baud": 115_200},
            0.5,
            "rate is 2 Hz; set the receiver's port UART1",
        ),
        ({"format": "sbf", "baud": 57_600}, 0.2, "rate is 5 Hz; set the receiver's port COM1"),
        ({"factory_settings": True, "baud": 460_800}, 0.1, None),
        ({"format": "sbf"}, 0.1, None),
        ({"format": "trimble"}, 0.1, "epochs will be lost unless this is USB"),
    ],
    ids=["F9 with NMEA", "Septentrio", "fast line", "no limit", "unknown line"],
)
def test_rate_is_raised_only_as_far_as_the_line_carries(
    plug_in, caplog, stream, interval_s, advice
):
    rover = plug_in(stream, interval_s=0.1, speed=2)
    epochs = only(Epoch, read(f"{rover.address}:{stream.get('baud', 57_600)}?rate=10", 14)[0])
    gaps_s = [(b.time_ns - a.time_ns) / 1e9 for a, b in pairwise(epochs[-5:])]
    assert gaps_s == pytest.approx([interval_s] * 4, abs=0.01)
    assert [advice in each for each in warnings(caplog)] == ([True] if advice else [])


def test_line_that_drops_messages_is_reported_while_running(plug_in, caplog):
    rover = plug_in({"factory_settings": True, "baud": 19_200}, speed=math.inf)
    with open_source(f"{rover.address}:19200") as source:
        assert any(warnings(caplog) for _ in source)
    assert "the line is full" in warnings(caplog)[0]
    assert "19200 baud carries 1.9" in warnings(caplog)[0]


@pytest.mark.parametrize(("baud", "is_full"), [(115_200, False), (38_400, True), (9600, False)])
def test_watch_tells_a_full_line_from_an_ample_one_and_from_usb(caplog, baud, is_full):
    watch = LineWatch("rover", baud)
    for frame in frames("ubx/qzsl6tool_20230919.ubx"):  # a real F9P
        if frame.protocol == "ubx":  # 3.4 kB a second
            watch.feed(frame.data)
    assert len(warnings(caplog)) == is_full


@pytest.mark.parametrize(
    "name", ["ubx/gpsd_m8t_rawx.ubx", "sbf/septentrio_log_0000.sbf", "rtcm3/swift_leica.rtcm3"]
)
def test_time_of_a_frame_is_that_of_its_decoded_epoch(name):
    found = frames(name)
    epochs = only(Epoch, decode(b"".join(frame.data for frame in found), near_ns=10**18 * 6 // 5))
    seconds = [each for each in map(epoch_second, found) if each is not None]
    assert seconds[1:9] == pytest.approx(
        [to_week(each.time_ns)[1] for each in epochs[1:9]], abs=1e-3
    )


def test_x20_refuses_the_older_commands():
    device = SteppedReceiver(rover={"stream": {"generation": 20}}).device
    assert device.answer(bytes.fromhex("B56206000000 0618")).hex() == "b5620500020006000d32"
