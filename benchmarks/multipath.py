"""How much multipath does `sve` take out, and how do long baselines and forests fare?

python -m benchmarks.multipath
"""

import time
from dataclasses import replace

import numpy as np

from phasecal.baseline.estimators import Method
from phasecal.baseline.windows import split_windows
from phasecal.estimation.serial_correlation import Z_CRITICAL
from phasecal.tools.text.tables import text_table
from tests.static_sessions import adjusted, error_enu_m, observe, recorded, sky, yu_errors

SEEDS = 24  # each an hour later than the last, so under another sky
METHODS = {
    "ls": {"estimator": "ls"},
    "vce": {"estimator": "vce"},
    "sve": {},
    "sve --smoothing gcv": {"smoothing": "gcv"},
    "sve --smoothing vce": {"smoothing": "vce"},
    "sve --magnitude 0.2": {"magnitude_cycles": 0.2},
}
WINDOWS_MIN = {
    "herstmonceux": 180, "santo-domingo": 30, "wettzell": 15, "galway": 5, "toulouse": 5,
    "sichuan": 120, "rosalia": 20,
}  # fmt: skip
HARD = ("paris-12km", "paris-16km", "paris-21km", "delft", "rosalia", "sichuan")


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


def window_row(name):
    """Return the fixed windows, their scatter, and their RMS about the reference."""
    run = recorded(name)
    parts = [replace(run, epochs=p) for p in split_windows(run.epochs, 60 * WINDOWS_MIN[name])]
    cells = []
    for estimator in ("ls", "vce", "sve"):
        windows = [part.adjust(Method(estimator=estimator)) for part in parts]
        errors_mm = 1000 * np.array([error_enu_m(name, run, w) for w in windows if w.fixed])
        sizes_mm = np.std(errors_mm, axis=0, ddof=1), np.sqrt(np.mean(errors_mm**2, axis=0))
        cells += [str(len(errors_mm)), *(f"{np.linalg.norm(size):.1f}" for size in sizes_mm)]
    return name, f"{len(parts)} x {WINDOWS_MIN[name]} min", *cells


def hard_row(name):
    run = recorded(name)
    result, cpu_s = timed(run.adjust, Method())
    errors_mm, sigmas_mm = 1000 * error_enu_m(name, run, result), 1000 * result.sigma_enu_m
    return (
        name,
        f"{result.fixed_ambiguities} of {result.ambiguities}",
        *(" ".join(f"{value:z.0f}" for value in each) for each in (errors_mm, sigmas_mm)),
        f"{cpu_s:.1f}",
    )


def growth_table():
    rows = []
    for hours in (3, 6, 12, 24):
        run = recorded("herstmonceux")
        part = replace(run, epochs=run.epochs[: 120 * hours])
        rows.append((str(len(part.epochs)), f"{timed(part.adjust, Method())[1]:.2f}"))
    return text_table(("Epochs", "CPU s"), rows)


def main():
    print(f"Yu's experiment: 3 h at 90 s on a zero baseline, mean of {SEEDS} seeds")
    print(yu_table())
    print("\nWindows: how many are fixed, and their scatter and error in mm")
    header = (
        "Pair",
        "Windows",
        *(h for e in ("ls", "vce", "sve") for h in (e, "scatter", "error")),
    )
    print(text_table(header, [window_row(name) for name in WINDOWS_MIN]), flush=True)
    print("\nWhole sessions with sve, east, north and up in mm")
    print(text_table(("Pair", "Fixed", "Error", "Sigma", "CPU s"), [*map(hard_row, HARD)]))
    print("\nsve on ever more of herstmonceux")
    print(growth_table())


if __name__ == "__main__":
    main()
