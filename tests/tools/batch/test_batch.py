import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from phasecal.biascal.records.calibration_file import load_calibration
from phasecal.errors import InputError
from phasecal.gnss.frames import enu_axes
from phasecal.tools.batch import executors
from phasecal.tools.batch.manifest import input_files, read_manifest
from phasecal.tools.batch.options import BatchArguments
from tests.simulated_pairs import RATE_M, command, write_pair
from tests.support import is_right, read_rows

ISB_BY_DAY = {1: 0.495, 2: -0.495, 3: 0.2}


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    for day, cycles in ISB_BY_DAY.items():
        rover = {"fractional_isb": {"E1": cycles}, "receiver": "=1+1"}
        write_pair(folder / str(day), rover, start=f"2024-05-0{day}T10:00:00", seed=day)
    return folder


@pytest.fixture
def in_threads(monkeypatch):
    """Spare the start of worker processes where a test is not about them."""
    monkeypatch.setattr(executors, "local_processes", lambda _: ThreadPoolExecutor(1))


def row(name, folder):
    return f"{name},{folder}/rover.obs,{folder}/base.obs,{folder}/nav.rnx"


def manifest(path, *rows):
    path.write_text("\n".join(["name,rover,base,nav", *rows]))
    return path


def statuses(folder):
    return {row["name"]: row["status"] for row in read_rows(folder / "summary.csv")}


def test_bad_rows_are_reported_the_rest_go_on_and_the_jump_is_marked(days, tmp_path):
    rows = [
        row("gone", 9),
        row("../out", 1),
        *(row(f"day{d}", d) for d in (3, 1, 2)),
        row("DAY1", 2),
    ]
    out = tmp_path / "results"
    assert command("batch", manifest(days / "all.csv", *rows), "-o", out, "--workers", 2)[0] == 1
    assert sorted(path.name for path in tmp_path.rglob("*.json")) == [f"day{d}.json" for d in "123"]
    summary = read_rows(out / "summary.csv")
    assert [line["status"] for line in summary] == ["failed"] * 2 + ["converged"] * 3 + ["failed"]
    assert str(days / "9") in summary[0]["message"]
    assert float(summary[2]["ifb_rate_R1"]) == pytest.approx(RATE_M, abs=0.0015)
    assert summary[2]["rover"] == "'=1+1"
    history = read_rows(out / "history.csv")
    assert [line["name"] for line in history[:3]] == ["day1", "day2", "day3"]
    (jump,) = [line for line in history if line["jump"]]
    assert (jump["name"], jump["bias"]) == ("day3", "E1-G1")
    assert float(jump["jump"]) == pytest.approx(-0.305, abs=0.03)
    assert "JUMP" in (out / "report.html").read_text()


@pytest.mark.usefixtures("in_threads")
def test_a_rerun_does_only_what_is_missing_damaged_or_changed(tmp_path):
    for name in "abcd":
        write_pair(tmp_path / name, epochs=6)
    table, out = (
        manifest(tmp_path / "m.csv", *(row(name, name) for name in "abcd")),
        tmp_path / "out",
    )

    def rewritten(*options):
        before = {path.stem: path.stat().st_ino for path in out.glob("*.json")}
        assert command("batch", table, "-o", out, *options) == (0, "")
        assert set(statuses(out).values()) == {"converged"}
        return {p.stem for p in out.glob("*.json") if p.stat().st_ino != before.get(p.stem)}

    assert rewritten() == set("abcd")
    assert rewritten() == set()
    (out / "a.json").unlink()
    (out / "b.json").write_text('{"format": 1, "bia')
    os.utime(tmp_path / "c" / "rover.obs")
    assert rewritten() == set("abc")
    assert rewritten("--mask", 20) == set("abcd")


def test_a_manifest_reads_as_a_windows_spreadsheet_saves_it(tmp_path):
    folder = tmp_path / "site [1]"
    (folder / "logs").mkdir(parents=True)
    for name in ("logs/r1.obs", "logs/r2.obs", "base.obs", "my gps.nav", "glo.nav"):
        (folder / name).touch()
    lines = [
        "Spring campaign;;;;;;",
        "Name;Rover;Base;NAV;Base XYZ;Mask;Pair",
        ";;;;;;",
        'Süd;logs\\r*.obs;base.obs;"my gps.nav; glo.nav";1, 2, 3;12,5;roof',
        "live;tcp://127.0.0.1:1;base.obs;;;;",
    ]
    (folder / "m.csv").write_text("\r\n".join(lines), encoding="utf-16")
    defaults = BatchArguments(mask=30, base_llh="1 2 3")
    first, live = read_manifest(folder / "m.csv", defaults)
    assert (first.name, first.pair, first.job.mask) == ("Süd", "roof", 12.5)
    assert (first.job.base_xyz, first.job.base_llh) == ("1, 2, 3", None)
    names = [path.name for path in input_files(first.job)]
    assert names == ["r1.obs", "r2.obs", "base.obs", "my gps.nav", "glo.nav"]
    assert "a batch reads files" in live.problem


@pytest.mark.parametrize("name", ["", "..", "a/b", "a\\b", "C:x", "/abs", "NUL", "x" * 300])
def test_a_name_that_is_no_plain_file_name_gets_no_job(tmp_path, name):
    table = manifest(tmp_path / "m.csv", row(name, "day"))
    (entry,) = read_manifest(table, BatchArguments())
    assert entry.job is None
    assert "name" in entry.problem


def test_the_summary_never_replaces_the_manifest(days, tmp_path):
    table = manifest(tmp_path / "summary.csv", row("day1", days / "1"))
    assert command("batch", table, "-o", tmp_path)[0] == 2
    assert table.read_text().startswith("name,rover")


def test_a_task_that_kills_its_process_fails_alone():
    tasks = dict(enumerate(["1", "__import__('os')._exit(9)", "1 / 0", "4"]))
    results = dict(executors.run_all(eval, tasks, partial(executors.local_processes, 2)))
    assert (results[0], results[3]) == (1, 4)
    assert isinstance(results[1], BrokenExecutor)
    assert isinstance(results[2], ZeroDivisionError)


def test_a_scheduler_that_does_not_answer_is_named(days, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        table = manifest(tmp_path / "m.csv", row("day1", days / "1"))
        status, message = command("batch", table, "-o", tmp_path, "--scheduler", address)
    assert (status, message.startswith(f"--scheduler {address}")) == (2, True)


@pytest.mark.parametrize("address", ["127.0.0.1", "http://127.0.0.1:1", "tls://127.0.0.1:1"])
def test_an_unusable_scheduler_address_is_refused(address):
    with pytest.raises(InputError, match="give the address"), executors.dask_cluster(address):
        pass


def wait_for(condition):
    while not (value := condition()):  # the test's own time limit ends a hang
        time.sleep(0.02)
    return value


@pytest.mark.usefixtures("in_threads")
def test_nothing_is_lost_when_a_dask_worker_is_killed_in_mid_job(days, tmp_path):
    from distributed import Client

    names = [f"{day}{copy}" for day in ISB_BY_DAY for copy in "ab"]
    table = manifest(tmp_path / "m.csv", *(f"{row(name, days / name[0])},{name}" for name in names))
    table.write_text(table.read_text().replace("nav\n", "nav,pair\n", 1))
    found = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def dask(*words):
            loopback = [
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            words = [sys.executable, "-m", "dask", *words, *loopback, "--scheduler-file", found]
            process = stack.enter_context(subprocess.Popen(words, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        background = stack.enter_context(ThreadPoolExecutor(1))
        dask("scheduler", "--port", "0")
        victim, _ = (dask("worker", "--no-nanny", "--nthreads", "1", "--name", n) for n in "xy")
        wait_for(lambda: found.exists() and found.read_text().endswith("}"))
        address = json.loads(found.read_text())["address"]
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2)
        (place,) = [place for place, pid in client.run(os.getpid).items() if pid == victim.pid]
        arguments = ["batch", table, "-o", tmp_path / "dask", "--scheduler", address]
        batch = background.submit(command, *arguments)
        wait_for(lambda: batch.done() or client.call_stack().get(place))
        assert not batch.done()
        victim.kill()
        assert batch.result() == (0, "")
        assert len(client.nthreads()) == 1

    assert command("batch", table, "-o", tmp_path / "local") == (0, "")
    assert statuses(tmp_path / "dask") == dict.fromkeys(names, "converged")
    for name in names:
        remote, local = (load_calibration(tmp_path / f / f"{name}.json") for f in ("dask", "local"))
        assert remote == local


@pytest.mark.parametrize("name", ["solve", "baseline"])
def test_each_row_is_positioned_on_its_own_base_and_antenna(name, days, tmp_path, in_threads):
    truth = json.loads((days / "1" / "truth.json").read_text())
    base_m, rover_m = (np.array(truth[key]) for key in ("base_xyz_m", "rover_xyz_m"))
    up, shift_m = enu_axes(rover_m)[2], np.array([0.3, -0.2, 0.1])
    table, out = tmp_path / "m.csv", tmp_path / "out"
    lines = [
        "name,rover,base,nav,base_xyz,rover_antenna_height",
        f"{row('header', days / '1')},,",
        row("moved", days / "1") + ",{} {} {},".format(*base_m + shift_m),
        row("pole", days / "1") + ",{} {} {},2".format(*base_m),
        f"{row('gone', days / '9')},,",
    ]
    table.write_text("\n".join(lines))
    arguments = "batch", table, "-o", out, "--command", name, "--crs", "EPSG:32653"
    assert command(*arguments)[0] == 1
    *rows, gone = read_rows(out / "summary.csv")
    assert gone["status"] == "failed"
    assert [each["base_origin"] for each in rows] == ["header", "given", "given"]
    assert ["approximate" in each["message"] for each in rows] == [True, False, False]
    for each, expected_m in zip(rows, (rover_m, rover_m + shift_m, rover_m - 2 * up), strict=True):
        assert is_right([each[axis] for axis in ("x_m", "y_m", "z_m")], expected_m)
        assert float(each["northing_m"]) == pytest.approx(3_875_000, abs=2000)
    assert name == "baseline" or len(read_rows(out / "pole.csv")) == 20

    written_ns = (out / "pole.json").stat().st_mtime_ns
    command(*arguments)
    assert read_rows(out / "summary.csv")[:3] == rows
    assert "another --command" in command("batch", table, "-o", out)[1]
    assert (out / "pole.json").stat().st_mtime_ns == written_ns


def test_an_option_of_another_command_is_refused(tmp_path):
    status, error = command("batch", tmp_path / "m.csv", "-o", tmp_path, "--mode", "static")
    assert (status, error) == (2, "--mode does not apply to --command calibrate")
