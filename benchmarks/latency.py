"""Live latency: from a rover epoch's last byte into a serial port to its row out of `solve`.

The rover sends UBX at 20 Hz through a pseudo-terminal, and the base RTCM at 1 Hz through TCP.
Each run is a new process that knows no bias. Its recording is then replayed, to learn in which
epochs a bias was still unknown and what each epoch cost in processor time.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path

import numpy as np

from phasecal.drivers import decoder
from phasecal.rtk.warm_up import warm_up
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.serving.ports import Port, open_port
from phasecal.simulator.wire import encode_stream
from phasecal.tools.text.tables import text_table
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.running.pair_run import PairRun

RATE_HZ = 20
SATELLITES = 35
MASK_DEG = 10
TARGET_MS = 5
# Next to the base the biases are known at once. Far from it they take long, so runs alternate.
BASELINES_M = (30.0, 15_000.0)


def simulation_of(seed: int, seconds: int) -> Simulation:
    scenario = Scenario().changed(
        seed=seed,
        epochs=seconds * RATE_HZ,
        interval_s=1 / RATE_HZ,
        signals="G1,G2,R1,R2,E1,E7,C2,C7,J1,J2",
        rover={
            "ifb_rate_m": 0.025,
            "fractional_isb": {"E1": 0.3, "C7": -0.2},
            "offset_enu_m": [BASELINES_M[seed % 2], 0, 0],
        },
    )
    elevations = Simulation(scenario).elevations_deg()
    highest = sorted(elevations, key=elevations.get, reverse=True)[:SATELLITES]
    return Simulation(scenario.changed(satellites=highest))


def epochs_on_the_wire(simulation: Simulation, role: str, format: str) -> list[bytes]:
    records = chain(simulation.navigation_records, simulation.records(role))
    return [data for _, data in encode_stream(records, format)]


def send(port: Port, data: bytes) -> float:
    """Return the time just before the last byte was written."""
    while True:
        began_s = time.perf_counter()
        data = data[port.write(data) :]
        if not data:
            return began_s


def live_latencies_ms(simulation: Simulation, folder: Path) -> list[float]:
    rover_epochs = epochs_on_the_wire(simulation, "rover", "ubx")
    slow = simulation.scenario.changed(interval_s=1.0, epochs=len(rover_epochs) // RATE_HZ)
    base_epochs = epochs_on_the_wire(Simulation(slow), "base", "rtcm3")
    rover, base = open_port("rover"), open_port("base", tcp=True)
    baud = ":921600" if rover.address.startswith("serial") else ""
    command = [sys.executable, "-m", "phasecal", "solve", rover.address + baud, base.address]
    command += ["--listen-only", "--no-prior", "--mask", str(MASK_DEG), "--record", str(folder)]
    command += ["--epochs", str(len(rover_epochs))]
    latencies_ms = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as solver:
        try:
            while rover.read() is None or base.read() is None:
                if solver.poll() is not None:
                    raise SystemExit(f"this failed: {' '.join(command)}")
                time.sleep(0.05)
            start_s = time.perf_counter() + 0.2
            for count, data in enumerate(rover_epochs):
                time.sleep(max(0.0, start_s + count / RATE_HZ - time.perf_counter()))
                if count % RATE_HZ == 0:
                    send(base, base_epochs[count // RATE_HZ])
                sent_s = send(rover, data)
                while solver.stdout.readline().startswith(b"time"):
                    pass
                latencies_ms.append(1000 * (time.perf_counter() - sent_s))
            solver.wait(30)
        finally:
            solver.kill()
            rover.close()
            base.close()
    return latencies_ms


def replayed_epochs(folder: Path) -> list[tuple[bool, float, int, bool]]:
    """Return for each epoch: whether a bias was unknown, processor ms, satellites, and if fixed."""
    streams = str(folder / "rover.raw"), str(folder / "base.raw")
    job = PairJob(*streams, mask=MASK_DEG, no_prior=True)
    epochs, unknown = [], True
    with PairRun(job) as run:
        began_s = time.process_time()
        for solution in run:
            spent_ms = 1000 * (time.process_time() - began_s)
            epochs.append((unknown, spent_ms, solution.satellites, solution.status == "fixed"))
            states = {bias.state for bias in run.engine.biases()}
            unknown = not states or not states <= {"converged", "unobservable"}
            began_s = time.process_time()
    return epochs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--seconds", type=int, default=20, help="of each run")
    options = parser.parse_args()
    decoder.warm_up()
    warm_up()
    latencies_ms, epochs = [], []
    for seed in range(options.runs):
        with tempfile.TemporaryDirectory() as folder:
            latencies_ms += live_latencies_ms(simulation_of(seed, options.seconds), Path(folder))
            epochs += replayed_epochs(Path(folder))
    unknown, processor_ms, satellites, fixed = map(np.array, zip(*epochs, strict=True))
    rows = []
    for label, chosen in {"all": unknown | True, "unknown": unknown, "known": ~unknown}.items():
        if chosen.any():
            waits = np.percentile(np.array(latencies_ms)[chosen], [50, 99, 100])
            figures = (*waits, *np.percentile(processor_ms[chosen], [50, 99]))
            rows.append((label, str(chosen.sum()), *(f"{value:.1f}" for value in figures)))
    print(f"{RATE_HZ} Hz, {np.median(satellites):.0f} satellites, {fixed.mean():.1%} fixed")
    header = ("Biases", "Epochs", "Median ms", "99 % ms", "Worst ms", "CPU median", "CPU 99 %")
    print(text_table(header, rows))
    print(f"Target: 99 % under {TARGET_MS} ms")


if __name__ == "__main__":
    main()
