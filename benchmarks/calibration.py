"""Calibration where no arc lasts, far from the base, and through steps.

python -m benchmarks.calibration             every table
python -m benchmarks.calibration distance    one
"""

import logging
import math
import statistics
import sys
from dataclasses import dataclass, field, replace

import numpy as np

import phasecal
from phasecal.biascal.records.calibration import wrapped_cycles
from phasecal.gnss.records import LOST_LOCK
from phasecal.rtk.engine import Engine
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.scoring import FixCount, count_fixes
from phasecal.tools.text.tables import text_table
from tests.field_sets import inputs
from tests.recorded_pairs import recorded, run_recorded, with_biases

LIMITS = {"ifb_rate": 0.004, "fractional_isb": 0.1}
WETTZELL_SKIES = ("G1,R1,E1", 40), ("G1,E1", 40), ("G1,R1", 30)
OTHER_SKIES = {
    "galway": ("G1,R1", 20),
    "toulouse": ("G1,R1,E1", 20),
    "nagoya": ("G1,R1,E1", 25),
    "fujisawa": ("G1,E1", 25),
    "santo-domingo": ("G1,R1,E1", 25),
}


@dataclass
class Relocked:
    fixes: FixCount = field(default_factory=FixCount)
    converged_after: dict = field(default_factory=dict)  # by label; infinite if never
    false_labels: set = field(default_factory=set)


def relocked(name, signals, mask_deg, seed=None, epochs=120):
    """Give every phase a new integer and a loss of lock in every epoch. A seed adds biases."""
    pair, random, result = recorded(name)[0], np.random.default_rng(seed or 0), Relocked()
    rate_m, cycles = (0, 0) if seed is None else random.uniform(-1, 1, 2) * (0.03, 0.5)
    truth = {"R1": pair.ifb_rate.get("R1", 0) + rate_m}
    truth["E1-G1"] = pair.fractional_isb.get("E1-G1", 0) + cycles

    def alter(_, epoch):
        biased = with_biases(name, epoch, rate_m, E1=cycles)
        phase_cycles = biased.phase_cycles + random.integers(-99, 99, len(epoch))
        return replace(biased, phase_cycles=phase_cycles, flags=epoch.flags | LOST_LOCK)

    for engine, solution in run_recorded(name, alter=alter, signals=signals, mask_deg=mask_deg):
        result.fixes.count(solution, pair.rover_xyz)
        for bias in engine.biases():
            after = result.fixes.epochs if bias.state == "converged" else math.inf
            result.converged_after[bias.label] = min(
                after, result.converged_after.get(bias.label, after)
            )
            if (
                after < math.inf
                and abs(wrapped_cycles(bias.value - truth[bias.label])) > LIMITS[bias.kind]
            ):
                result.false_labels.add(bias.label)
        if result.fixes.epochs == epochs:
            break
    return result


def relock_table():
    cases = [("wettzell", *sky, None) for sky in WETTZELL_SKIES]
    cases += [(name, *sky, seed) for seed, (name, sky) in enumerate(OTHER_SKIES.items(), 1)]
    rows = []
    for name, signals, mask_deg, seed in cases:
        found = relocked(name, signals, mask_deg, seed)
        after = ", ".join(f"{label} {count:g}" for label, count in found.converged_after.items())
        counts = len(found.false_labels), f"{100 * found.fixes.rate:.0f} %", found.fixes.wrong
        rows.append((name, signals, str(mask_deg), after, *map(str, counts)))
    return ("Pair", "Signals", "Mask", "Epochs to converge", "False", "Right", "Wrong"), rows


def two_hours(distance_km, seed):
    """Return each bias of two simulated hours, with its error in sigmas."""
    random = np.random.default_rng([13, seed])
    bearing = random.uniform(0, math.tau)
    rover = {
        "offset_enu_m": [1000 * distance_km * f(bearing) for f in (math.sin, math.cos)] + [10],
        "ifb_rate_m": random.uniform(-0.05, 0.05),
        "fractional_isb": {"E1": random.uniform(-0.5, 0.5)},
    }
    start = f"2024-05-{1 + seed % 28:02d}T{seed * 5 % 24:02d}:00:00"
    keys = {"epochs": 240, "interval_s": 30, "signals": "G1,G2,R1,R2,E1,E7", "start": start}
    simulation = Simulation(Scenario().changed(seed=seed, rover=rover, **keys))
    count_fixes(simulation, engine := Engine(EngineOptions(mode="static")))
    return [(bias, abs(simulation.truth.error(bias)) / bias.sigma) for bias in engine.biases()]


def distance_table(seeds=range(100, 140)):
    rows = []
    for distance_km in (1, 5, 11, 20, 35):
        biases = [each for seed in seeds for each in two_hours(distance_km, seed)]
        sigmas = np.array([off for bias, off in biases if bias.state == "converged"])
        figures = (
            (f"{100 * np.mean(sigmas <= 2):.0f} %", f"{sigmas.max():.1f}") if len(sigmas) else "--"
        )
        rows.append((str(distance_km), f"{len(sigmas)} of {len(biases)}", *figures))
    return ("km", "Converged in two hours", "Within 2 sigma", "Worst, sigmas"), rows


def delft_windows():
    """Return the converged rates of six windows of four hours, by band."""
    (sources, keywords), found = inputs("delft"), {"R1": [], "R2": []}
    for hour in range(0, 24, 4):
        span = {"start": f"2021-01-01T{hour:02d}:00:00", "end": f"2021-01-01T{hour + 3:02d}:59:30"}
        for bias in phasecal.calibrate_pair(*sources, **keywords, **span, no_prior=True).biases:
            found[bias.band] += [bias] * (bias.state == "converged")
    return found


def delft_table():
    rows = []
    for band, biases in delft_windows().items():
        values = [1000 * bias.value for bias in biases]
        sigma = 1000 * statistics.fmean(bias.sigma for bias in biases)
        listed = " ".join(f"{value:.1f}" for value in values)
        rows.append((band, listed, f"{statistics.stdev(values):.2f}", f"{sigma:.2f}"))
    return ("Delft", "Converged windows, mm/channel", "Scatter", "Sigma"), rows


def stepped(seed):
    """Step the biases without a flag, with three satellites on each of their bands."""
    random, pair = np.random.default_rng([14, seed]), recorded("wettzell")[0]
    first, at = int(random.integers(70)), int(random.integers(15, 35))
    rate_m, cycles = random.uniform(-1, 1, 2) * (0.05, 0.5) * random.permutation([1, seed % 2])
    kept, fixes = [], FixCount()

    def alter(index, epoch):
        if index == first:
            strong = epoch.satellite[epoch.cn0_dbhz > 46]
            for system in (1, 2):
                kept.extend(random.permutation(np.unique(strong[strong // 100 == system]))[:3])
        epoch = epoch.take((epoch.satellite < 100) | np.isin(epoch.satellite, kept))
        return with_biases("wettzell", epoch, rate_m, E1=cycles) if index >= first + at else epoch

    mask_deg = float(random.choice([10, 20, 30]))
    for _, solution in run_recorded(
        "wettzell", first, alter, signals="G1,R1,E1", mask_deg=mask_deg
    ):
        fixes.count(solution, pair.rover_xyz)
        if fixes.epochs == 50:
            break
    return fixes


def steps_table(seeds=range(200)):
    fixes = sum(map(stepped, seeds), FixCount())
    return ("Runs with a step", "Right", "Wrong"), [
        tuple(map(str, (len(seeds), fixes.right, fixes.wrong)))
    ]


def main(names=()):
    tables = {
        "relock": relock_table,
        "distance": distance_table,
        "delft": delft_table,
        "steps": steps_table,
    }
    for name in names or tables:
        print(text_table(*tables[name]()), end="\n\n", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:])
