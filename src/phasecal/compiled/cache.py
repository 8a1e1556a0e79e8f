"""The files that keep the kernels' machine code between runs. Their failure never fails a run."""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import threading
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(r"^from phasecal([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = 32


class MachineCode(NamedTuple):
    """A kernel for one signature: an object file, and what it takes to load that."""

    object_file: bytes
    entry: str  # the symbol of a function that Python can call
    imports: list[str]
    constants: dict[str, list[Any]]  # Python objects, by the symbol that must point to them
    sources: dict[str, bytes]  # the digest of each file that it was made from


def entry_name(kernel_name: str, signature: object, processor: str) -> str:
    """Return a name that differs if anything but the source would change the machine code."""
    digest = hashlib.sha256(f"{signature} {processor} {_toolchain()}".encode())
    return f"{kernel_name}-{digest.hexdigest()[:16]}"


def read(name: str) -> MachineCode | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / f"{name}.kernel").read_bytes()
            digest, pickled = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(pickled).digest() == digest:  # a power cut may have damaged it
                code = MachineCode(*pickle.loads(pickled))
                if all(_digest(source) == known for source, known in code.sources.items()):
                    return code
    return None


def write(name: str, code: MachineCode) -> None:
    if folder := writable_folder():
        pickled = pickle.dumps(tuple(code))
        partial = folder / f"{name}.{os.getpid()}-{threading.get_ident()}"
        try:
            partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            partial.replace(folder / f"{name}.kernel")
        except OSError:  # a full disk costs the next run time, and no more
            with contextlib.suppress(OSError):
                partial.unlink()


def writable_folder() -> Path | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def sources_of(path: Path) -> dict[str, bytes]:
    """Return the digests of a file and of all in the package that it draws on.

    Machine code holds copies of the constants and kernels that its module imports.
    """
    digests: dict[str, bytes] = {}
    waiting = [path, Path(__file__).with_name("compiler.py")]
    while waiting:
        source = waiting.pop()
        name = str(source.relative_to(_PACKAGE) if source.is_relative_to(_PACKAGE) else source)
        if name not in digests:
            digests[name] = _digest(name)
            waiting += _imported_by(source)
    return digests


def numba_folder() -> Path:
    spec = find_spec("numba")
    if spec is None or spec.origin is None:
        raise ImportError("numba is not installed")
    return Path(spec.origin).parent


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / _installation()
        return
    yield _PACKAGE / "__pycache__"
    from platformdirs import user_cache_path

    yield user_cache_path("phasecal", appauthor=False) / _installation()


@cache
def _installation() -> str:
    """Name a folder, so that two installations do not overwrite each other's code."""
    return "kernels-" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:16]


@cache
def _toolchain() -> str:
    settings = [
        setting
        for setting in sorted(os.environ.items())
        if setting[0].startswith("NUMBA_") and setting[0] != "NUMBA_CACHE_DIR"
    ]
    versions = (
        np.__version__,
        hashlib.sha256((numba_folder() / "_version.py").read_bytes()).digest(),
    )
    return repr((sys.implementation.cache_tag, sys.platform, versions, settings))


@cache
def _digest(source: str) -> bytes:
    return hashlib.sha256((_PACKAGE / source).read_bytes()).digest()


@cache
def _imported_by(path: Path) -> list[Path]:
    """Return the package's files that a file imports at its top level."""
    candidates = []
    for module, names in _OWN_IMPORT.findall(path.read_text(encoding="utf-8")):
        place = _PACKAGE.joinpath(*module.split("."))
        if place.is_dir():
            candidates += [
                place / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))
            ]
        else:
            candidates.append(place.with_suffix(".py"))
    return [each for each in candidates if each.is_file()]
