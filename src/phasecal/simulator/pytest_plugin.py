"""The fixtures that pytest gets with phasecal. Nothing heavy loads until a test calls one."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from phasecal.simulator.serving.serve import VirtualReceivers, VirtualReplay

_SPEED = 10.0


@pytest.fixture
def virtual_receivers() -> Iterator[Callable[..., "VirtualReceivers"]]:
    """Call this to start a rover and a base on virtual ports; they stop when the test ends.

    It takes a scenario's name or file, and any key of a scenario as a keyword.
    """
    with ExitStack() as running:

        def start(
            scenario: str | Path | None = None,
            *,
            format: str | None = None,
            speed: float = _SPEED,
            tcp: bool = False,
            patience_s: float | None = None,
            ports: str | Path | None = None,
            factory_settings: bool = False,
            baud: int | None = None,
            **keys: Any,
        ) -> "VirtualReceivers":
            from phasecal.simulator.scenario import Scenario, load_scenario
            from phasecal.simulator.serving.rig import DEFAULT_PATIENCE_S
            from phasecal.simulator.serving.serve import VirtualReceivers

            chosen = (Scenario() if scenario is None else load_scenario(scenario)).changed(**keys)
            given = {"format": format, "factory_settings": factory_settings or None, "baud": baud}
            both = {"stream": {key: value for key, value in given.items() if value is not None}}
            chosen = chosen.changed(rover=both, base=both)
            patience_s = DEFAULT_PATIENCE_S if patience_s is None else patience_s
            return running.enter_context(VirtualReceivers(chosen, speed, tcp, patience_s, ports))

        yield start


@pytest.fixture
def virtual_replay() -> Iterator[Callable[..., "VirtualReplay"]]:
    """Call this with a recording's path to play it on a virtual port until the test ends."""
    with ExitStack() as running:

        def start(path: str | Path, *, speed: float = _SPEED, **options: Any) -> "VirtualReplay":
            from phasecal.simulator.serving.serve import VirtualReplay

            return running.enter_context(VirtualReplay(path, speed, **options))

        yield start
