"""Are fixes and converged biases to be trusted? Random pairs, skies, baselines, modes and noise.

python -m benchmarks.monte_carlo                  1000 runs of 100 epochs
python -m benchmarks.monte_carlo --runs 50        the first 50 of them
python -m benchmarks.monte_carlo --seed 17 --runs 1 --verbose
python -m benchmarks.monte_carlo --only canopy --only "20 to 40 km"
"""

import argparse
import logging
import math
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.field_conditions import field_conditions
from phasecal.gnss.time import DAY_NS, SECOND_NS, from_iso, to_iso
from phasecal.rtk.engine import Engine
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import USUAL_TRACKING, Scenario
from phasecal.simulator.scoring import FixCount, solutions
from phasecal.tools.text.tables import text_table

EPOCHS = 100
BIAS_LIMITS = {"ifb_rate": 0.004, "fractional_isb": 0.1}
WRONG_SHARE_LIMIT = 0.0001
COVERAGE_TARGET = 0.93

# An ordinary receiver at the zenith, and an ordinary day's air. Half the runs have twice these.
PHASE_M, CODE_M = 0.002 * math.sqrt(2), 0.3 * math.sqrt(2)
IONOSPHERE_PPM, TROPOSPHERE_PPM = 2.0, 0.5

SPANS_KM = {" 0 to 2 km": 2, " 2 to 10 km": 10, "10 to 20 km": 20, "20 to 40 km": math.inf}
SIGNALS = (
    "G1,R1",
    "G1,E1",
    "G1,R1,E1",
    "G1,R1,E1,C2,J1",
    "R1,R2",
    "G1,G2,R1,R2",
    "G1,G2,R1,R2,E1,E7,C2,C7,J1,J2",
    "G1,G2,G5,R1,R2,E1,E5,E7,C1,C2,C5,C7,J1,J5",
)


@dataclass(frozen=True)
class Run:
    seed: int
    scenario: Scenario
    mode: str
    noise_factor: int
    conditions: tuple = ()

    @property
    def baseline_km(self):
        return math.hypot(*self.scenario.rover.offset_enu_m) / 1000

    def __str__(self):
        scenario = self.scenario
        return (
            f"seed {self.seed}: {self.mode}, {scenario.signals}, {self.baseline_km:.1f} km, "
            f"{scenario.interval_s:g} s, mask {scenario.rover.mask_deg:.0f}, "
            f"{len(scenario.rover.obstructions)} walls, noise x{self.noise_factor}"
            + "".join(f", {condition}" for condition in self.conditions)
        )


@dataclass
class Outcome:
    """What one run, or a sum of runs, showed."""

    fixes: FixCount = field(default_factory=FixCount)
    biases: int = 0
    false_biases: list = field(default_factory=list)  # called converged while beyond the limit
    sigmas_off: list = field(default_factory=list)  # of each bias that ended converged

    def __add__(self, other):
        return Outcome(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @property
    def wrong_share(self):
        return self.fixes.wrong / max(self.fixes.right + self.fixes.wrong, 1)

    @property
    def coverage(self):
        return np.mean(np.array(self.sigmas_off) <= 2) if self.sigmas_off else math.nan


def draw_run(seed, epochs=EPOCHS):
    """Return a pair in the field: far apart, among walls or trees, on the move, on a poor link."""
    run = draw_plain_run(seed, epochs)
    keys, conditions = field_conditions(run.scenario, moves=run.mode != "static")
    return replace(run, scenario=run.scenario.changed(**keys), conditions=conditions)


def draw_plain_run(seed, epochs=EPOCHS):
    """Return a pair within 20 km whose signals are either clean or absent."""
    random = np.random.default_rng([2016, seed])
    mode = str(random.choice(["kinematic", "kinematic", "static", "single-epoch"]))
    noise_factor = 1 + seed % 2
    interval_s = float(random.choice([1, 1, 5, 30]))
    duration_s = epochs * interval_s
    rover = _receiver(random, noise_factor, duration_s) | _place(random, mode) | _sky(random)
    scenario = Scenario().changed(
        seed=seed,
        epochs=epochs,
        interval_s=interval_s,
        start=to_iso(from_iso("2024-01-01") + int(random.integers(365 * 2880)) * DAY_NS // 2880),
        site_llh=[random.uniform(-65, 65), random.uniform(-180, 180), random.uniform(0, 1500)],
        signals=str(random.choice(SIGNALS)),
        atmosphere={
            "ionosphere_m": random.uniform(2, 10),
            "ionosphere_ppm": noise_factor * IONOSPHERE_PPM,
            "wet_delay_m": random.uniform(0.03, 0.3),
            "troposphere_ppm": noise_factor * TROPOSPHERE_PPM,
        },
        rover=rover,
        base=_receiver(random, noise_factor, duration_s),
    )
    return Run(seed, scenario, mode, noise_factor)


def _receiver(random, noise_factor, duration_s):
    """Return one receiver's keys. Two of them differ by up to 0.09 m/channel and any F-ISB."""
    multipath_share = random.uniform(0.2, 0.7)  # of the variance
    white, slow = (noise_factor * math.sqrt(s) for s in (1 - multipath_share, multipath_share))

    def victim(key):
        satellite = f"{random.choice(list('GRE'))}{random.integers(1, 25):02d}"
        return {"at_s": random.uniform(0, duration_s), "satellites": [satellite]} | key

    def slip():
        band = {"signals": ["G1", "R1", "E1"]} if random.random() < 0.5 else {}
        cycles = float(random.choice([-7, -1, 1, 1, 2, 9]))
        return victim(band | {"cycles": cycles, "flagged": bool(random.random() < 0.5)})

    def spells(count):
        return [victim({"duration_s": random.uniform(0, duration_s / 4)}) for _ in range(count)]

    return {
        "ifb_rate_m": random.uniform(-0.045, 0.045),
        "code_ifb_m": random.normal(0, 0.08),
        "fractional_isb": {name[:2]: random.uniform(-0.5, 0.5) for name in USUAL_TRACKING},
        "code_isb_m": {name[:2]: random.normal(0, 1.5) for name in USUAL_TRACKING},
        "clock_offset_s": random.uniform(-5e-4, 5e-4),
        "clock_drift": random.normal(0, 3e-7),
        "noise": {
            "phase_m": white * PHASE_M,
            "code_m": white * CODE_M,
            "phase_multipath_m": slow * PHASE_M,
            "code_multipath_m": slow * CODE_M,
            "multipath_time_s": random.uniform(20, 200),
        },
        # About a third of the satellites named are in view.
        "slips": [slip() for _ in range(random.integers(5))],
        "outages": spells(random.integers(4)),
        "half_cycles": spells(random.integers(3)),
    }


def _place(random, mode):
    distance_m = (
        random.uniform(0, 19_900) if random.random() < 0.5 else 10 ** random.uniform(0, 3.3)
    )
    bearing = random.uniform(0, math.tau)
    rise_m = distance_m * random.uniform(-0.01, 0.01)
    return {
        "offset_enu_m": [distance_m * math.sin(bearing), distance_m * math.cos(bearing), rise_m],
        "circle_radius_m": 0.0 if mode == "static" else random.uniform(0, 50),
        "circle_period_s": random.uniform(30, 300),
    }


def _sky(random):
    def wall():
        left_deg = random.uniform(0, 360)
        edges_deg = [left_deg, (left_deg + random.uniform(30, 150)) % 360]
        return {"azimuth_deg": edges_deg, "elevation_deg": random.uniform(25, 60)}

    return {
        "mask_deg": float(random.choice([5, 5, 15, 25, 35])),
        "obstructions": [wall() for _ in range(random.integers(3))],
    }


def examine(run, verbose=False):
    """Run the engine with its defaults, and check every fix and bias at every epoch."""
    simulation = Simulation(run.scenario)
    engine = Engine(EngineOptions(mode=run.mode, seed=run.seed))
    outcome, false_biases, errors = Outcome(), {}, []
    for index, solution in enumerate(solutions(simulation, engine)):
        clock_ns = round(simulation.truth.clock_offset_s(solution.time_ns) * SECOND_NS)
        truth_m = simulation.truth.rover_at(solution.time_ns - clock_ns)
        outcome.fixes.count(solution, truth_m)
        errors = [(bias, simulation.truth.error(bias)) for bias in engine.biases()]
        for bias, error in errors:
            if bias.state == "converged" and abs(error) > BIAS_LIMITS[bias.kind]:
                text = f"{bias.label} off by {error:+.4f} (sigma {bias.sigma:.4f}) at epoch {index}"
                false_biases.setdefault(bias.label, text)
        if verbose:
            print(index, _epoch_text(solution, truth_m, errors))
    outcome.biases = len(errors)
    outcome.false_biases = list(false_biases.values())
    outcome.sigmas_off = [abs(e) / bias.sigma for bias, e in errors if bias.state == "converged"]
    return outcome


def _epoch_text(solution, truth_m, errors):
    off_m = math.nan if solution.xyz_m is None else math.dist(solution.xyz_m, truth_m)
    biases = (f"{b.label} {b.state[:4]} {error:+.4f}/{b.sigma:.4f}" for b, error in errors)
    return (
        f"{solution.status:6} {off_m:7.3f} m, {solution.satellites} satellites, "
        f"{solution.fixed_ambiguities} fixed, ratio {solution.ratio:.1f}; " + ", ".join(biases)
    )


def _groups(run):
    distance = next(name for name, limit_km in SPANS_KM.items() if run.baseline_km < limit_km)
    bands = "one band" if "G2" not in run.scenario.signals else "more bands"
    if run.scenario.signals == "R1,R2":
        bands = "GLONASS alone"
    return [
        "all",
        f"noise x{run.noise_factor}",
        f"mode {run.mode}",
        f"span {distance}",
        f"sky {bands}",
        *run.conditions,
    ]


def _row(name, outcome):
    fixes = outcome.fixes
    counts = fixes.epochs, fixes.right, fixes.wrong, fixes.unfixed
    return (
        name,
        *map(str, counts),
        f"{100 * outcome.wrong_share:.3f} %",
        str(outcome.biases),
        str(len(outcome.sigmas_off)),
        str(len(outcome.false_biases)),
        f"{100 * outcome.coverage:.1f} %",
        f"{max(outcome.sigmas_off, default=math.nan):.1f}",
    )


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--verbose", action="store_true", help="print every epoch")
    parser.add_argument("--epochs", type=int, default=EPOCHS, help="of each run")
    parser.add_argument("--plain", action="store_true", help="leave out the field conditions")
    parser.add_argument(
        "--only", action="append", default=[], help="keep the seeds in the rows with this text"
    )
    options = parser.parse_args(arguments)
    draw = draw_plain_run if options.plain else draw_run
    runs = [draw(seed, options.epochs) for seed in range(options.seed, options.seed + options.runs)]
    runs = [run for run in runs if all(text in ";".join(_groups(run)) for text in options.only)]
    sums = defaultdict(Outcome)
    with ProcessPoolExecutor(options.jobs) as pool:
        mapped = pool.map if options.jobs > 1 else map
        outcomes = mapped(examine, runs, [options.verbose] * len(runs))
        for run, outcome in zip(runs, outcomes, strict=True):
            if outcome.fixes.wrong or outcome.false_biases or options.verbose:
                print(f"{run}: {outcome.fixes}", *outcome.false_biases, sep="; ", flush=True)
            for group in _groups(run):
                sums[group] += outcome
    header = ("Runs", "Epochs", "Right", "Wrong", "Unfixed", "Wrong of fixed")
    header += ("Biases", "Converged", "False", "Within 2 sigma", "Worst, sigmas")
    print(text_table(header, [_row(name, sums[name]) for name in sorted(sums)]))
    print(
        f"Targets: under {100 * WRONG_SHARE_LIMIT:g} % of fixed epochs wrong, no false bias, "
        f"{100 * COVERAGE_TARGET:g} % within 2 sigma."
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the lossy links give many
    main(None)
