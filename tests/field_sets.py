"""The recordings of data/hard and data/moving, solved as a user would, and their scores."""

import csv
import tomllib
from dataclasses import dataclass, field

import numpy as np

import phasecal
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.time import SECOND_NS, from_iso
from tests.support import recording

STATIC_LIMITS_M, MOVING_LIMITS_M = (0.05, 0.10), (0.15, 0.30)  # horizontal, vertical
_TRUSTED_AGE_S = 10  # of the corrections behind a receiver's own fixes


def entry_of(name):
    for group in ("hard", "moving"):
        entry = tomllib.loads(recording(f"{group}/cases.toml").read_text()).get(name)
        if entry:
            return entry, recording(f"{group}/{entry.get('folder', name)}")
    raise KeyError(name)


def inputs(name):
    """Return the sources of a set, and its keywords for the Python functions."""
    entry, folder = entry_of(name)
    keywords = {"nav": [folder / file for file in entry["nav"]], "base_xyz": entry["base_xyz"]}
    if "antex" in entry:
        keywords["antex"] = [folder / entry["antex"]]
    return (folder / entry["rover"], folder / entry["base"]), keywords


@dataclass
class Score:
    epochs: int = 0
    fixed: int = 0
    wrong: int = 0  # by the set's own rule
    far_off: int = 0  # beyond 15 and 30 cm
    errors_m: list = field(default_factory=list)  # of the fixes that can be judged
    sigmas_m: list = field(default_factory=list)
    float_errors_m: list = field(default_factory=list)

    @property
    def float_95_m(self):
        return np.percentile(self.float_errors_m, 95) if self.float_errors_m else 0.0

    @property
    def scatter_over_sigma(self):
        """By axis. It is about the mean, since a reference has an error of its own."""
        return np.std(self.errors_m, axis=0) / np.sqrt(np.mean(np.square(self.sigmas_m), axis=0))


def score(name, **options):
    (entry, folder), (sources, keywords) = entry_of(name), inputs(name)
    reference, result = _reference(entry, folder), Score()
    limits_m = MOVING_LIMITS_M if reference else STATIC_LIMITS_M
    for solution in phasecal.solve_pair(*sources, **keywords, **options):
        result.epochs += 1
        result.fixed += solution.status == "fixed"
        truth_m = reference.get(_tenths(solution.time_ns)) if reference else entry["rover_xyz"]
        if truth_m is None or solution.status not in ("fixed", "float"):
            continue
        axes = enu_axes(np.array(truth_m))
        error_m = axes @ (solution.xyz_m - truth_m)
        if solution.status == "float":
            result.float_errors_m.append(np.linalg.norm(error_m))
            continue
        off_m = np.array([np.hypot(*error_m[:2]), abs(error_m[2])])
        result.wrong += bool((off_m > limits_m).any())
        result.far_off += bool((off_m > MOVING_LIMITS_M).any())
        result.errors_m.append(error_m)
        result.sigmas_m.append(np.sqrt(np.diag(axes @ solution.covariance_m2 @ axes.T)))
    return result


def _reference(entry, folder):
    if "reference" not in entry:
        return {}
    with (folder / entry["reference"]).open(newline="") as file:
        return {
            _tenths(from_iso(row["time"])): [float(row[axis]) for axis in ("x_m", "y_m", "z_m")]
            for row in csv.DictReader(file)
            if float(row.get("correction_age_s") or 0) <= _TRUSTED_AGE_S
        }


def _tenths(time_ns):
    return round(10 * time_ns / SECOND_NS)
