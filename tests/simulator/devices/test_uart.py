"""Baud rates that matter."""

from collections import Counter

import serial
from pyubx2 import SET_LAYER_RAM, TXN_NONE, UBXMessage, UBXReader

from phasecal.drivers.framing import Framer
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.simulator.devices.uart import misread
from tests.drivers.streams import decode, only
from tests.simulator.devices.stepped import SteppedReceiver

RAWX = 0x0215
SENTENCE = b"$GNVTG,,T,,M,0.004,N,0.008,K,D*34\r\n"


def test_uart_reads_its_own_rate_and_makes_garbage_of_others():
    assert misread(SENTENCE, 38_400, 38_400) == SENTENCE
    # Twice as fast: the start bit and four ones, each seen twice; then 0 0 0 0 and the stop bit.
    assert misread(b"\x0f", 9600, 19_200) == b"\xfe\x80"
    for baud in (9600, 57_600, 115_200):
        assert not Framer().feed(misread(SENTENCE * 20, 38_400, baud))


def raw_and_nmea(baud):
    stream = {"factory_settings": True, "configured": True} | ({"baud": baud} if baud else {})
    return b"".join(SteppedReceiver(epochs=20, rover={"stream": stream}).run())


def test_slow_line_drops_whole_messages_and_a_fast_one_none():
    unlimited, fast, slow = map(raw_and_nmea, (None, 115_200, 9600))
    assert len(slow) <= 20 * 960 + 4096 < len(unlimited) / 2
    counts = [
        Counter(frame.kind for frame in Framer().feed(data)) for data in (unlimited, fast, slow)
    ]
    assert counts[0] == counts[1]
    assert counts[2][RAWX] < 10
    assert sum(len(frame.data) for frame in Framer().feed(slow)) == len(slow)
    assert len(only(Ephemeris, decode(fast))) == len(only(Ephemeris, decode(unlimited))) > 20


def test_port_at_the_wrong_rate_gives_garbage_and_obeys_nothing(virtual_receivers):
    rig = virtual_receivers(
        factory_settings=True, baud=38_400, epochs=3600, patience_s=0, signals="G1"
    )
    faster = UBXMessage.config_set(SET_LAYER_RAM, TXN_NONE, [("CFG_UART1_BAUDRATE", 115_200)])
    with serial.Serial(rig.rover.path, 115_200, timeout=60) as port:
        port.write(faster.serialize())
        assert not Framer().feed(port.read(5000))
        assert not rig.rover.device.commands
        port.baudrate = 38_400
        port.reset_input_buffer()
        port.read_until(b"$GNGGA")
        port.write(faster.serialize())
        assert port.read_until(b"\xb5\x62\x05\x01").endswith(b"\xb5\x62\x05\x01")
        port.baudrate = 115_200
        port.read_until(b"$GNVTG")
        port.readline()
        assert UBXReader(port).read()[1].identity == "GNGGA"
