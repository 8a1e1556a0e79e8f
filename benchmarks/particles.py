"""The time of one epoch of the bias filter, with all biases of Wettzell unknown."""

import statistics
import time

from phasecal.tools.text.tables import text_table
from tests.recorded_pairs import run_recorded


def first_epoch_ms(first, likelihood):
    run = run_recorded("wettzell", first, likelihood=likelihood)
    start_s = time.perf_counter()
    next(run)
    return 1000 * (time.perf_counter() - start_s)


def main():
    table = []
    for method, likelihood in (("default", "distance"), ("tian", "ratio")):
        times_ms = [first_epoch_ms(first, likelihood) for first in range(0, 120, 4)][1:]
        table.append((method, f"{statistics.median(times_ms):.1f}"))
    print(text_table(("Method", "Median ms of a run's first epoch"), table))


if __name__ == "__main__":
    main()
