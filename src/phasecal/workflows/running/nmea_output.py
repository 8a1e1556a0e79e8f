"""NMEA for other programs: to a file, a serial port, or the clients of a TCP port.

No listener can hold a run up: one that does not keep up loses sentences or its connection.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache

from phasecal.drivers.transports.address import parse_address
from phasecal.drivers.transports.connection import LinkError, cause_of
from phasecal.drivers.transports.sender import serial_sender
from phasecal.drivers.transports.stream_server import StreamServer
from phasecal.errors import InputError
from phasecal.files.writing import atomic_output, direct_output
from phasecal.formats.solutions.nmea import sentences
from phasecal.formats.solutions.table import SolutionTable
from phasecal.gnss.solution import Solution
from phasecal.sources.opening import is_live


@contextmanager
def open_nmea_output(
    target: str, live: bool, table: SolutionTable | None = None
) -> Iterator[Callable[[Solution], None]]:
    """Yield a function that sends one solution."""
    separation_m = (table or SolutionTable()).separation_m
    if not is_live(target):
        with ExitStack() as stack:
            # Not before the first solution, so that a run that fails at once replaces nothing.
            opener = direct_output if live else atomic_output
            file = cache(lambda: stack.enter_context(opener(target)))
            yield lambda solution: print(
                sentences(solution, separation_m).decode(), end="", file=file(), flush=live
            )
        return
    address = parse_address(target, default_host="127.0.0.1")
    if address.is_caster:
        raise InputError("--nmea takes a file, serial://PORT[:BAUD] or tcp://[HOST]:PORT")
    try:
        outlet = serial_sender(address) if address.scheme == "serial" else StreamServer(address)
    except (LinkError, OSError, UnicodeError) as error:
        raise InputError(f"--nmea {address.name}: {cause_of(error)}") from None
    with closing(outlet):
        yield lambda solution: outlet.send(sentences(solution, separation_m))
