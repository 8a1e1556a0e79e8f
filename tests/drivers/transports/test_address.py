import pytest

from phasecal.drivers.transports.address import parse_address
from phasecal.errors import InputError
from phasecal.sources.opening import open_source

BY_PATH = "/dev/serial/by-path/pci-0000:00:14.0-usb-0:2:1.0"


@pytest.mark.parametrize(
    ("text", "device", "baud"),
    [
        ("serial:///dev/ttyACM0:115200", "/dev/ttyACM0", 115200),
        ("serial://COM3", "COM3", None),
        ("serial://ttyUSB0:38400:8:n:1:off", "/dev/ttyUSB0", 38400),
        (f"serial://{BY_PATH}", BY_PATH, None),
    ],
)
def test_serial_address_gives_device_and_baud(text, device, baud):
    address = parse_address(text)
    assert (address.host, address.baud) == (device, baud)


@pytest.mark.parametrize(
    ("typed", "meant"), [("p@ss:/w?rd#", "p@ss:/w?rd#"), ("a%40b", "a@b"), ("", "from-env")]
)
def test_password_may_hold_any_character_or_come_from_the_environment(monkeypatch, typed, meant):
    monkeypatch.setenv("PHASECAL_NTRIP_PASSWORD", "from-env")
    address = parse_address(f"ntrip://me@mail.example:{typed}@caster.example/BASE")
    assert (address.user, address.password) == ("me@mail.example", meant)
    assert (address.name, address.port) == ("ntrip://caster.example/BASE", 2101)
    assert meant not in repr(address)


def test_receiver_and_caster_each_have_their_own_password(monkeypatch):
    monkeypatch.setenv("PHASECAL_NTRIP_PASSWORD", "of-caster")
    assert parse_address("tcp://me@127.0.0.1:9").password == ""
    monkeypatch.setenv("PHASECAL_RECEIVER_PASSWORD", "of-receiver")
    address = parse_address("tcp://me@127.0.0.1:9?rate=5")
    assert (address.name, address.password) == ("tcp://127.0.0.1:9", "of-receiver")
    assert parse_address("ntrip://me@caster.example/BASE").password == "of-caster"


def test_environment_password_goes_to_no_caster_without_a_user(monkeypatch):
    monkeypatch.setenv("PHASECAL_NTRIP_PASSWORD", "from-env")
    assert parse_address("ntrip://caster.example/BASE").password == ""


@pytest.mark.parametrize(
    "text",
    [
        "ntrip://user:sesame@127.0.0.1/BASE\r\nX-Added: 1",
        "ntrip://user:sesame@127.0.0.1/BASE HTTP/1.0",
        "ntrip://user:sesame@127.0.0.1\r\nX: 1/BASE",
        "ntrip://user:sesame@127.0.0.1:99999/BASE",
        "ntrip://user:sesame@127.0.0.1",
        "ntrip://user:sesame/BASE",
        "ntrip://user:sesame@127.0.0.1/BASE?sesame",
        "ntrip:/user:sesame@127.0.0.1/BASE",
        "ntrips://user:sesame@127.0.0.1/BASE",
        "user:sesame@127.0.0.1/BASE",
        "tcp://user:sesame@127.0.0.1:9/BASE",
        "tcp://127.0.0.1",
        "serial://",
        "serial://COM3?rate=7",
    ],
)
def test_malformed_address_is_refused_without_its_password(text):
    with pytest.raises(InputError) as refusal:
        open_source(text)
    assert "sesame" not in str(refusal.value)
