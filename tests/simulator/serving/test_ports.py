import threading
from contextlib import closing, suppress

from phasecal.drivers.transports.connection import LinkError
from phasecal.drivers.transports.serial_port import SerialConnection
from phasecal.simulator.serving.ports import PseudoTerminal


def read_to_the_end(connection, received):
    with closing(connection), suppress(LinkError):
        while True:
            received += connection.read()


def test_a_port_that_closes_when_all_is_read_loses_no_byte():
    # Linux passes 4096 bytes on at a time, and counts none while the next are in transit.
    for _ in range(60):
        port, received = PseudoTerminal("rover"), bytearray()
        host = threading.Thread(
            target=read_to_the_end, args=(SerialConnection(port.path, 115_200), received)
        )
        host.start()
        sent = sum(port.write(bytes(size)) for size in (100, 5000, 1500))
        while port.has_unread():
            pass
        port.close()
        host.join()
        assert len(received) == sent
