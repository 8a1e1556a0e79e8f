"""Timing whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

PHASECAL = [sys.executable, "-m", "phasecal"]


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def run_once(command, **options):
    with tempfile.TemporaryFile() as messages:
        start_s = time.perf_counter()
        process = subprocess.Popen(command, stdout=messages, stderr=messages, **options)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s, process.returncode = time.perf_counter() - start_s, status
        messages.seek(0)
        if status:
            raise SystemExit(f"{command} failed:\n{messages.read()[-2000:].decode()}")
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def best_of_each(commands, repeats=7, **options):
    """Return the least of each command's costs, after a run that fills the caches.

    The commands take turns, so that a busy spell of the machine strikes all of them.
    """
    turns = [[run_once(command, **options) for command in commands] for _ in range(repeats + 1)]
    return [Cost(*map(min, zip(*costs, strict=True))) for costs in zip(*turns[1:], strict=True)]


def best_of(command, repeats=3, **options):
    return best_of_each([command], repeats, **options)[0]
