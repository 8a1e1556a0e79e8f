"""The time of `ppp` against RTKLIB's rnx2rtkp, and its growth from one system to four."""

import logging
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from benchmarks.timing import PHASECAL, best_of
from phasecal.estimation.normal_equations import NormalEquations, solve_by_groups
from phasecal.files.reading import read_blocks
from phasecal.gnss.frames import enu_axes
from phasecal.tools.summary import text_table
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
    theirs_s = best_of(rtklib, repeats=1, cwd=folder).cpu_s
    products = [f"--{kind}={name}" for name, kind in names.items() if kind in ESBJERG.files]
    command = ["ppp", "obs0.obs", "--signals", "G,R,E", "--mode", mode, "-o", "out.csv", *products]
    ours_s = best_of([*PHASECAL, *command], repeats=1, cwd=folder).cpu_s
    ours = late_rms([[row[f"{axis}_m"] for axis in "xyz"] for row in read_rows(folder / "out.csv")])
    theirs = late_rms(np.loadtxt(folder / "out.pos", comments="%", usecols=(2, 3, 4)))
    return mode, f"{ours_s:.1f}", f"{theirs_s:.1f}", f"{ours_s / theirs_s:.2f}", ours, theirs


def filter_milliseconds(signals, by_system):
    records = ESBJERG_CODE.records(signals, 1500, 2100)
    start_s = time.process_time()
    ESBJERG_CODE.solve(records, by_system=by_system)
    return f"{(time.process_time() - start_s) / 600 * 1000:.2f}"


def adjustment_milliseconds(systems, shared=30, own=300):
    """Time a day's normal equations, jointly and by system: each has an ambiguity for each arc."""
    random, size = np.random.default_rng(0), shared + own
    designs = random.normal(size=(systems, 2 * size, size))
    groups = [NormalEquations(each.T @ each, random.normal(size=size)) for each in designs]
    matrix, right = np.zeros((shared + systems * own,) * 2), np.zeros(shared + systems * own)
    for number, group in enumerate(groups):
        places = np.r_[:shared, shared + number * own : shared + (number + 1) * own]
        matrix[np.ix_(places, places)] += group.matrix
        right[places] += group.right
    for solve in (lambda: np.linalg.solve(matrix, right), lambda: solve_by_groups(groups, shared)):
        yield f"{1000 * min(timeit.repeat(solve, timer=time.process_time, number=1)):.1f}"


def main():
    logging.disable()
    with tempfile.TemporaryDirectory() as name:
        names = unpack(Path(name))
        rows = [against_rtklib(Path(name), names, mode) for mode in ("static", "kinematic")]
    header = "phasecal, s", "rnx2rtkp, s", "Ratio", "RMS E N U of last 12 h, cm", "RTKLIB's"
    print(text_table(("Esbjerg, 24 h, G,R,E", *header), rows), end="\n\n", flush=True)
    filter_milliseconds("G", False)  # reads the files and loads the kernels
    rows = [
        (
            signals,
            *(filter_milliseconds(signals, by_system) for by_system in (False, True)),
            *adjustment_milliseconds(signals.count(",") + 1),
        )
        for signals in ("G", "G,R", "G,R,E", "G,R,E,C")
    ]
    header = "An epoch, ms: joint", "by system", "A day's equations, ms: joint", "by system"
    print(text_table(("Systems", *header), rows))


if __name__ == "__main__":
    main()
