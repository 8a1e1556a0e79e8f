"""Run the engine on a simulation, and judge its fixes by the truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Triple
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M, Solution
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import interleave
from phasecal.simulator.generator import Simulation


@dataclass
class FixCount:
    right: int = 0
    wrong: int = 0
    unfixed: int = 0

    @property
    def epochs(self) -> int:
        return self.right + self.wrong + self.unfixed

    @property
    def rate(self) -> float:
        """Right fixes over all epochs."""
        return self.right / max(self.epochs, 1)

    def count(self, solution: Solution, truth_xyz_m: Triple) -> None:
        if solution.status != "fixed" or solution.xyz_m is None:
            self.unfixed += 1
            return
        truth_m = np.array(truth_xyz_m, np.float64)
        east_m, north_m, up_m = enu_axes(truth_m) @ (solution.xyz_m - truth_m)
        if math.hypot(east_m, north_m) <= FIXED_HORIZONTAL_M and abs(up_m) <= FIXED_VERTICAL_M:
            self.right += 1
        else:
            self.wrong += 1

    def __add__(self, other: "FixCount") -> "FixCount":
        return FixCount(
            self.right + other.right, self.wrong + other.wrong, self.unfixed + other.unfixed
        )


def solutions(simulation: Simulation, engine: Engine) -> Iterator[Solution]:
    """Feed the engine the navigation records and both receivers; yield each rover solution."""
    for broadcast in simulation.navigation_records:
        engine.feed("base", broadcast)
    for role, record in interleave(simulation.records("rover"), simulation.records("base")):
        if (solution := engine.feed(role, record)) is not None:
            yield solution


def count_fixes(simulation: Simulation, engine: Engine) -> FixCount:
    fixes = FixCount()
    for solution in solutions(simulation, engine):
        fixes.count(solution, simulation.truth.rover_at(solution.time_ns))
    return fixes
