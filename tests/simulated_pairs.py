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


def command(*arguments):
    """Run a command without the cost of a new process. Return its exit status and error."""
    try:
        get_command(build_app()).main(list(map(str, arguments)), standalone_mode=False)
    except PhasecalError as error:
        return error.exit_status, str(error)
    return 0, ""
