"""Simulated receivers on disk, and the command line run inside the test's own process."""

from typer.main import get_command

from phasecal.errors import PhasecalError
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Scenario
from phasecal.tools.cli import build_app

RATE_M, ISB_CYCLES = 0.0317, -0.31


def write_pair(folder, rover=None, **keys):
    """Write a mixed pair, and return the arguments that name its files."""
    biases = {"ifb_rate_m": RATE_M, "fractional_isb": {"E1": ISB_CYCLES}} | (rover or {})
    keys = {"epochs": 20, "signals": "G1,G2,R1,R2,E1"} | keys
    write_simulation(Simulation(Scenario().changed(rover=biases, **keys)), folder)
    return [folder / "rover.obs", folder / "base.obs", "--nav", folder / "nav.rnx"]


def simulated(role, **keys):
    """Return the navigation records, then those of one receiver."""
    simulation = Simulation(Scenario().changed(**keys))
    return [*simulation.navigation_records, *simulation.records(role)]


def invoke(*arguments):
    """Run a command without the cost of a new process, and let its errors through."""
    assert not get_command(build_app()).main(list(map(str, arguments)), standalone_mode=False)


def command(*arguments):
    """Like `invoke`, but return the exit status and the error."""
    try:
        invoke(*arguments)
    except PhasecalError as error:
        return error.exit_status, str(error)
    return 0, ""
