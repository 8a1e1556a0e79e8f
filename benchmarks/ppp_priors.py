"""What each prior and each weighting does at Esbjerg, beside the figures of Xu (2016).

The day is cut into three-hour runs, and all but the first are measured. Priors on clock, delay and
bias come from the static solution of the whole day, as there are no products of them for this
station; so they show the best that such a prior can do.
"""

import copy
import logging
from dataclasses import replace

import numpy as np

from phasecal.gnss.corrections.troposphere import Series, ZenithDelays
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import GALILEO, GLONASS, LIGHT_SPEED_MPS
from phasecal.ppp.options import ClockPrior, Known, PositionPrior, PppPriors
from phasecal.ppp.processor import State
from phasecal.tools.text.tables import text_table
from tests.ppp.sets import ESBJERG, ESBJERG_CODE, epochs_to_converge, lengthened, rms, with_noise

RUN_EPOCHS = 360
STARTS = range(RUN_EPOCHS, 2880, RUN_EPOCHS)
HEADER = "Converged, min", "RMS E N U, cm: first 30 min", "after the first hour", "Xu"


def measure(name, solve, published="", starts=STARTS):
    errors_m = np.array([ESBJERG.errors_m(solve(start)) for start in starts])
    minutes = np.mean([epochs_to_converge(each) / 2 for each in errors_m])
    early, late = (rms(part.reshape(-1, 3)) for part in (errors_m[:, :60], errors_m[:, 120:]))
    shown = [" ".join(f"{100 * value:5.1f}" for value in part) for part in (early, late)]
    return name, f"{minutes:.1f}", *shown, published


def run(signals, start, alter=list, chosen=ESBJERG, **options):
    records = alter(chosen.records(signals, start, start + RUN_EPOCHS))
    return chosen.solve(records, **{"mode": "kinematic"} | options)


def position(horizontal_m, vertical_m):
    """Return a prior that is itself 2 cm off on each axis."""
    xyz_m = ESBJERG.truth_m + [0.02, -0.02, 0.02] @ enu_axes(np.array(ESBJERG.truth_m))
    return PppPriors(position=PositionPrior(tuple(xyz_m), (horizontal_m, horizontal_m, vertical_m)))


def states_before_each_run():
    state, saved = State(), {}
    for start in STARTS:
        run("G", start - RUN_EPOCHS, state=state)
        saved[start] = copy.deepcopy(state)
    return saved


def with_zenith_delays(day):
    times_ns = np.array([each.solution.time_ns for each in day])
    totals = Series(times_ns, np.array([each.zenith_delay_m for each in day]))
    delays = ZenithDelays(totals, Series(times_ns, np.full(len(day), 0.005)))
    return replace(ESBJERG.products, zenith_delays=[{"ESBC": delays}])


def clocks_m(day, start):
    return np.array([each.estimate.clock_m for each in day[start : start + RUN_EPOCHS]])


def clock_prior(day, start):
    seconds = 30.0 * np.arange(RUN_EPOCHS)
    drift, offset = np.polyfit(seconds, clocks_m(day, start), 1)
    sigma_m = np.std(clocks_m(day, start) - offset - drift * seconds)
    return PppPriors(clock=ClockPrior(offset, drift, sigma_m))


def with_steady_clock(day, start):
    """Take the wander out of the ranges, as with an atomic clock, and state it to 0.1 ns."""
    own_m = clocks_m(day, start)

    def steadied(records):
        return [records[0], *map(lengthened, records[1:], *[own_m[0] - own_m] * 2)]

    return run("G", start, steadied, priors=PppPriors(clock=ClockPrior(own_m[0], 0.0, 0.03)))


def bias_priors(day, start):
    biases_m = day[start].estimate.biases_m
    return PppPriors(inter_system_bias={k: Known(biases_m[k], 0.1) for k in (GLONASS, GALILEO)})


def prior_rows():
    day, states = ESBJERG.solve(ESBJERG.records("G,R,E")), states_before_each_run()
    gps_day, known = ESBJERG.solve(ESBJERG.records("G"), direction="both"), position(0.05, 0.05)
    schemes = [
        ("GPS, no prior", lambda s: run("G", s), "69 min"),
        ("  position 5 cm", lambda s: run("G", s, priors=known), "16 min"),
        ("  horizontal 5 cm", lambda s: run("G", s, priors=position(0.05, np.inf))),
        ("  height 5 cm", lambda s: run("G", s, priors=position(np.inf, 0.05))),
        ("  held for 1 h", lambda s: run("G", s, hold_s=3600), "17 min"),
        ("  held, and 5 cm", lambda s: run("G", s, hold_s=3600, priors=known), "16 min (-76 %)"),
        ("  clock", lambda s: run("G", s, priors=clock_prior(gps_day, s))),
        ("  clock, made steady", lambda s: with_steady_clock(gps_day, s)),
        ("  both directions", lambda s: run("G", s, direction="both")),
        (
            "  zenith delay",
            lambda s: run("G", s, products=with_zenith_delays(day)),
            "up -7 to -25 %",
        ),
        ("  saved state", lambda s: run("G", s, state=states[s]), "much sooner"),
        ("G,R,E, no prior", lambda s: run("G,R,E", s)),
        ("  both directions", lambda s: run("G,R,E", s, direction="both")),
        ("  ISB", lambda s: run("G,R,E", s, priors=bias_priors(day, s)), "time -9 to -25 %"),
    ]
    return [measure(*scheme) for scheme in schemes]


def beidou_rows():
    """Only from noon to 18:00 are there enough BeiDou satellites in CODE's product."""

    def seeded(start):
        gps = run("G", start - RUN_EPOCHS, chosen=ESBJERG_CODE, mode="static")[-1].solution
        prior = PositionPrior(tuple(gps.xyz_m), (0.05,) * 3, lasts_s=1800)
        return run("C", start, chosen=ESBJERG_CODE, priors=PppPriors(position=prior))

    starts = (1500, 1860)
    return [
        measure("BeiDou, no prior", lambda s: run("C", s, chosen=ESBJERG_CODE), "", starts),
        measure("  GPS position, 30 min", seeded, "up -50 %", starts),
    ]


def weight_rows():
    def noisy(records):
        return with_noise(records, GLONASS, phase_m=0.02, code_m=2.0)

    published = {"equal": "", "posterior": "up -27 %", "helmert": "up -33 %"}
    cases = [
        (f"{label}, {weights}", {"alter": alter, "weights": weights}, figure)
        for label, alter in (("G,R,E", list), ("noisy GLONASS", noisy))
        for weights, figure in published.items()
    ]
    cases.insert(3, ("G,R,E, helmert, not robust", {"robust": False}, ""))
    cases.insert(4, ("G,R,E, helmert, by system", {"by_system": True}, ""))
    cases += [("noisy GLONASS, equal, not robust", cases[5][1] | {"robust": False}, "")]
    return [measure(name, lambda s, o=o: run("G,R,E", s, **o), figure) for name, o, figure in cases]


def clock_jump_rows():
    whole = ESBJERG.solve(ESBJERG.records("G,E"))
    jumps_m = {"fresh start": [], "saved state": []}
    for start in STARTS:
        state = State()
        last = run("G,E", start - RUN_EPOCHS, mode="static", state=state)[-1].estimate.clock_m
        true_step_m = whole[start].estimate.clock_m - whole[start - 1].estimate.clock_m
        for name, carried in zip(jumps_m, (None, state), strict=True):
            first = ESBJERG.solve(ESBJERG.records("G,E", start, start + 1), state=carried)[0]
            jumps_m[name].append(first.estimate.clock_m - last - true_step_m)
    return [(name, f"{rms(each) / LIGHT_SPEED_MPS * 1e9:.3f}") for name, each in jumps_m.items()]


def main():
    logging.disable()
    print(text_table(("Prior", *HEADER), prior_rows() + beidou_rows()), end="\n\n", flush=True)
    print(text_table(("Weights", *HEADER), weight_rows()), end="\n\n", flush=True)
    print(text_table(("Run split", "RMS clock jump, ns"), clock_jump_rows()))


if __name__ == "__main__":
    main()
