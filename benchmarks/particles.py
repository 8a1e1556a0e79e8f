"""The time that one epoch of the bias search takes, with every bias of Wettzell unknown."""

import statistics
import time

from phasecal.biascal.filter.calibrator import Calibrator
from phasecal.tools.text.tables import text_table
from tests.recorded_pairs import run_recorded

PARTICLES = 200


def search_times_ms(details, likelihood):
    """Restart the particles at each epoch, so that all 200 of each bias are spread and weighed."""
    calibrator, times_ms = Calibrator(likelihood=likelihood, particle_count=PARTICLES), []
    for detail in details:
        rows = detail.differences
        pairs = zip(rows.rover_signal.tolist(), rows.base_signal.tolist(), strict=True)
        signals = dict(zip(rows.band.tolist(), pairs, strict=True))
        calibrator.track({}, rows.time_ns)
        calibrator.track(signals, rows.time_ns)
        start_s = time.perf_counter()
        calibrator.observe(detail.ambiguities, rows.time_ns)
        times_ms.append(1000 * (time.perf_counter() - start_s))
    return times_ms[1:], len(calibrator.trackers)


def main():
    details = [engine.detail for engine, _ in run_recorded("wettzell", mode="single-epoch")]
    rows = statistics.mean(len(detail.differences.band) for detail in details)
    table = []
    for likelihood in ("distance", "ratio"):
        times_ms, biases = search_times_ms(details, likelihood)
        figures = statistics.mean(times_ms), statistics.median(times_ms)
        table.append((likelihood, f"{rows:.0f}", str(biases), *(f"{ms:.2f}" for ms in figures)))
    print(text_table(("Likelihood", "Signals", "Biases", "Mean ms", "Median ms"), table))


if __name__ == "__main__":
    main()
