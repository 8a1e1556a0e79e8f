"""What many tests share: the recordings, the command line and the meaning of a wrong fix."""

import csv
import os
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from phasecal.gnss.frames import enu_axes

DATA = Path(os.environ.get("PHASECAL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def recording(relative):
    """Return a path under the recordings folder. Only an absent folder skips the test."""
    if not DATA.is_dir():
        pytest.skip(f"the real recordings are not at {DATA}; set PHASECAL_TEST_DATA")
    path = DATA / relative
    assert path.exists(), f"{path} is missing from the recordings"
    return path


def program(name):
    """Return an outside program such as convbin. CI installs them, so there it must exist."""
    path = shutil.which(name)
    if path is None and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    assert path, f"{name} is not installed"
    return path


def chromium(url, folder, *options):
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--hide-scrollbars",
        f"--user-data-dir={folder / 'profile'}",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    words = [program("chromium"), *flags, *options, url]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


@dataclass(frozen=True)
class Case:
    rover: Path
    base: Path
    nav: list
    epochs: int
    base_xyz: list
    rover_xyz: list
    ifb_rate: dict
    fractional_isb: dict

    @property
    def arguments(self):
        navigation = [word for path in self.nav for word in ("--nav", path)]
        return [
            self.rover,
            self.base,
            *navigation,
            "--base-xyz=" + ",".join(map(str, self.base_xyz)),
        ]


def case(name):
    """Return one receiver pair of baselines/cases.toml."""
    entry = tomllib.loads(recording("baselines/cases.toml").read_text())[name]
    folder = recording(f"baselines/{name}")
    paths = {role: folder / entry[role] for role in ("rover", "base")}
    return Case(**entry | paths | {"nav": [folder / file for file in entry["nav"]]})


def phasecal(*arguments, status=0, **options):
    """Run the command line as a user would, and check its exit status."""
    command = [sys.executable, "-m", "phasecal", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def read_rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def is_right(xyz_m, truth_xyz_m):
    truth = np.array(truth_xyz_m, dtype=float)
    east, north, up = enu_axes(truth) @ (np.array(xyz_m, dtype=float) - truth)
    return bool(np.hypot(east, north) <= 0.05 and abs(up) <= 0.10)


def count_fixes(rows, truth_xyz_m):
    """Return the numbers of right and of wrong fixes among solution CSV rows."""
    fixed = [[row["x_m"], row["y_m"], row["z_m"]] for row in rows if row["status"] == "fixed"]
    right = sum(is_right(xyz, truth_xyz_m) for xyz in fixed)
    return right, len(fixed) - right
