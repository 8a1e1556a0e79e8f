import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from phasecal import compiled

OUTER = """
from phasecal import (
    inner,
)
from phasecal.compiled import kernel

@kernel
def scaled(value):
    return value * inner.FACTOR
"""
SAMPLES = """
from typing import NamedTuple
import numpy as np
from phasecal.compiled import also_in_kernels, kernel

class Pair(NamedTuple):
    values: np.ndarray
    shift: float

@also_in_kernels
def twice(value):
    return 2 * value

@kernel
def _last(values):
    if len(values) == 0:
        raise np.linalg.LinAlgError("it is empty")
    return values[len(values) - 1]

@kernel
def shifted(pair, times=1):
    result = np.empty(1)
    result[0] = twice(_last(pair.values)) + times * pair.shift
    return Pair(result, 0.0)

@kernel
def shuffled(cube, step):
    result = np.zeros((len(cube), cube.shape[1]), np.int16)
    for i in range(len(cube) - 1 if step < 0 else 0, -1 if step < 0 else len(cube), step):
        for j in range(-cube.shape[1], 0):
            result[i, j] += cube[-1 - i, j, np.uint8(1)] - 2 * cube[i][j + 1][-1]
    return result

@kernel
def height(places):
    return places[0].height
"""
RUN = """
import logging, sys
logging.basicConfig(level=logging.INFO, format="%(message)s")
from phasecal.outer import scaled
print(scaled(2), scaled(0.5), "numba" in sys.modules)
"""


@pytest.fixture
def installation(tmp_path):
    """A package with one kernel, which takes a constant from two imports away."""
    (package := tmp_path / "phasecal").mkdir()
    shutil.copytree(Path(compiled.__file__).parent, package / "compiled")
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(OUTER)
    (package / "samples.py").write_text(SAMPLES)
    (package / "inner.py").write_text("from phasecal.constants import FACTOR\n")
    (package / "constants.py").write_text("FACTOR = 3\n")
    return package


def run(package: Path, then="", **variables):
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    done = subprocess.run(
        [sys.executable, "-B", "-c", RUN + then],
        cwd=package.parent,
        env=environment | variables,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr.splitlines()


def test_code_is_compiled_once_and_again_when_an_import_changes_or_the_cache_is_damaged(
    installation,
):
    results, (notice,) = run(installation)
    assert (results[:2], "later runs start at once" in notice) == (["6", "1.5"], True)
    assert run(installation) == (["6", "1.5", "False"], [])  # and the compiler stayed unloaded

    (installation / "constants.py").write_text("FACTOR = 4\n")
    assert run(installation)[0][:2] == ["8", "2.0"]

    entry, _ = installation.rglob("*.kernel")
    entry.write_bytes(damaged := entry.read_bytes()[:1000] + bytes(500) + entry.read_bytes()[1500:])
    assert run(installation)[0] == ["8", "2.0", "False"]
    assert entry.read_bytes() != damaged


def test_each_type_of_argument_gets_its_own_code(installation):
    script = """
import numpy as np, pytest
from phasecal.samples import Pair, height, shifted
values = np.arange(6.0)
for _ in range(2):
    for each in (values, values[::2], values.astype(np.int64), np.frombuffer(values.tobytes())):
        assert shifted(Pair(each, 0.5)).values[0] == 2 * each[-1] + 0.5
    assert shifted(Pair(values, 3), times=2).values[0] == 16
    for names in (("height", "width"), ("width", "height")):
        places = np.array([(1.0, 2.0)], [(name, float) for name in names])
        assert height(places) == places["height"][0]
assert sys.getrefcount(values) == 2
with pytest.raises(np.linalg.LinAlgError, match="it is empty"):
    shifted(Pair(values[:0], 0.5))
assert "numba" not in sys.modules

assert shifted(Pair((1.0, 2.0), 0.5)).values[0] == 4.5
with pytest.raises(Exception, match="(?i)typ"):
    shifted(Pair(values.astype(">f8"), 0.5))
assert "numba" in sys.modules and shifted(Pair(values, 0.5)).values[0] == 10.5
"""
    run(installation, script)


def test_indices_and_ranges_mean_what_they_do_in_python(installation):
    script = """
import numpy as np
from phasecal.samples import shuffled
cube = np.random.default_rng(1).integers(-99, 99, (5, 4, 3))
for each in (cube, cube[:0], cube.transpose(1, 0, 2)):
    for step in (1, 2, -1, -3):
        assert np.array_equal(shuffled(each, step), shuffled.py_func(each, step))
assert "numba" not in sys.modules
"""
    run(installation, script)


def test_expected_kernels_are_ordered_with_the_first_that_is_missing(installation):
    script = """
import numpy as np
from phasecal.compiled import expect, workers
from phasecal.samples import Pair, shifted
submit = workers.Workers.submit
def tell(self, order, urgent):
    print(order.kernel.__name__, urgent)
    return submit(self, order, urgent)
workers.Workers.submit = tell
expect(lambda: print(shifted(Pair(np.ones(1), 0.5)).values[0]))
scaled(2)
print("then")
scaled(True)
"""
    assert run(installation, script)[0][3:] == ["then", "scaled", "True", "shifted", "False", "2.5"]


def test_read_only_installation_uses_the_users_cache_or_none(installation, tmp_path):
    # A file in the folder's place stops root too, which permissions do not.
    (blocked := installation / "__pycache__").touch()
    results, _ = run(installation, HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert results[:2] == ["6", "1.5"]
    assert list(tmp_path.rglob("*.kernel"))

    results, (notice,) = run(installation, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert (results[:2], "NUMBA_CACHE_DIR" in notice) == (["6", "1.5"], True)


@pytest.mark.parametrize(
    ("module", "private", "renamed"),
    [("compiler", "numba.core", "numba.moved"), ("loading", "_helperlib", "_moved")],
)
def test_numbas_public_cache_serves_when_its_private_parts_change(
    installation, module, private, renamed
):
    source = installation / "compiled" / f"{module}.py"
    source.write_text(source.read_text().replace(private, renamed))
    assert run(installation)[0] == ["6", "1.5", "True"]
    hits = "print(sum(scaled.dispatcher.stats.cache_hits.values()))"
    results, notices = run(installation, hits)
    assert (results[-1], "starting slowly" in notices[-1]) == ("2", True)
