"""Start-up time, the first run's compilation, and how time and memory grow with the epochs."""

import os
import tempfile
from pathlib import Path

from benchmarks.timing import PHASECAL, best_of, run_once
from phasecal.tools.text.tables import text_table

DAY_EPOCHS = 86_400
SCENARIO = 'signals = "G1,G2,R1,R2,E1,E7,C2,C7"\n[rover]\nifb_rate_m = 0.025\n'


def solve_command(folder, epochs):
    scenario = folder / "scenario.toml"
    scenario.write_text(SCENARIO)
    run_once([*PHASECAL, "simulate", "-o", folder, f"--epochs={epochs}", "--scenario", scenario])
    files = folder / "rover.obs", folder / "base.obs", "--nav", folder / "nav.rnx"
    return [*PHASECAL, "solve", *files, "--no-prior", "-o", folder / "out.csv"]


def uncached(command):
    with tempfile.TemporaryDirectory() as cache:
        return run_once(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        costs = {
            "--help": best_of([*PHASECAL, "--help"], 5),
            "first demo, compiling": uncached([*PHASECAL, "demo"]),
            "first solve, compiling": uncached(solve_command(folder, 60)),
            "solve, 2.4 h at 1 Hz": best_of(solve_command(folder, DAY_EPOCHS // 10), 1),
            "solve, 24 h at 1 Hz": run_once(solve_command(folder, DAY_EPOCHS)),
        }
    rows = [(run, f"{cost.wall_s:.2f}", f"{cost.peak_mb:.0f}") for run, cost in costs.items()]
    print(text_table(("Run", "Seconds", "Peak MB"), rows))


if __name__ == "__main__":
    main()
