"""A live run must never wait for the compiler."""

import gc
import os
import subprocess
import sys

import pytest

from benchmarks import monte_carlo
from phasecal.compiled.dispatch import Kernel
from phasecal.rtk.warm_up import warm_up


def engine_signatures():
    packages = "phasecal.rtk", "phasecal.biascal", "phasecal.estimation"
    kernels = (each for each in gc.get_objects() if type(each) is Kernel)
    return {
        (kernel.__name__, signature)
        for kernel in kernels
        if kernel.__module__.startswith(packages)
        for signature in kernel.signatures
    }


def solve_after_the_warm_up():
    warm_up()
    warm = engine_signatures()
    for seed in (1002, 1255, 50522):  # far bases, lost messages, reflections and trees
        monte_carlo.examine(monte_carlo.draw_run(seed, epochs=25))
    assert warm
    assert engine_signatures() == warm, engine_signatures() - warm


@pytest.mark.skipif(os.environ.get("NUMBA_DISABLE_JIT", "0") != "0", reason="nothing is compiled")
def test_warm_up_calls_every_kernel_of_the_engine():
    script = f"import {__name__} as tests; tests.solve_after_the_warm_up()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
