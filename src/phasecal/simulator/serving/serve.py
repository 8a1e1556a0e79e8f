"""Scenarios and recordings on virtual ports."""

import logging
import signal
import threading
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from phasecal.rtk.observations.pairing import Role
from phasecal.simulator.devices.device import Device
from phasecal.simulator.devices.septentrio import Septentrio
from phasecal.simulator.devices.trimble import Trimble
from phasecal.simulator.devices.ublox import Ublox
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.serving.attached import AttachedReceiver
from phasecal.simulator.serving.caster import Caster
from phasecal.simulator.serving.ports import open_port
from phasecal.simulator.serving.replay import replayed
from phasecal.simulator.serving.rig import DEFAULT_PATIENCE_S, Feed, Outlet, Rig
from phasecal.simulator.stream_options import StreamOptions, WireFormat
from phasecal.simulator.wire.moments import moments

logger = logging.getLogger(__name__)

_DEVICES = {device.format: device for device in (Ublox, Septentrio, Trimble, Device)}


class VirtualReceivers(Rig):
    """A scenario's `rover` and `base` on their ports, the base also on a `caster`, and the `truth`.

    They run inside a `with` block. `speed` and `patience_s` are those of `Rig`.
    """

    def __init__(
        self,
        scenario: Scenario,
        speed: float = 1.0,
        tcp: bool = False,
        patience_s: float = DEFAULT_PATIENCE_S,
    ) -> None:
        simulation = Simulation(scenario)

        def feed(role: Role, *outlets: Outlet) -> Feed:
            records = chain(simulation.navigation_records, simulation.records(role))
            return Feed(moments(records), outlets, scenario.seed)

        self.scenario, self.truth = scenario, simulation.truth
        self.rover = _attach("rover", scenario.rover.stream, tcp)
        self.base = _attach("base", scenario.base.stream, tcp)
        self.caster = Caster(scenario.base.stream)
        # The base goes first, so that a rover epoch finds its corrections there.
        feeds = [feed("base", self.base, self.caster), feed("rover", self.rover)]
        super().__init__(feeds, speed, patience_s)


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
    ) -> None:
        format, steps = replayed(Path(path), format, ifb_rate, fractional_isb, nav, date_ns, epochs)
        self.receiver = _attach("replay", StreamOptions(format=format), tcp)
        super().__init__([Feed(steps, [self.receiver])], speed)


def serve_scenario(scenario: Scenario, speed: float = 1.0, tcp: bool = False) -> None:
    """Print the addresses, and serve until the scenario ends or is interrupted."""
    rig = VirtualReceivers(scenario, speed, tcp)
    _serve(rig, rover=rig.rover.address, base=rig.base.address, caster=rig.caster.address)


def serve_replay(path: Path, speed: float = 1.0, tcp: bool = False, **changes: Any) -> None:
    """Like `serve_scenario`. The changes are keywords of `VirtualReplay`."""
    rig = VirtualReplay(path, speed, tcp, **changes)
    _serve(rig, replay=rig.receiver.address)


def _attach(name: str, options: StreamOptions, tcp: bool) -> AttachedReceiver:
    return AttachedReceiver(_DEVICES[options.format](options), open_port(name, tcp))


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
