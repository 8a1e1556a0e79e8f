"""The relay's added delay, and its memory over a day. It reads /proc, so it needs Linux.

The relay is a process of its own between TCP ports on loopback. Delay is from just before a base
epoch is written to when a client has that epoch's last observation. A second client never reads.
"""

import argparse
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

import phasecal
from benchmarks.timing import PHASECAL
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.wire import encode_stream
from phasecal.tools.text.tables import text_table

SCENARIO = Scenario().changed(
    signals="G1,G2,R1,R2,E1,E7,C2,C7", rover={"ifb_rate_m": 0.025, "fractional_isb": {"E1": 0.3}}
)
SETTLING_EPOCHS = 10


def on_the_wire(simulation, role):
    records = chain(simulation.navigation_records, simulation.records(role))
    return (data for _, data in encode_stream(records, "rtcm3"))


@contextmanager
def relay(calibration):
    """Yield the process, the sockets that feed it by role, and the stream of a client."""
    roles = ["base"] if calibration else ["rover", "base"]
    with ExitStack() as stack:
        ports = {
            role: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for role in roles
        }
        with socket.create_server(("127.0.0.1", 0)) as free:
            place = free.getsockname()
        named = {role: "tcp://{}:{}".format(*port.getsockname()) for role, port in ports.items()}
        words = [
            "relay",
            named["base"],
            "--to",
            f"tcp://:{place[1]}",
            "--listen-only",
            "--no-prior",
        ]
        words += ["--calibration", calibration] if calibration else ["--rover", named["rover"]]
        words += ["--date", SCENARIO.start[:10]]
        process = stack.enter_context(
            subprocess.Popen([*PHASECAL, *words], stderr=subprocess.DEVNULL)
        )
        stack.callback(process.terminate)
        feeds = {}
        for role, port in ports.items():
            port.settimeout(300)
            feeds[role] = stack.enter_context(port.accept()[0])
            feeds[role].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client, _ = (stack.enter_context(socket.create_connection(place, 60)) for _ in range(2))
        time.sleep(0.5)
        yield process, feeds, client.makefile("rb")


def read_epoch(stream):
    while True:
        frame = stream.read(3)
        frame += stream.read(int.from_bytes(frame[1:]) + 3)
        is_msm = 1070 < int.from_bytes(frame[3:5]) >> 4 < 1140
        if is_msm and not frame[9] & 2:
            return


def passes(simulation, feeds, stream, pause_s):
    """Yield each epoch's delay in ms. The rover's bytes come first, which is the harder order."""
    for pieces in zip(*(on_the_wire(simulation, role) for role in feeds), strict=True):
        time.sleep(pause_s)
        for feed, data in zip(feeds.values(), pieces, strict=True):
            began_s = time.perf_counter()
            feed.sendall(data)
        read_epoch(stream)
        yield 1000 * (time.perf_counter() - began_s)


def delays_ms(calibration, epochs):
    with relay(calibration) as (_, feeds, stream):
        delays = list(passes(Simulation(SCENARIO.changed(epochs=epochs)), feeds, stream, 0.1))
    return np.percentile(delays[SETTLING_EPOCHS:], [50, 99, 100])


def resident_mb(calibration, interval_s):
    """Return the memory after 2, 12 and 24 hours."""
    day = Simulation(SCENARIO.changed(epochs=round(86_400 / interval_s), interval_s=interval_s))
    marks, sizes_mb = [round(hours * 3600 / interval_s) for hours in (2, 12, 24)], []
    with relay(calibration) as (process, feeds, stream):
        for count, _ in enumerate(passes(day, feeds, stream, 0), start=1):
            if count in marks:
                status = Path(f"/proc/{process.pid}/status").read_text()
                sizes_mb.append(int(status.split("VmRSS:")[1].split()[0]) / 1000)
    return sizes_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=1000, help="for the delay")
    parser.add_argument(
        "--interval", type=float, default=5, help="seconds between the day's epochs"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        rover, base, nav, _ = write_simulation(Simulation(SCENARIO), Path(name))
        saved = Path(name) / "pair.json"
        phasecal.calibrate_pair(rover, base, nav=nav, output=saved)
        rows = []
        for label, calibration in (("--calibration", saved), ("--rover", None)):
            figures = [*delays_ms(calibration, options.epochs)]
            figures += resident_mb(calibration, options.interval)
            rows.append((label, *(f"{figure:.1f}" for figure in figures)))
    header = ("With", "Median ms", "99 % ms", "Worst ms", "MB at 2 h", "12 h", "24 h")
    print(text_table(header, rows))
    print("Target: 99 % under 20 ms")


if __name__ == "__main__":
    main()
