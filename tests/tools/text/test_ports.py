"""Only ports and servers that these tests make are ever listed or opened."""

import pytest
from serial.tools.list_ports_common import ListPortInfo

from phasecal.tools.text import ports as port_listing
from tests.far_ends import server, short_waits, terminal  # noqa: F401
from tests.simulated_pairs import command

TABLE = (
    b"SOURCETABLE 200 OK\r\nServer: a caster\r\n\r\n"
    b"CAS;caster.example;2101;a caster\r\n"
    b"STR;VRS3;Kiel\x1b[2J;RTCM 3.2;1074(1);2;GPS+GLO;net;DEU;54.3;10.1;1;1;gen;none;B;N;900;\r\n"
    b"ENDSOURCETABLE\r\n"
)


def attach(monkeypatch, address, vendor=None):
    port = ListPortInfo(address.removeprefix("serial://"), skip_link_detection=True)
    port.vid = vendor
    monkeypatch.setattr(port_listing, "comports", lambda: [port])


def test_plain_listing_names_the_make_and_sends_nothing(monkeypatch, capsys):
    with terminal() as device:
        attach(monkeypatch, device.address, vendor=0x1546)
        assert command("ports") == (0, "")
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == [device.address, "u-blox"]
    assert device.heard == b""


@pytest.mark.parametrize(
    ("format", "model"), [("ubx", "u-blox"), ("sbf", "SEPT"), ("trimble", "TRIMBLE")]
)
def test_probe_identifies_a_silent_receiver_and_leaves_it_silent(
    virtual_receivers, monkeypatch, capsys, format, model
):
    rig = virtual_receivers(format=format, epochs=2)
    attach(monkeypatch, rig.rover.address)
    assert command("ports", "--probe") == (0, "")
    assert model in capsys.readouterr().out.partition("baud")[2]
    assert not rig.rover.device.streaming


def test_port_with_nothing_on_it_gives_no_result():
    with terminal() as device:
        status, message = command("ports", f"{device.address}:9600", "--listen-only")
    assert (status, "no receiver is heard" in message, device.heard) == (1, True, b"")


def test_source_table_is_listed_without_terminal_codes(capsys):
    with server(TABLE) as caster:
        assert command("ports", f"ntrip://{caster.place}") == (0, "")
    _, row = capsys.readouterr().out.splitlines()
    assert row.split() == ["VRS3", "Kiel?[2J", "RTCM", "3.2", "GPS+GLO", "54.3", "10.1", "needed"]
