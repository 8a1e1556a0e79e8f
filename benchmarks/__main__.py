"""Run the speed benchmarks, each in a process of its own. The accuracy ones are run by name."""

import os
import subprocess
import sys

SPEED = "solve", "particles", "convert", "decoding", "latency", "ppp_speed", "footprint"

for name in SPEED:
    print(f"\n== {name}", flush=True)
    environment = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True, env=environment)
