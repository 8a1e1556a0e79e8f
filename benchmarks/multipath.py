"""How much multipath does `sve` take out, and what does it cost?

python -m benchmarks.multipath
"""

import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.timing import PHASECAL, run_once
from phasecal.baseline.estimators import Method
from phasecal.baseline.windows import repeatability_enu_m, split_windows
from phasecal.estimation.serial_correlation import Z_CRITICAL
from phasecal.gnss.frames import enu_axes
from phasecal.tools.text.tables import text_table
from tests.static_sessions import adjusted, observe, recorded, sky, yu_errors
from tests.support import case

SEEDS = 24  # each an hour later than the last, so under another sky
METHODS = {
    "ls": {"estimator": "ls"},
    "vce": {"estimator": "vce"},
    "sve": {},
    "sve --smoothing gcv": {"smoothing": "gcv"},
    "sve --smoothing vce": {"smoothing": "vce"},
    "sve --magnitude 0.2": {"magnitude_cycles": 0.2},
}
WINDOWS_S = {"herstmonceux": 3 * 3600, "santo-domingo": 1800}


def timed(function, *arguments, **options):
    start_s = time.process_time()
    return function(*arguments, **options), time.process_time() - start_s


def yu_table():
    skies = [sky(start_h=seed) for seed in range(SEEDS)]
    sessions = [(s, observe(s, seed, extra_cycles=yu_errors(s)[0])) for seed, s in enumerate(skies)]
    adjusted(*sessions[0])  # loads the compiled kernels
    rows, plain_m = [], None
    for name, method in METHODS.items():
        outcomes, times_s = zip(*(timed(adjusted, *s, **method) for s in sessions), strict=True)
        results, errors_m = zip(*outcomes, strict=True)
        plain_m = plain_m or np.mean(errors_m)
        passed = [pair.z_after <= Z_CRITICAL for result in results for pair in result.pairs]
        rows.append(
            (
                name,
                str(sum(result.fixed for result in results)),
                f"{1000 * np.mean(errors_m):.2f}",
                f"{1 - np.mean(errors_m) / plain_m:.0%}",
                f"{np.mean([result.ratio for result in results]):.0f}",
                f"{np.mean(passed):.1%}",
                f"{max(times_s):.2f}",
            )
        )
    header = ("Estimator", "Fixed", "Error, mm", "Gain", "Ratio", "Pass Z", "Longest CPU s")
    return text_table(header, rows)


def window_rows(name):
    run, plain_m = recorded(name), None
    parts = [replace(run, epochs=part) for part in split_windows(run.epochs, WINDOWS_S[name])]
    truth_m = np.array(case(name).rover_xyz)
    truth_m += truth_m - run.marker_xyz_m(truth_m)  # adjustments are of the antenna
    for label, options in METHODS.items():
        method = Method(**options)
        windows = [part.adjust(method) for part in parts]
        own_m = repeatability_enu_m(windows)
        length_m = np.linalg.norm(own_m)
        plain_m = plain_m or length_m
        about_truth_m = np.linalg.norm(repeatability_enu_m(windows, truth_m))
        yield (
            name,
            label,
            f"{sum(window.fixed for window in windows)} of {len(windows)}",
            *(f"{1000 * value:.2f}" for value in (*own_m, length_m)),
            f"{1 - length_m / plain_m:+.0%}",
            f"{1000 * about_truth_m:.2f}",
        )


def growth_table():
    rows = []
    for hours in (3, 6, 12, 24):
        run = recorded("herstmonceux")
        part = replace(run, epochs=run.epochs[: 120 * hours])
        rows.append((str(len(part.epochs)), f"{timed(part.adjust, Method())[1]:.2f}"))
    return text_table(("Epochs", "CPU s"), rows)


def whole_command(name):
    """Run `phasecal baseline` as a process of its own, to measure all that it uses."""
    pair = case(name)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "baseline.json"
        cost = run_once([*PHASECAL, "baseline", *pair.arguments, "--no-prior", "-o", output])
        result = json.loads(output.read_text())
    truth_m = np.array(pair.rover_xyz)
    east, north, up = 1000 * enu_axes(truth_m) @ (result["rover_xyz_m"] - truth_m)
    return (
        f"{name}: fixed {result['fixed']}, {east:+.1f} {north:+.1f} {up:+.1f} mm east, north and "
        f"up of the reference; {cost.wall_s:.1f} s, {cost.cpu_s:.1f} s of CPU, "
        f"{cost.peak_mb:.0f} MB"
    )


def main():
    print(whole_command("santo-domingo"))
    print(f"\nYu's experiment: 3 h at 90 s on a zero baseline, mean of {SEEDS} seeds")
    print(yu_table())
    print("\nRepeatability of windows about their mean, mm")
    header = ("Pair", "Estimator", "Fixed", "E", "N", "U", "Length", "Gain", "About reference")
    print(text_table(header, [row for name in WINDOWS_S for row in window_rows(name)]))
    print("\nsve on ever more of herstmonceux")
    print(growth_table())


if __name__ == "__main__":
    main()
