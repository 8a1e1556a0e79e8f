import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from phasecal.gnss.records import Epoch
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.sources import live
from phasecal.sources.opening import open_source
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.running.nmea_output import open_nmea_output
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.source_pair import as_arrived
from tests.drivers.streams import stream
from tests.far_ends import free_port, server, short_waits, terminal, wait_until  # noqa: F401
from tests.simulated_pairs import command
from tests.support import case, count_fixes, is_right, read_rows

SAMPLE = Path(__file__).parents[1] / "samples" / "recording-1"
SOLUTION = Solution(10**18, "fixed", np.array([4075580.0, 931854.0, 4801568.0]), np.eye(3), 9)
SMALL = {"signals": "G1,G2,R1,E1"}


def test_galway_through_a_pseudo_terminal_matches_its_rinex(virtual_replay):
    galway = case("galway")
    options = {"nav": galway.nav, "base_xyz": galway.base_xyz, "end": "2018-10-04T12:57:00"}

    def outcome(rover):
        with PairRun(PairJob(rover, galway.base, no_prior=True, **options)) as run:
            fixes = [is_right(s.xyz_m, galway.rover_xyz) for s in run if s.status == "fixed"]
        assert all(fixes)
        assert run.counts.total() > 1100
        return run.engine.biases()[0], len(fixes) / run.counts.total()

    log = galway.rover.with_name("rover-20181004-1237.ubx.gz")
    live_bias, live_rate = outcome(virtual_replay(log, speed=float("inf")).receiver.address)
    file_bias, file_rate = outcome(str(galway.rover))
    assert live_bias.state == file_bias.state == "converged"
    assert live_bias.value == pytest.approx(file_bias.value, abs=0.0003)
    assert live_rate == pytest.approx(file_rate, abs=0.005)


@pytest.mark.parametrize("rover_format", ["ubx", "rtcm3"])
def test_replay_of_a_recording_gives_the_same_rows(virtual_receivers, tmp_path, rover_format):
    late = [
        {"kind": "delay", "start_s": 8, "delay_s": 2.5},
        {"kind": "fragments", "size_bytes": 400},
    ]
    base = {"stream": {"password": "sesame", "faults": late}}
    rover = {"stream": {"format": rover_format}}
    rig = virtual_receivers(speed=20, patience_s=120, epochs=200, rover=rover, base=base, **SMALL)
    folder, live_csv, replay_csv = tmp_path / "run", tmp_path / "live.csv", tmp_path / "replay.csv"
    addresses = rig.rover.address, rig.caster.address
    assert command("solve", *addresses, "--epochs", 30, "--record", folder, "-o", live_csv)[0] == 0
    assert command("solve", folder / "rover.*", folder / "base.*", "-o", replay_csv)[0] == 0
    rows = read_rows(live_csv)
    assert read_rows(replay_csv)[:30] == rows
    assert float(rows[-1]["age_s"]) >= 2  # which only the order of arrival can reproduce
    assert count_fixes(rows, rig.truth.rover_xyz_m)[0] > 10
    assert not any(b"sesame" in path.read_bytes() for path in folder.iterdir())
    status, message = command("solve", *addresses, "--record", folder)
    assert (status, "holds a recording already" in message) == (2, True)


def test_recording_of_format_1_replays(tmp_path):
    status, _ = command(
        "solve", SAMPLE / "rover.raw", SAMPLE / "base.raw", "-o", tmp_path / "o.csv"
    )
    ages_s = [float(row["age_s"]) for row in read_rows(tmp_path / "o.csv")]
    # By arrivals.txt, the base's four epochs came before rover epochs 0, 1, 4 and 5.
    assert (status, ages_s) == (0, [0, 0, 1, 2, 2, 2])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [('"format": 1', '"format": 2', "newer"), ("\nbase ", "\nbass ", "damaged")],
)
def test_newer_or_damaged_index_is_refused(tmp_path, old, new, cause):
    index = shutil.copytree(SAMPLE, tmp_path / "run") / "arrivals.txt"
    index.write_text(index.read_text().replace(old, new))
    status, message = command("solve", index.with_name("rover.raw"), index.with_name("base.raw"))
    assert (status, cause in message) == (2, True)


def test_rover_file_waits_for_a_live_base(virtual_receivers, tmp_path):

    rig = virtual_receivers(speed=50, epochs=40, **SMALL)
    write_simulation(Simulation(rig.scenario), tmp_path)
    arguments = tmp_path / "rover.obs", rig.caster.address, "--epochs", 20, "-o", tmp_path / "o.csv"
    assert command("solve", *arguments)[0] == 0
    rows = read_rows(tmp_path / "o.csv")
    assert {float(row["age_s"]) for row in rows} == {0}
    assert count_fixes(rows[-5:], rig.truth.rover_xyz_m) == (5, 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_ends_a_watched_run_with_whole_files(virtual_receivers, tmp_path, number):
    rig = virtual_receivers(epochs=3000, patience_s=120, **SMALL)
    output, (screen, slave) = tmp_path / "out.csv", os.openpty()
    arguments = ["solve", rig.rover.address, rig.caster.address, "-o", output]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "40"}
    shown = bytearray()

    def shows(pattern):
        while select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 4096))
        return re.search(pattern, shown)

    command_line = [sys.executable, "-m", "phasecal", *arguments]
    with subprocess.Popen(command_line, stderr=slave, env=environment) as process:
        try:
            wait_until(lambda: shows(rb"(?s)FIXED.*GPS \d+/\d+.*reconnections.*IFB rate R1"))
            visible = read_rows(output)
            process.send_signal(number)
            wait_until(lambda: shows(rb"\d+ epochs: \d+ fixed"))
            assert process.wait(60) == 0
        finally:
            process.kill()
            os.close(screen)
            os.close(slave)
    assert visible
    assert output.read_text().endswith("\n")
    assert f"{len(read_rows(output))} epochs: ".encode() in shown


def test_full_queue_makes_the_link_wait_and_loses_nothing(monkeypatch, caplog):
    monkeypatch.setattr(live, "QUEUE_CHUNKS", 2)
    data = stream("rtcm3/swift_sept.rtcm3")
    with server(data, wait_for=b"") as far, open_source(f"tcp://{far.place}") as source:
        chunks = iter(source.streams.feed)
        received = next(chunks)[1]
        wait_until(lambda: "faster than they are used" in caplog.text)
        assert source.streams.feed.links["source"].received_bytes < len(data)
        while len(received) < len(data):
            received += next(chunks)[1]
    assert received == data


def order_of(*arrivals):
    records = [
        (
            "rover" if name[0] == "r" else "base",
            Epoch.from_columns(int(name[1:]) * SECOND_NS, [], [], [], []),
        )
        for name in arrivals
    ]
    return [f"{role[0]}{epoch.time_ns // SECOND_NS}" for role, epoch in as_arrived(records)]


def test_rover_never_waits_and_an_early_base_waits_for_it():
    assert order_of("r1", "r2", "b1", "r3") == ["r1", "r2", "b1", "r3"]
    assert order_of("b1", "b2", "b3", "r1", "r2") == ["b1", "r1", "b2", "r2"]


def test_base_epoch_with_a_wrong_tag_does_not_block_those_after_it():
    arrivals = ["b1", "r1", "b900", "b2", "r2", "b3", "r3"]
    assert order_of(*arrivals) == arrivals


def test_nmea_server_is_on_loopback_and_outlives_a_client():
    port = free_port()
    with open_nmea_output(f"tcp://:{port}", live=True) as send:
        with socket.create_connection(("127.0.0.1", port)):
            send(SOLUTION)
        with socket.create_connection(("127.0.0.1", port), 60) as client:
            send(SOLUTION)
            send(SOLUTION)
            assert b"GGA" in client.recv(4096)
        # Linux would refuse this if the server had taken every address.
        socket.create_server(("127.0.0.2", port)).close()


def test_nmea_reaches_a_serial_port():
    with terminal() as device, open_nmea_output(f"{device.address}:9600", live=True) as send:
        send(SOLUTION)
        wait_until(lambda: all(name in device.heard for name in (b"RMC", b"GGA", b"GST")))


def test_nmea_is_whole_on_a_port_whose_writes_last_as_long_as_the_line_needs(monkeypatch):
    written = []

    def write_as_windows_does(port, data):
        needed_s = 10 * len(data) / port.baudrate
        written.append(data if needed_s < port.write_timeout else data[:2])

    monkeypatch.setattr("serial.Serial.write", write_as_windows_does)
    with terminal() as device, open_nmea_output(f"{device.address}:4800", live=True) as send:
        send(SOLUTION)
        wait_until(lambda: written)
    assert b"GST" in written[0]
