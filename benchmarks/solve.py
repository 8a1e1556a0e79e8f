"""Whole-process time of `phasecal solve`, calibrating, over that of RTKLIB's rnx2rtkp."""

import sys
import tempfile
from pathlib import Path

from benchmarks.timing import PHASECAL, best_of_each
from phasecal.files.reading import read_blocks
from phasecal.rtk.options import DEFAULT_MASK_DEG
from phasecal.tools.text.tables import text_table
from tests.field_sets import entry_of
from tests.support import Case, case, count_fixes, program, read_rows

# Our signals, then RTKLIB's systems (a sum of bits) and bands, which select the same ones.
RUNS = {
    "toulouse": ("G1,G2,G5,R1,R2,E1,E5,E7", 13, "l1+l2+l5"),
    "nagoya": ("G,R,E,C,J", 61, "l1+l2+l5"),
    "santo-domingo": ("G,R,E,C", 45, "l1+l2"),
    "herstmonceux": ("G", 1, "l1+l2"),
    "rosalia": ("G1,G2,G5,R1,R2,E1,E5,E7,C2,C5,C7", 45, "l1+l2+l5"),
}
# GLONASS stays float, since RTKLIB fixes nothing on a mixed pair otherwise.
RTKLIB_OPTIONS = """\
pos1-posmode=kinematic
pos1-navsys={systems}
pos1-frequency={bands}
pos1-elmask={mask_deg}
pos2-armode=continuous
pos2-gloarmode=off
out-solformat=xyz
ant1-anttype=*
ant2-anttype=*
ant2-postype=xyz
ant2-pos1={xyz[0]}
ant2-pos2={xyz[1]}
ant2-pos3={xyz[2]}
"""


def pair_of(name):
    if name != "rosalia":
        return case(name)
    entry, folder = entry_of(name)
    files = folder / entry["rover"], folder / entry["base"], [folder / n for n in entry["nav"]]
    return Case(*files, entry["epochs"], entry["base_xyz"], entry["rover_xyz"], {}, {})


def unpacked(paths, folder, suffix):
    """Both programs get the same plain files."""
    plain = [folder / f"{path.name.replace('.', '_')}.{suffix}" for path in paths]
    for source, target in zip(paths, plain, strict=True):
        target.write_bytes(b"".join(read_blocks(source)))
    return plain


def rtklib_rows(path):
    lines = (line.split() for line in path.read_text().splitlines() if not line.startswith("%"))
    return [
        dict(zip(("x_m", "y_m", "z_m"), words[2:5], strict=True))
        | {"status": "fixed" if words[5] == "1" else "float"}
        for words in lines
    ]


def compare(name, folder):
    pair, (signals, systems, bands) = pair_of(name), RUNS[name]
    observations = unpacked([pair.rover, pair.base], folder, "obs")
    navigation = unpacked(pair.nav, folder, "nav")
    options = folder / "rtklib.conf"
    options.write_text(
        RTKLIB_OPTIONS.format(
            systems=systems, bands=bands, mask_deg=DEFAULT_MASK_DEG, xyz=pair.base_xyz
        )
    )
    solve = [
        *PHASECAL, "solve", *observations, *(f"--nav={path}" for path in navigation), "--no-prior",
        pair.arguments[-1], "--signals", signals, "-o", folder / "ours.csv",
    ]  # fmt: skip
    rtklib = [program("rnx2rtkp"), "-k", options, "-o", folder / "theirs.pos"]
    ours, theirs = best_of_each([solve, [*rtklib, *observations, *navigation]])
    our_fixes = count_fixes(read_rows(folder / "ours.csv"), pair.rover_xyz)
    their_fixes = count_fixes(rtklib_rows(folder / "theirs.pos"), pair.rover_xyz)
    times = ours.wall_s, theirs.wall_s, ours.wall_s / theirs.wall_s, ours.cpu_s / theirs.cpu_s
    counts = pair.epochs, *our_fixes, *their_fixes
    return name, *(f"{value:.2f}" for value in times), *map(str, counts)


def main(names=()):
    rows = []
    for name in names or RUNS:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(compare(name, Path(folder)))
    header = "Pair", "phasecal s", "rnx2rtkp s", "Ratio", "CPU ratio", "Epochs", "Right", "Wrong"
    print(text_table((*header, "RTKLIB right", "RTKLIB wrong"), rows))


if __name__ == "__main__":
    main(sys.argv[1:])
