"""How the program starts and ends, whatever the command."""

import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from phasecal.tools.cli import COMMANDS
from tests.support import phasecal

# The real program, with one command's work replaced by the statements given.
WITH_COMMAND = """
import os, signal, sys, time
from phasecal.files.writing import atomic_output
from phasecal.tools import cli
from phasecal.tools.cli.commands import ports
work = sys.argv.pop()
ports.run = lambda: exec(work)
cli.main()
"""


def run_with(work, **options):
    command = [sys.executable, "-c", WITH_COMMAND, "ports", work]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False, **options)


def test_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert phasecal("--version").stdout == f"phasecal {project['version']}\n"


def test_help_lists_every_command_and_imports_nothing_heavy():
    done = phasecal("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert all(f"\n  {name} " in done.stdout for name in COMMANDS)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "scipy", "rich", "serial", "matplotlib"}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_interrupted_run_leaves_the_earlier_output_and_nothing_else(tmp_path, number, status):
    (output := tmp_path / "out.csv").write_text("earlier")
    work = (
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job ignores it
        f"with atomic_output('out.csv'): signal.raise_signal({int(number)}); time.sleep(60)"
    )
    done = run_with(work, cwd=tmp_path)
    assert (done.returncode, done.stderr.strip()) == (status, "")
    assert list(tmp_path.iterdir()) == [output]
    assert output.read_text() == "earlier"


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        (["solve", "a.obs", "b.obs"], "put a glob in quotes"),
        (["inspect", "a.obs", "--epochs"], "--epochs"),
        (["convert", "a.obs", "-o", "out.obs", "--calibration"], "no such file"),
        ([], "No such command"),
    ],
)
def test_address_in_the_wrong_place_does_not_show_its_password(before, cause):
    done = phasecal(*before, "ntrip://user:open sesame@127.0.0.1/MOUNT", status=2)
    assert cause in done.stderr
    assert "sesame" not in done.stderr


def test_errors_of_the_system_are_one_line():
    with Path("/dev/full").open("w") as full:
        done = run_with("print('result')", stdout=full)
    assert (done.returncode, done.stderr) == (2, "phasecal: No space left on device\n")
    done = run_with("open('/dev/null/x')")
    assert (done.returncode, done.stderr) == (2, "phasecal: /dev/null/x: Not a directory\n")


@pytest.mark.parametrize("size", [1, 100_000])
def test_reader_that_has_gone_ends_the_run_quietly(size):
    read_end, write_end = os.pipe()
    os.close(read_end)
    done = run_with(f"print('x' * {size})", stdout=write_end)
    os.close(write_end)
    assert (done.returncode, done.stderr) == (1, "")


def test_text_outside_the_terminals_code_page_is_no_error():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = run_with("print(chr(0xF6))", stdout=subprocess.PIPE, env=environment)
    assert (done.returncode, done.stdout) == (0, "\\xf6\n")
