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
RUN = """
import logging, sys
logging.basicConfig(level=logging.INFO, format="%(message)s")
from phasecal.outer import scaled
print(scaled(2), scaled(0.5), "scipy.linalg" in sys.modules)
"""


@pytest.fixture
def installation(tmp_path):
    """A package with one kernel, which takes a constant from two imports away."""
    (package := tmp_path / "phasecal").mkdir()
    shutil.copytree(Path(compiled.__file__).parent, package / "compiled")
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(OUTER)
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
        check=True,
    )
    return done.stdout.split(), done.stderr.splitlines()


def test_code_is_compiled_once_and_again_when_an_import_changes_or_the_cache_is_damaged(
    installation,
):
    results, (notice,) = run(installation)
    assert (results[:2], "later runs start at once" in notice) == (["6", "1.5"], True)
    assert run(installation) == (["6", "1.5", "False"], [])  # and the compiler stayed unloaded

    (installation / "constants.py").write_text("FACTOR = 4\n")
    assert run(installation)[0][:2] == ["8", "2.0"]

    (index,) = installation.rglob("*.nbi")
    index.write_bytes(b"")
    assert run(installation)[0][:2] == ["8", "2.0"]
    assert index.stat().st_size > 0


def test_read_only_installation_uses_the_users_cache_or_none(installation, tmp_path):
    # A file in the folder's place stops root too, which permissions do not.
    (blocked := installation / "__pycache__").touch()
    results, _ = run(installation, HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert results[:2] == ["6", "1.5"]
    assert list(tmp_path.rglob("*.nbi"))

    results, (notice,) = run(installation, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert (results[:2], "NUMBA_CACHE_DIR" in notice) == (["6", "1.5"], True)


@pytest.mark.parametrize(
    ("private", "renamed"),
    [("numba.core.runtime", "numba.moved"), ("_load_overload", "_load"), ("._impl", "._locator")],
)
def test_numbas_public_cache_serves_when_its_private_parts_change(installation, private, renamed):
    source = installation / "compiled" / "cache.py"
    source.write_text(source.read_text().replace(private, renamed))
    assert run(installation)[0][:2] == ["6", "1.5"]
    hits = "print(sum(scaled.stats.cache_hits.values()))"
    assert run(installation, hits)[0][-1] == "2"
