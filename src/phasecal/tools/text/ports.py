"""Tables of what is on this computer's serial ports, at an address, or on a caster."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from serial.tools.list_ports import comports

from phasecal.drivers.control.conversation import CommandError, Conversation
from phasecal.drivers.control.detection import CONTROLS, connect_receiver, detect
from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.transports.address import Address, parse_address
from phasecal.drivers.transports.connection import LinkError, cause_of
from phasecal.drivers.transports.ntrip import fetch_source_table
from phasecal.errors import InputError, NoResultError
from phasecal.gnss.records import Station
from phasecal.sources.live import host_time_ns
from phasecal.sources.opening import is_live
from phasecal.tools.text.tables import text_table

_RECEIVER_HEADER = ("Address", "Found", "Receiver", "Firmware", "Observations")
_TABLE_HEADER = ("Mountpoint", "Place", "Format", "Systems", "Latitude", "Longitude", "GGA")
_DESCRIPTION_S = 0.5  # for a description that follows the reply to its request


def list_ports(probe: bool, listen_only: bool) -> str:
    """Without `probe` no port is opened, since other devices may not like what a probe sends."""
    ports = sorted(comports())
    if not ports:
        return "No serial port is attached."
    if probe:
        addresses = [parse_address(f"serial://{port.device}") for port in ports]
        with ThreadPoolExecutor(len(ports)) as pool:
            rows = pool.map(lambda address: _row_or_cause(address, listen_only), addresses)
        return text_table(_RECEIVER_HEADER, rows)
    makes = {control.usb_vendor: control.make for control in CONTROLS if control.usb_vendor}
    return text_table(
        ("Address", "Make", "Description"),
        [
            (f"serial://{port.device}", makes.get(port.vid or 0, "-"), port.description)
            for port in ports
        ],
    )


def describe(spec: str, listen_only: bool) -> str:
    address = parse_address(spec if is_live(spec) else f"serial://{spec}")
    try:
        if address.is_caster:
            streams = fetch_source_table(address)
            rows = [(*each[:-1], "needed" if each.needs_gga else "-") for each in streams]
            return text_table(_TABLE_HEADER, rows) if rows else f"{address.name} lists no streams."
        row = _identify(address, listen_only)
    except (LinkError, OSError, InputError) as error:
        raise InputError(f"{address.name}: {cause_of(error)}") from None
    if row is None:
        raise NoResultError(f"{address.name}: no receiver is heard; check its power and cable")
    return text_table(_RECEIVER_HEADER, [row])


def _row_or_cause(address: Address, listen_only: bool) -> tuple[str, ...]:
    try:
        row, cause = _identify(address, listen_only), "no receiver"
    except (LinkError, OSError) as error:
        row, cause = None, cause_of(error)
    return row or (address.name, cause, "-", "-", "-")


def _identify(address: Address, listen_only: bool) -> tuple[str, ...] | None:
    chunks: list[bytes] = []
    with closing(connect_receiver(address)) as connection:
        talk = Conversation(address.name, connection, chunks.append, threading.Event())
        found = detect(talk, address, listen_only)
        if found is None:
            return None
        if found.control is not None and not listen_only:
            with suppress(CommandError):
                found.control.identify()
            talk.listen(_DESCRIPTION_S)
    station, decoder = Station(), StreamDecoder(address.name, host_time_ns())
    with suppress(InputError):  # observations that cannot be read do not matter here
        for record in decoder.feed(b"".join(chunks)) + decoder.flush():
            station = record if isinstance(record, Station) else station
    output = "raw" if found.sends_raw else "RTCM" if found.sends_rtcm else "off"
    return address.name, str(found), station.receiver or "-", station.firmware or "-", output
