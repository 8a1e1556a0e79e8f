"""The cache that keeps the kernels' machine code between runs. It uses numba's private parts."""

import contextlib
import hashlib
import inspect
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_OWN_IMPORT = re.compile(r"^from phasecal([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Raise AttributeError now, and not in the middle of a run, if a private part is missing."""
    for owner, name in (
        (dispatcher, "_cache"),
        (caching.FunctionCache, "_load_overload"),
        (rtsys, "initialize"),
    ):
        getattr(owner, name)
    try:
        dispatcher._cache = _KernelCache(function)
    except (RuntimeError, OSError):  # neither the installation nor the user's cache is writable
        dispatcher._cache = _NoCache()


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """numba's cache, made quick to load, safe against stale code, and unable to fail a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Machine code holds copies of the constants and kernels that it imports, but numba
        # watches only the function's own file. An upgrade would leave old copies in use.
        stamp = _source_stamp(Path(inspect.getfile(function)))
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path, self._impl.filename_base, stamp
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import its whole compiler and scipy, which takes longer than a short
        # run. Finished code needs only the runtime; on a miss the compiler loads by itself.
        rtsys.initialize(context)
        try:
            loaded = self._load_overload(signature, context)
        except Exception:  # a file damaged by a power cut can raise anything as it is unpickled
            loaded = None
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            _announce("compiling inner loops for this machine; later runs start at once")
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run time, and no more
            super().save_overload(signature, compiled)


class _NoCache(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce("compiling inner loops; to do so only once, set NUMBA_CACHE_DIR to a folder")


@cache
def _announce(message: str) -> None:
    _log.info(message)


@cache
def _source_stamp(path: Path) -> bytes:
    """Return a digest of a source file and of all in the package that it draws on."""
    digests: dict[Path, bytes] = {}
    waiting = [path]
    while waiting:
        if (source := waiting.pop()) not in digests:
            digests[source], imported = _scan(source)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).digest()


@cache
def _scan(path: Path) -> tuple[bytes, list[Path]]:
    """Return a source file's digest, and the package's files that it imports at its top level."""
    source = path.read_bytes()
    candidates = []
    for module, names in _OWN_IMPORT.findall(source.decode()):
        place = _PACKAGE.joinpath(*module.split("."))
        if place.is_dir():
            candidates += [
                place / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))
            ]
        else:
            candidates.append(place.with_suffix(".py"))
    return hashlib.sha256(source).digest(), [each for each in candidates if each.is_file()]
