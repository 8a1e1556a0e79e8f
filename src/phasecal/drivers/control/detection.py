"""Finding the baud rate and the make of whatever is on a connection."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import REPLY_S, Conversation
from phasecal.drivers.control.septentrio import SeptentrioControl
from phasecal.drivers.control.trimble import TrimbleControl
from phasecal.drivers.control.ublox import UbloxControl
from phasecal.drivers.transports.address import Address
from phasecal.drivers.transports.connection import Connection, LinkError, SocketConnection
from phasecal.drivers.transports.serial_port import SerialConnection

# Probes go out in this order: Septentrio's comes last, as it also ends the others' noise.
CONTROLS: tuple[type[Control], ...] = (UbloxControl, TrimbleControl, SeptentrioControl)
BAUD_RATES = (115_200, 38_400, 9600, 460_800, 230_400, 921_600, 57_600, 19_200)
LISTEN_S = 1.1  # one cycle of a receiver that talks once a second

_PROBE_S = 0.6
_RTCM_OBSERVATIONS = frozenset([*range(1001, 1005), *range(1009, 1013), *range(1071, 1138)])


@dataclass(frozen=True, slots=True)
class Finding:
    """What is on a connection."""

    control: Control | None  # None where the make is unknown
    protocols: tuple[str, ...]
    baud: int | None
    sends_raw: bool  # observations in its make's own protocol
    sends_rtcm: bool  # observations in RTCM

    def __str__(self) -> str:
        what = self.control.make if self.control else " and ".join(self.protocols).upper()
        return f"{what} at {self.baud} baud" if self.baud else what


def connect_receiver(address: Address) -> Connection:
    if address.scheme == "serial":
        return SerialConnection(address.host, address.baud or BAUD_RATES[0])
    return SocketConnection(address.host, address.port)


def detect(talk: Conversation, address: Address, listen_only: bool) -> Finding | None:
    """Try each baud rate once. A receiver that stays silent is probed, unless `listen_only`."""
    worth_listening = True
    for baud in _rates(talk, address):
        controls = [control(talk, address, baud) for control in CONTROLS]
        talk.restart(holding=address.scheme == "serial" and address.baud is None)
        if worth_listening:
            talk.listen(LISTEN_S)
        # A line that is silent at one rate is silent at all.
        worth_listening = listen_only or bool(talk.text)
        protocols = tuple(sorted({frame.protocol for frame in talk.frames}))
        sends_raw = any(control.sends_observations() for control in controls)
        sends_rtcm = _sends_rtcm_observations(talk)
        control = _responder(controls)
        if control is None and not listen_only and not sends_rtcm:
            probes = b"".join(control.probe() for control in controls)
            patience_s = REPLY_S if protocols or baud in (None, address.baud) else _PROBE_S
            control = talk.ask(probes, partial(_responder, controls), patience_s)
            protocols = protocols or tuple(sorted({frame.protocol for frame in talk.frames}))
            sends_rtcm = _sends_rtcm_observations(talk)
        if control is not None or protocols:
            talk.release()
            return Finding(control, protocols, baud, sends_raw, sends_rtcm)
    return None


def _rates(talk: Conversation, address: Address) -> Iterator[int | None]:
    port = talk.connection
    if not isinstance(port, SerialConnection) or address.baud is not None:
        yield address.baud
        return
    accepted = 0
    for baud in BAUD_RATES:
        if port.set_baud(baud):
            accepted += 1
            yield baud
    if not accepted:
        raise LinkError("the port is gone")


def _responder(controls: list[Control]) -> Control | None:
    return next((control for control in controls if control.has_responded()), None)


def _sends_rtcm_observations(talk: Conversation) -> bool:
    return any(each.protocol == "rtcm3" and each.kind in _RTCM_OBSERVATIONS for each in talk.frames)
