"""Whole-process time of `phasecal convert` over that of RTKLIB's convbin, on logs of 20 MB."""

import tempfile
from itertools import chain
from pathlib import Path

from benchmarks.timing import PHASECAL, best_of_each
from phasecal.gnss.time import to_iso
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.wire import encode_stream

LOG_BYTES = 20_000_000
# Those of a ZED-F9P, because convbin leaves out the other bands of a UBX log.
SIGNALS = "G1,G2,R1,R2,E1,E7,C2,C7,J1,J2"


def write_log(path, wire_format):
    """Write a simulated base's log with its ephemerides, and return its first time."""
    simulation = Simulation(Scenario().changed(epochs=86_400, signals=SIGNALS))
    records = chain(simulation.navigation_records, simulation.records("base"))
    first_ns = None
    with path.open("wb") as file:
        for time_ns, data in encode_stream(records, wire_format):
            first_ns = first_ns or time_ns
            file.write(data)
            if file.tell() >= LOG_BYTES:
                break
    return to_iso(first_ns)


def count_epochs(path):
    with path.open("rb") as file:
        return sum(line.startswith(b"> 2") for line in file)


def compare(wire_format, folder):
    log, ours, theirs = (folder / name for name in ("log", "ours.obs", "theirs.obs"))
    date, clock = write_log(log, wire_format)[:19].split("T")
    convert = [
        *PHASECAL, "convert", log, "--date", date, "-o", ours, "--nav-out", folder / "ours.nav",
    ]  # fmt: skip
    # -od and -os add Doppler and strength, and -f 5 all bands, which phasecal always writes.
    convbin = [
        "convbin", "-r", wire_format, "-v", "3.04", "-od", "-os", "-f", "5",
        "-tr", date.replace("-", "/"), clock, "-o", theirs, "-n", folder / "theirs.nav", log,
    ]  # fmt: skip
    our, their = best_of_each([convert, convbin])
    return (
        f"{wire_format:6} {log.stat().st_size / 1e6:5.1f} {our.wall_s:10.2f} {their.wall_s:9.2f} "
        f"{our.wall_s / their.wall_s:6.2f} {our.cpu_s / their.cpu_s:9.2f} "
        f"{count_epochs(ours):7d} {count_epochs(theirs):14d}"
    )


def main():
    print("Log       MB phasecal s convbin s  Ratio CPU ratio  Epochs convbin epochs")
    for wire_format in ("ubx", "rtcm3"):
        with tempfile.TemporaryDirectory() as folder:
            print(compare(wire_format, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
