"""Ports, the caster, link faults and replay, seen by plain clients."""

import base64
import http.client
import math
import re
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pytest
import serial

from phasecal.errors import InputError
from phasecal.formats.rinex import read_observations
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import LIGHT_SPEED_MPS
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.serving.ports import open_port
from phasecal.simulator.serving.replay import replayed
from phasecal.simulator.stream_options import Fault, StreamOptions
from phasecal.simulator.wire import encode_stream
from phasecal.simulator.wire.faults import FaultyLink
from tests.drivers.streams import decode, only, rows
from tests.support import case, program, recording

FAST = {"speed": math.inf, "patience_s": 0}
DATA = bytes(range(256)) * 400


def read_all(path):
    """Read a port until it goes away."""
    data = b""
    with serial.serial_for_url(path) as port, suppress(OSError):
        while True:
            data += port.read(port.in_waiting or 1)
    return data


def base_stream(scenario):
    simulation = Simulation(scenario)
    records = chain(simulation.navigation_records, simulation.records("base"))
    return b"".join(data for _, data in encode_stream(records, "rtcm3"))


def ask(caster, target, **headers):
    with closing(http.client.HTTPConnection(caster.host, caster.port)) as client:
        client.request("GET", target, headers={"Ntrip-Version": "Ntrip/2.0", **headers})
        response = client.getresponse()
        try:
            return response.status, response.read()
        except http.client.IncompleteRead as cut:  # a stream has no last chunk
            return response.status, cut.partial


def link(**fault):
    return FaultyLink(StreamOptions(faults=(Fault(**fault),)))


def crossing(link, elapsed_s=0.0):
    link.send(DATA, elapsed_s)
    return link.arrivals(elapsed_s)


def test_damage_and_loss_hit_their_share_of_the_bytes_the_same_way_each_time():
    (damaged,) = crossing(link(kind="damage", share=0.01))
    assert sum(a != b for a, b in zip(damaged, DATA, strict=True)) == pytest.approx(1024, rel=0.1)
    assert crossing(link(kind="damage", share=0.01)) == [damaged]
    (thinned,) = crossing(link(kind="loss", share=0.01))
    assert len(DATA) - len(thinned) == pytest.approx(1024, rel=0.1)


def test_fragments_lose_nothing():
    pieces = crossing(link(kind="fragments", size_bytes=5))
    assert b"".join(pieces) == DATA
    assert {len(piece) for piece in pieces} == {1, 2, 3, 4, 5}


def test_stall_lasts_as_long_as_stated():
    stalled = link(kind="stall", start_s=1, duration_s=2)
    assert [bool(crossing(stalled, second)) for second in range(4)] == [True, False, False, True]


def test_growing_delay_keeps_the_order_when_it_ends():
    slow, arrivals = link(kind="delay", delay_s=1, growth=1, duration_s=3), []
    for second in range(9):
        slow.send(bytes([second]), second)
        arrivals += [second] * len(slow.arrivals(second))
    assert arrivals == [1, 3, 5, 5, 5, 5, 6, 7, 8]


@pytest.mark.parametrize(
    "keys", [{"share": 2}, {"start_s": -1}, {"size_bytes": 0}, {"growth": math.inf}]
)
def test_impossible_fault_is_refused(keys):
    with pytest.raises(InputError, match="delay fault"):
        Scenario().changed(rover={"stream": {"faults": [{"kind": "delay", **keys}]}})


@pytest.mark.parametrize("tcp", [False, True])
def test_port_delivers_every_byte_and_then_goes_away(virtual_receivers, tcp):
    rig = virtual_receivers(format="rtcm3", epochs=8, tcp=tcp, **FAST)
    assert rig.base.address.startswith("tcp://127.0.0.1:" if tcp else "serial:///")
    assert read_all(rig.base.path) == base_stream(rig.scenario)
    assert rig.wait(60)
    assert tcp or not Path(rig.base.path).parent.exists()


def test_tcp_stands_in_where_there_is_no_pseudo_terminal(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with closing(open_port("rover")) as port:
        assert port.address.startswith("tcp://127.0.0.1:")


def test_speed_never_runs_ahead_of_the_clock(virtual_receivers):
    rig = virtual_receivers(format="rtcm3", epochs=11, signals="G1", speed=20, patience_s=0)
    assert not rig.wait(0.1)
    assert rig.elapsed_s == 0  # nobody listens yet
    started_s = time.monotonic()
    read_all(rig.rover.path)
    assert time.monotonic() - started_s >= 10 / 20


@pytest.mark.parametrize("tcp", [False, True])
def test_unplugged_port_returns_under_the_same_name(virtual_receivers, tcp):
    unplug = {"kind": "unplug", "start_s": 3, "duration_s": 2}
    rover = {"stream": {"faults": [unplug]}}
    rig = virtual_receivers(format="rtcm3", epochs=8, rover=rover, tcp=tcp, patience_s=0)
    first = read_all(rig.rover.path)
    while rig.elapsed_s < 5 or not rig.rover.available:
        time.sleep(0.01)
    seconds = [
        [(epoch.time_ns - rig.scenario.start_ns) // 10**9 for epoch in only(Epoch, decode(data))]
        for data in (first, read_all(rig.rover.path))
    ]
    assert set(seconds[0]) <= {0, 1, 2}
    assert seconds[1] == [6, 7]


def test_caster_serves_ntrip_2_to_the_standard_http_client(virtual_receivers):
    rig = virtual_receivers(epochs=5, base={"stream": {"password": "p@ss"}}, **FAST)
    assert rig.caster.address == f"ntrip://user:p%40ss@127.0.0.1:{rig.caster.port}/BASE"
    status, table = ask(rig.caster, "/")
    assert (status, table[:9], table[-16:]) == (200, b"STR;BASE;", b"ENDSOURCETABLE\r\n")
    assert ask(rig.caster, "/OTHER")[0] == 404
    assert ask(rig.caster, "/BASE")[0] == 401
    login = "Basic " + base64.b64encode(b"user:p@ss").decode()
    assert ask(rig.caster, "/BASE", Authorization=login) == (200, base_stream(rig.scenario))


def test_caster_serves_ntrip_1_to_str2str(virtual_receivers, tmp_path):
    rig = virtual_receivers(epochs=600, base={"stream": {"password": "secret"}}, patience_s=0)
    log = tmp_path / "base.rtcm3"
    upload = ["-p", "35", "137", "100", "-n", "100"]
    command = [program("str2str"), "-in", rig.caster.address, "-out", log, *upload]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as client:
        try:
            while not (rig.caster.uploads and log.stat().st_size > 20_000):
                assert not rig.wait(0.05)
        finally:
            client.terminate()
    assert re.match(rb"\$G.GGA,", rig.caster.uploads[0])
    assert log.read_bytes()[:10_000] == base_stream(rig.scenario.changed(epochs=6))[:10_000]


def test_caster_drops_a_request_that_never_ends(virtual_receivers):
    caster = virtual_receivers().caster
    with socket.create_connection((caster.host, caster.port)) as client, suppress(ConnectionError):
        client.sendall(b"GET /" + b"x" * 9000)
        assert client.recv(100) == b""
    assert ask(caster, "/")[0] == 200


@pytest.mark.parametrize(
    "name",
    ["mixed/m8p_base_20181004.bin", "sbf/septentrio_log_0000.sbf", "rtcm3/swift_sept.rtcm3"],
)
def test_log_is_replayed_byte_for_byte(virtual_replay, name):
    path = recording(f"streams/{name}")
    rig = virtual_replay(path, speed=math.inf)
    assert read_all(rig.receiver.path) == path.read_bytes()
    assert rig.elapsed_s >= 11


def test_old_log_keeps_its_pace_without_its_date():
    _, steps = replayed(recording("streams/rtcm3/testglo_legacy.rtcm3"))
    assert list(steps)[-1].elapsed_s == pytest.approx(185, abs=3)  # 186 epochs at 1 Hz


def test_replay_adds_biases_to_real_observations(virtual_replay):
    pair = case("nagoya")
    biases = {"ifb_rate": 0.02, "fractional_isb": {"E1": 0.3}}
    rig = virtual_replay(pair.rover, speed=math.inf, nav=pair.nav, epochs=2, **biases)
    records = decode(read_all(rig.receiver.path))
    assert any(hasattr(record, "toe_ns") for record in records)
    _, found = only(Epoch, records)
    real = only(Epoch, islice(read_observations(pair.rover), 3))[1]
    checked = set()
    for key, row in rows(found).items():
        if key[1] == "1C" and np.isfinite(found.phase_cycles[row]):
            channel = int(found.channel[row])
            ifb_cycles = channel * 0.02 * (1602e6 + channel * 562_500) / LIGHT_SPEED_MPS
            added = found.phase_cycles[row] - real.phase_cycles[rows(real)[key]]
            expected = {"R": ifb_cycles, "E": 0.3}.get(key[0][0], 0)
            assert added == pytest.approx(expected, abs=0.001)
            checked.add(key[0][0])
    assert checked >= set("GRE")


def test_replay_refuses_what_it_cannot_play(virtual_replay, tmp_path):
    (tmp_path / "notes.txt").write_text("no receiver wrote this\n" * 50)
    with pytest.raises(InputError, match="neither RINEX nor"):
        virtual_replay(tmp_path / "notes.txt")
    with pytest.raises(InputError, match="no observations"):
        virtual_replay(case("nagoya").nav[0])
    with pytest.raises(InputError, match="--date"):
        virtual_replay(recording("streams/rtcm3/swift_javad.rtcm3"), ifb_rate=0.01)


def test_plugin_loads_nothing_heavy_and_ports_nothing_that_windows_lacks():
    code = (
        "import sys, phasecal.simulator.pytest_plugin; assert 'numpy' not in sys.modules;"
        "sys.modules.update(dict.fromkeys(['termios', 'tty', 'pty', 'fcntl']));"
        "import phasecal.simulator.serving.ports"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_documented_examples_pass_in_another_project(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "testing-integrations.md").read_text()
    (tmp_path / "test_mine.py").write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    )
    (scenario,) = re.findall(r"```toml\n(.*?)```", page, re.S)
    (tmp_path / "bad-day.toml").write_text(scenario)
    command = [sys.executable, "-m", "pytest", "-q"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "3 passed" in done.stdout, done.stdout


def test_ports_lie_in_the_given_folder_and_leave_it_as_it_was(virtual_receivers, tmp_path):
    (tmp_path / "base").symlink_to("/dev/pts/9999")  # as a killed simulator leaves it
    rig = virtual_receivers(format="rtcm3", epochs=2, ports=tmp_path, **FAST)
    assert (rig.rover.path, rig.base.path) == (str(tmp_path / "rover"), str(tmp_path / "base"))
    with pytest.raises(InputError, match="another simulator"):
        virtual_receivers(ports=tmp_path)
    assert read_all(str(tmp_path / "base")) == base_stream(rig.scenario)
    assert rig.wait(60)
    assert not list(tmp_path.iterdir())
    (tmp_path / "base").write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        virtual_receivers(ports=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_command_line_serves_factory_settings_at_a_baud_rate_in_a_new_folder(tmp_path):
    options = ["--ports", tmp_path / "dev", "--factory-settings", "--baud", "38400", "--speed", "9"]
    command = [sys.executable, "-m", "phasecal", "simulate", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout.readline() == f"rover serial://{tmp_path}/dev/rover\n"
            with serial.Serial(str(tmp_path / "dev" / "rover"), 38_400, timeout=120) as port:
                assert port.readline().startswith(b"$GNRMC,095942.00,A,3500.0")
        finally:
            server.terminate()
    assert not list((tmp_path / "dev").iterdir())


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ({"baud": 1234}, "not one of 4800"),
        ({"port": "COM1"}, "ubx receiver has no port 'COM1'"),
        ({"saved_commands": ["hello"]}, "does not take 'hello'"),
        ({"format": "sbf", "saved_commands": ["makeCoffee"]}, "does not take"),
        ({"events_s": [-1]}, "events_s"),
    ],
)
def test_impossible_receiver_is_refused(virtual_receivers, stream, cause):
    with pytest.raises(InputError, match=cause):
        virtual_receivers(epochs=1, rover={"stream": stream})
