"""The experiments of Tian (2016), with our figures beside his.

python -m benchmarks.tian                               every row
python -m benchmarks.tian two-isbs --days 1 --seed 3    one row, one simulated day

He measured real pairs and thinned their skies. Where no such recording is public, a simulated
pair of the same length stands at the same place, with the satellites drawn at random.
Biases are searched in static mode, as `phasecal calibrate` does; he held no position, so the
kinematic rows are the like-for-like ones.
"""

import argparse
import logging
import math
import statistics
from dataclasses import dataclass
from itertools import islice

import numpy as np

from benchmarks import monte_carlo
from phasecal.gnss.time import DAY_NS, SECOND_NS, from_iso, to_iso
from phasecal.rtk.engine import Engine
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.scoring import FixCount, count_fixes, solutions
from phasecal.tools.text.tables import text_table
from tests.recorded_pairs import recorded, run_recorded, score_recorded, with_biases

RATE_LIMIT_M = monte_carlo.BIAS_LIMITS["ifb_rate"]
ISB_LIMIT_CYCLES = monte_carlo.BIAS_LIMITS["fractional_isb"]
GLONASS_PAIRS = ("wettzell", "galway", "toulouse", "nagoya", "santo-domingo")
TOULOUSE = {"site_llh": [43.56, 1.48, 200], "offset_enu_m": [335, -1220, 1]}
KOOTWIJK = {"site_llh": [52.18, 5.81, 97], "offset_enu_m": [580, -570, -1]}
NOISE = {"phase_m": 0.0012, "phase_multipath_m": 0.0012, "code_m": 0.2, "code_multipath_m": 0.2}
INTERVAL_S = 30
THINNED_MASK_DEG = 20  # section 7.2.2


@dataclass(frozen=True)
class Row:
    case: str
    ours: str
    tian: str
    target: str
    met: bool


def first_rate(name, first, **options):
    """Return the epochs that the IFB rate took and its error, or None if it stays undecided."""
    for count, (engine, _) in enumerate(run_recorded(name, first, **options), start=1):
        for bias in engine.biases():
            if bias.kind == "ifb_rate" and bias.state == "converged":
                return count, abs(bias.value - recorded(name)[0].ifb_rate[bias.band])
    return None


def restarts(mode="static", likelihood="distance", seed=0):
    """Table 4.1: convergence of the IFB rate on GLONASS alone."""
    options = {"signals": "R1,R2", "mode": mode, "likelihood": likelihood, "seed": seed}
    results = [first_rate("wettzell", first, **options) for first in range(0, 120, 5)]
    found = [result for result in results if result]
    mean = statistics.mean(count for count, _ in found) if found else math.inf
    median = statistics.median(count for count, _ in found) if found else math.inf
    wrong = sum(error_m > RATE_LIMIT_M for _, error_m in found)
    return Row(
        f"GLONASS L1+L2, Wettzell restarted every 5 epochs, {mode}, by {likelihood}",
        f"mean {mean:.1f} epochs, median {median:g}; {wrong} wrong, "
        f"{len(results) - len(found)} of {len(results)} undecided at the end",
        "8 epochs",
        "a median of at most 8, none wrong",
        median <= 8 and not wrong,
    )


def glonass_l1(mode="static", seed=0, windows=None):
    """The weakest case, in every 20-epoch window of the real pairs."""
    worst_m = []
    for name in GLONASS_PAIRS:
        pair = recorded(name)[0]
        for first in range(0, pair.epochs - 19, 20)[:windows]:
            window = islice(run_recorded(name, first, signals="R1", mode=mode, seed=seed), 20)
            errors_m = [
                abs(bias.value - pair.ifb_rate["R1"])
                for engine, _ in window
                for bias in engine.biases()
                if bias.state == "converged"
            ]
            worst_m.append(max(errors_m, default=math.nan))
    right, wrong = (np.sum(test(worst_m, RATE_LIMIT_M)) for test in (np.less_equal, np.greater))
    return Row(
        f"GLONASS L1 for 20 epochs, every window of the real pairs, {mode}",
        f"{right} right, {wrong} wrong, {len(worst_m) - right - wrong} undecided",
        "-",
        "within 4 mm/channel, or undecided",
        not wrong,
    )


def bias_step(seed=0):
    """Steps like those of section 5.6, which he leaves open."""

    def stepped(index, epoch):
        return with_biases("wettzell", epoch, 0.0317, E1=0.247) if index >= 60 else epoch

    fixes, _ = score_recorded("wettzell", alter=stepped, signals="G1,R1,E1", mask_deg=25, seed=seed)
    return Row(
        "Wettzell G1,R1,E1 above 25°, both biases stepping unflagged",
        f"{100 * fixes.rate:.1f} % right, {fixes.wrong} wrong",
        "left open",
        "90 %, none wrong",
        fixes.rate >= 0.9 and not fixes.wrong,
    )


def open_sky(place, signals, day, start_s, epochs):
    """Return a mixed pair whose biases depend on the day alone."""
    random = np.random.default_rng([5, day])
    bands = signals.split(",")
    start_ns = from_iso("2024-03-01") + day * DAY_NS + start_s * SECOND_NS
    return Scenario().changed(
        start=to_iso(start_ns),
        seed=day * 86_400 + start_s,
        epochs=epochs,
        interval_s=INTERVAL_S,
        signals=signals,
        site_llh=place["site_llh"],
        base={"noise": NOISE},
        rover={
            "noise": NOISE,
            "offset_enu_m": place["offset_enu_m"],
            "ifb_rate_m": -0.025,
            "fractional_isb": {band: random.uniform(-0.5, 0.5) for band in bands},
            "code_isb_m": {band: random.normal(0, 0.5) for band in bands},
        },
    )


def thinned(scenario, counts):
    """Leave the rover `counts` satellites of each system; one that sinks is replaced at random."""
    everything, random = Simulation(scenario), np.random.default_rng(scenario.seed)
    chosen, hidden_since, outages = [], {}, []
    for at_s in range(0, round(scenario.duration_s), 5 * INTERVAL_S):
        high = [
            name for name, deg in everything.elevations_deg(at_s).items() if deg > THINNED_MASK_DEG
        ]
        chosen = [name for name in chosen if name in high]
        for name in map(str, random.permutation(high)):
            if name not in chosen and sum(each[0] == name[0] for each in chosen) < counts[name[0]]:
                chosen.append(name)
        for name in sorted({*hidden_since, *chosen}):
            since_s = hidden_since.get(name, 0)
            if name in chosen and since_s is not None:
                outages.append(
                    {"at_s": since_s, "duration_s": at_s - since_s, "satellites": [name]}
                )
                hidden_since[name] = None
            elif name not in chosen and since_s is None:
                hidden_since[name] = at_s
    outages += [{"at_s": s, "satellites": [n]} for n, s in hidden_since.items() if s is not None]
    return Simulation(scenario.changed(satellites=sorted(hidden_since), rover={"outages": outages}))


def calibrated(place, signals, day):
    """Return what an hour under the open sky measures of that day's pair."""
    engine = Engine(EngineOptions(mode="static", cross_frequency=True))
    count_fixes(Simulation(open_sky(place, signals, day, 0, 120)), engine)
    return engine.calibration()


def two_isbs(days, mode="static"):
    """Section 6.4: five hours of two satellites from each of three systems.

    As there, the F-ISBs are found first, and the five hours are then solved kinematically.
    """
    minutes, wrong_values, fixes = [], 0, FixCount()
    for day in days:
        simulation = thinned(open_sky(TOULOUSE, "G1,E1,C2", day, 0, 600), dict.fromkeys("GEC", 2))
        engine = Engine(EngineOptions(mode=mode, cross_frequency=True))
        minutes.append(minutes_to_converge(simulation, engine))
        found = [bias for bias in engine.biases() if bias.state == "converged"]
        wrong_values += sum(abs(simulation.truth.error(bias)) > ISB_LIMIT_CYCLES for bias in found)
        solver = Engine(EngineOptions(cross_frequency=True), calibration=engine.calibration())
        fixes += count_fixes(simulation, solver)
    quick = sum(each <= 30 for each in minutes)
    return Row(
        f"2 GPS + 2 Galileo + 2 BeiDou, both F-ISBs unknown, calibrated {mode}",
        f"median {statistics.median(minutes):.1f} min, in time on {quick} of {len(minutes)} days, "
        f"{wrong_values} wrong; then {100 * fixes.rate:.1f} %, {fixes.wrong} wrong fixes",
        "about 30 min; 88.1 %",
        "30 min; then 88 %",
        quick == len(minutes) and fixes.rate >= 0.88 and not wrong_values,
    )


def minutes_to_converge(simulation, engine):
    for count, _ in enumerate(solutions(simulation, engine), start=1):
        if {bias.state for bias in engine.biases()} == {"converged"}:
            return count * INTERVAL_S / 60
    return math.inf


def until_fixed(simulation, engine):
    """Count the epochs up to the first right fix."""
    fixes = FixCount()
    for solution in solutions(simulation, engine):
        fixes.count(solution, simulation.truth.rover_xyz_m)
        if fixes.right:
            break
    return fixes


def first_fix(days):
    """Section 7.2.2: 15 starts, half an hour apart, with five GPS satellites and one Galileo.

    A session goes on until it fixes, or a limit of half an hour would hide the slow ones.
    """
    minutes, wrong = {False: [], True: []}, 0
    for day in days:
        calibration = calibrated(TOULOUSE, "G1,E1", day)
        for session in range(15):
            scenario = open_sky(TOULOUSE, "G1,E1", day, 5400 + 1800 * session, 360)
            simulation = thinned(scenario, {"G": 5, "E": 1})
            for across in minutes:
                engine = Engine(EngineOptions(inter_system=across), calibration=calibration)
                fixes = until_fixed(simulation, engine)
                minutes[across].append(fixes.epochs * INTERVAL_S / 60)
                wrong += fixes.wrong
    within, across = (statistics.mean(minutes[key]) for key in (False, True))
    return Row(
        "5 GPS + 1 Galileo, F-ISB known: first fix within, then across systems",
        f"{within:.1f} to {across:.1f} min, {wrong} wrong fixes",
        "11.2 to 5.1 min",
        "halved",
        across <= within / 2,
    )


def three_and_three(days, session_h=24):
    """Section 7.2.2: a day of three GPS and three GLONASS satellites. He ran it as one session."""
    fixes = {False: FixCount(), True: FixCount()}
    for day in days:
        calibration = calibrated(KOOTWIJK, "G1,R1", day)
        for hour in range(1, 25, session_h):
            scenario = open_sky(KOOTWIJK, "G1,R1", day, 3600 * hour, 3600 * session_h // INTERVAL_S)
            simulation = thinned(scenario, {"G": 3, "R": 3})
            for across in fixes:
                options = EngineOptions(inter_system=across, cross_frequency=across)
                fixes[across] += count_fixes(simulation, Engine(options, calibration=calibration))
    within, across = fixes[False], fixes[True]
    return Row(
        f"3 GPS + 3 GLONASS, ISB known, {session_h} h sessions: fixes within, then across systems",
        f"{100 * within.rate:.1f} to {100 * across.rate:.1f} %, "
        f"{within.wrong} and {across.wrong} wrong of {across.epochs}",
        "70.8 to 93.6 %",
        "20 points more",
        across.rate - within.rate >= 0.2,
    )


def stated_sigma(seeds):
    runs = (monte_carlo.examine(monte_carlo.draw_run(seed)) for seed in seeds)
    total = sum(runs, monte_carlo.Outcome())
    return Row(
        f"Truth within two stated sigmas, {len(seeds)} Monte Carlo runs",
        f"{100 * total.coverage:.1f} % of {len(total.sigmas_off)} converged biases",
        "-",
        "93 %",
        total.coverage >= monte_carlo.COVERAGE_TARGET,
    )


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    experiments = {
        "restarts": lambda: restarts(seed=options.seed),
        "restarts-kinematic": lambda: restarts("kinematic", seed=options.seed),
        "restarts-ratio": lambda: restarts(likelihood="ratio", seed=options.seed),
        "glonass-l1": lambda: glonass_l1(seed=options.seed),
        "glonass-l1-kinematic": lambda: glonass_l1("kinematic", options.seed),
        "step": lambda: bias_step(options.seed),
        "two-isbs": lambda: two_isbs(days),
        "two-isbs-kinematic": lambda: two_isbs(days, "kinematic"),
        "first-fix": lambda: first_fix(days),
        "three-and-three": lambda: three_and_three(days),
        "three-and-three-hourly": lambda: three_and_three(days, session_h=1),
        "sigma": lambda: stated_sigma(range(40 * days.start, 40 * days.stop)),
    }
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(experiments))
    parser.add_argument("--seed", type=int, default=0, help="also the first simulated day")
    parser.add_argument("--days", type=int, default=5, help="of each simulated experiment")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(experiments):
        parser.error(f"no row {unknown.pop()}; choose from {', '.join(experiments)}")
    days = range(options.seed, options.seed + options.days)
    rows = [experiments[name]() for name in options.rows or experiments]
    cells = [(r.case, r.ours, r.tian, r.target, "yes" if r.met else "NO") for r in rows]
    print(text_table(("Case", "phasecal", "Tian", "Target", "Met"), cells))


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the Monte Carlo's lossy links give many
    main(None)
