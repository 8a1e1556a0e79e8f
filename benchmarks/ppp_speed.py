"""The time of `ppp` against RTKLIB's rnx2rtkp, and its growth from one system to four."""

import logging
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.timing import PHASECAL, best_of_each
from phasecal.estimation.robust import Update
from phasecal.files.reading import read_blocks
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import system_of
from phasecal.ppp.parameters import FIRST_ARC, SHARED
from phasecal.ppp.processor import State
from phasecal.tools.text.tables import text_table
from tests.ppp.sets import ESBJERG, ESBJERG_CODE, rms
from tests.support import program, read_rows

RTKLIB_OPTIONS = """\
pos1-posmode=ppp-{mode}
pos1-frequency=l1+l2+l5
pos1-navsys=13
pos1-elmask=7
pos1-tidecorr=on
pos1-ionoopt=dual-freq
pos1-tropopt=est-ztd
pos1-sateph=precise
pos1-posopt1=on
pos1-posopt2=on
pos1-posopt3=on
pos1-posopt4=on
pos2-armode=off
out-solformat=xyz
ant1-anttype=*
ant1-antdelu=0.216
file-satantfile=antex0.atx
file-rcvantfile=antex0.atx
"""


def unpack(folder):
    """Give both programs the same plain files, under the endings that RTKLIB insists on."""
    patterns = {"obs": ESBJERG.observations, "nav": "esbjerg/*MN.rnx.gz"} | ESBJERG.files
    names = {}
    for kind, pattern in patterns.items():
        for number, path in enumerate(ESBJERG.paths(pattern)):
            name = f"{kind}{number}.{'atx' if kind == 'antex' else kind}"
            (folder / name).write_bytes(b"".join(read_blocks(path)))
            names[name] = kind
    return names


def late_rms(xyz_m):
    truth_m = np.array(ESBJERG.truth_m)
    errors_m = (np.array(xyz_m, dtype=float)[-1440:] - truth_m) @ enu_axes(truth_m).T
    return " ".join(f"{100 * value:.1f}" for value in rms(errors_m))


def against_rtklib(folder, names, mode):
    (folder / "ppp.conf").write_text(RTKLIB_OPTIONS.format(mode=mode.removesuffix("matic")))
    inputs = [name for name, kind in names.items() if kind != "antex"]
    rtklib = [program("rnx2rtkp"), "-k", "ppp.conf", "-o", "out.pos", *inputs]
    products = [f"--{kind}={name}" for name, kind in names.items() if kind in ESBJERG.files]
    command = ["ppp", "obs0.obs", "--signals", "G,R,E", "--mode", mode, "-o", "out.csv", *products]
    costs = best_of_each([[*PHASECAL, *command], rtklib], repeats=4, cwd=folder)
    ours_s, theirs_s = (cost.wall_s for cost in costs)
    ours = late_rms([[row[f"{axis}_m"] for axis in "xyz"] for row in read_rows(folder / "out.csv")])
    theirs = late_rms(np.loadtxt(folder / "out.pos", comments="%", usecols=(2, 3, 4)))
    return mode, f"{ours_s:.1f}", f"{theirs_s:.1f}", f"{ours_s / theirs_s:.2f}", ours, theirs


def filter_milliseconds(signals, by_system):
    """Return the CPU time of an epoch, and of the part of it that solves the equations."""
    records, name = ESBJERG_CODE.records(signals, 1500, 2100), "apply" + "_by_groups" * by_system
    solve, solving_s = getattr(Update, name), []

    def timed(*arguments):
        start_s = time.process_time()
        estimate = solve(*arguments)
        solving_s.append(time.process_time() - start_s)
        return estimate

    with mock.patch.object(Update, name, timed):
        start_s = time.process_time()
        ESBJERG_CODE.solve(records, mode="kinematic", by_system=by_system)
        return np.array([time.process_time() - start_s, sum(solving_s)]) / len(solving_s) * 1000


def coupling(signals):
    """Return the share of the ambiguities' normal matrix, off its diagonal, that ties systems."""
    state = State()
    ranges = ESBJERG_CODE.solve(ESBJERG_CODE.records(signals, 1500, 1620), state, mode="kinematic")
    ranges, parameters = ranges[-1].modelled.ranges, state.filters["joint"].parameters
    numbers = [arc.number for arc in parameters.arcs]
    places = np.r_[:SHARED, [FIRST_ARC + 2 * numbers.index(arc) for arc in ranges.arc]]
    normal = np.linalg.inv(parameters.covariance[np.ix_(places, places)])[SHARED:, SHARED:]
    ties, system = np.abs(np.triu(normal, 1)), system_of(ranges.satellite)
    return f"{ties[system[:, None] != system].sum() / ties.sum():.0%}"


def system_row(signals):
    best_ms = [
        np.min([filter_milliseconds(signals, by_system) for _ in range(3)], axis=0)
        for by_system in (False, True)
    ]
    return signals, *(f"{each:.2f}" for each in np.ravel(best_ms)), coupling(signals)


def main():
    logging.disable()
    with tempfile.TemporaryDirectory() as name:
        names = unpack(Path(name))
        rows = [against_rtklib(Path(name), names, mode) for mode in ("static", "kinematic")]
    header = "phasecal, s", "rnx2rtkp, s", "Ratio", "RMS E N U of last 12 h, cm", "RTKLIB's"
    print(text_table(("Esbjerg, 24 h, G,R,E", *header), rows), end="\n\n", flush=True)
    rows = [system_row(signals) for signals in ("G", "G,R", "G,R,E", "G,R,E,C")]
    header = "An epoch, ms: joint", "solving", "by system", "solving", "Ties across systems"
    print(text_table(("Systems", *header), rows))


if __name__ == "__main__":
    main()
