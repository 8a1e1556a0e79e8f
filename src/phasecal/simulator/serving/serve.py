"""Scenarios and recordings on virtual ports."""

import logging
import signal
import threading
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from phasecal.rtk.observations.pairing import Role
from phasecal.simulator.devices.device import Device
from phasecal.simulator.devices.navigator import Navigator
from phasecal.simulator.devices.septentrio import Septentrio
from phasecal.simulator.devices.trimble import Trimble
from phasecal.simulator.devices.ublox import Ublox
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.serving.attached import AttachedReceiver
from phasecal.simulator.serving.caster import Caster
from phasecal.simulator.serving.ports import open_port, port_folder
from phasecal.simulator.serving.replay import replayed
from phasecal.simulator.serving.rig import DEFAULT_PATIENCE_S, Feed, Outlet, Rig
from phasecal.simulator.stream_options import StreamOptions, WireFormat
from phasecal.simulator.wire.moments import moments

logger = logging.getLogger(__name__)

_DEVICES = {device.format: device for device in (Ublox, Septentrio, Trimble, Device)}


class VirtualReceivers(Rig):
    """A scenario's `rover` and `base` on their ports, the base also on a `caster`, and the `truth`.

    They run inside a `with` block. `speed` and `patience_s` are those of `Rig`, and `ports`
    is a folder for the ports' paths.
    """

    def __init__(
        self,
        scenario: Scenario,
        speed: float = 1.0,
        tcp: bool = False,
        patience_s: float = DEFAULT_PATIENCE_S,
        ports: Path | str | None = None,
    ) -> None:
        simulation = Simulation(scenario)
        broadcast = simulation.navigation_records

        def feed(role: Role, *outlets: Outlet) -> Feed:
            return Feed(moments(chain(broadcast, simulation.records(role))), outlets, scenario.seed)

        self.scenario, self.truth = scenario, simulation.truth
        devices = {
            role: _DEVICES[each.stream.format](each.stream, Navigator(scenario, each, broadcast))
            for role, each in (("rover", scenario.rover), ("base", scenario.base))
        }
        (self.rover, self.base), resources = _attach(devices, tcp, ports)
        self.caster = Caster(scenario.base.stream)
        # The base goes first, so that a rover epoch finds its corrections there.
        feeds = [feed("base", self.base, self.caster), feed("rover", self.rover)]
        super().__init__(feeds, speed, patience_s, resources)


class VirtualReplay(Rig):
    """A recording on the port of `receiver`. It sends as soon as a host opens that."""

    def __init__(
        self,
        path: Path | str,
        speed: float = 1.0,
        tcp: bool = False,
        *,
        format: WireFormat | None = None,
        ifb_rate: float = 0.0,
        fractional_isb: Mapping[str, float] | None = None,
        nav: Iterable[str | Path] = (),
        date_ns: int | None = None,
        epochs: int | None = None,
        ports: Path | str | None = None,
    ) -> None:
        format, steps = replayed(Path(path), format, ifb_rate, fractional_isb, nav, date_ns, epochs)
        device = _DEVICES[format](StreamOptions(format=format))
        (self.receiver,), resources = _attach({"replay": device}, tcp, ports)
        super().__init__([Feed(steps, [self.receiver])], speed, resources=resources)


def serve_scenario(
    scenario: Scenario, speed: float = 1.0, tcp: bool = False, ports: Path | None = None
) -> None:
    """Print the addresses, and serve until the scenario ends or is interrupted."""
    rig = VirtualReceivers(scenario, speed, tcp, ports=ports)
    _serve(rig, rover=rig.rover.address, base=rig.base.address, caster=rig.caster.address)


def serve_replay(path: Path, speed: float = 1.0, tcp: bool = False, **changes: Any) -> None:
    """Like `serve_scenario`. The changes are keywords of `VirtualReplay`."""
    rig = VirtualReplay(path, speed, tcp, **changes)
    _serve(rig, replay=rig.receiver.address)


def _attach(
    devices: Mapping[str, Device], tcp: bool, folder: Path | str | None
) -> tuple[list[AttachedReceiver], ExitStack]:
    """Return the devices on their ports, and what must be released once those are closed."""
    folder = None if folder is None else Path(folder).expanduser()
    with ExitStack() as resources, ExitStack() as on_failure:
        if folder is not None:
            resources.enter_context(port_folder(folder, devices))
        receivers = [
            AttachedReceiver(
                device, on_failure.enter_context(closing(open_port(name, tcp, folder)))
            )
            for name, device in devices.items()
        ]
        on_failure.pop_all()
        return receivers, resources.pop_all()


def _serve(rig: Rig, **addresses: str) -> None:
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous)
        stack.enter_context(rig)
        print("\n".join(f"{name} {address}" for name, address in addresses.items()), flush=True)
        logger.info("time starts when a receiver is listened to; Ctrl-C stops")
        while not rig.wait(0.2):  # on Windows, only a wait that ends lets Ctrl-C through
            pass
