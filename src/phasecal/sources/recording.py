"""A live run on disk: each receiver's bytes in `ROLE.raw`, and the order in which they came.

The index `arrivals.txt` is one line of JSON, then a line `ROLE BYTES` for each chunk.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from phasecal.errors import InputError
from phasecal.gnss.time import from_iso, to_iso

FORMAT = 1
INDEX_NAME = "arrivals.txt"
_ROLES = ("rover", "base", "source")
_SUFFIX = ".raw"
_MAX_LINE_BYTES = 1 << 14
_MAX_CHUNK_BYTES = 1 << 20


def recorded_role(paths: Sequence[Path]) -> str | None:
    """Return the role under which these files were recorded, if they are one stream of a run."""
    if len(paths) == 1 and paths[0].suffix == _SUFFIX and paths[0].stem in _ROLES:
        return paths[0].stem if paths[0].with_name(INDEX_NAME).is_file() else None
    return None


class Recorder:
    """Saves chunks as they come. The files appear with the first one, and are always whole."""

    def __init__(
        self, folder: Path, names: Mapping[str, str], date_ns: int | None, clock_ns: int
    ) -> None:
        self._folder = folder
        self._header = {
            "format": FORMAT,
            "sources": dict(names),
            "date": None if date_ns is None else to_iso(date_ns),
            "clock": to_iso(clock_ns),
        }
        self._names = [INDEX_NAME, *(role + _SUFFIX for role in names)]
        self._files: dict[str, BinaryIO] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._failure(error) from None
        self.paths = tuple(folder / name for name in self._names)
        if any(path.exists() for path in self.paths):
            raise InputError(f"--record {folder}: it holds a recording already; name a new folder")

    def write(self, role: str, data: bytes) -> None:
        try:
            if not self._files:
                for name in self._names:
                    self._files[name] = (self._folder / name).open("xb")
                self._append(INDEX_NAME, json.dumps(self._header).encode() + b"\n")
            self._append(role + _SUFFIX, data)
            self._append(INDEX_NAME, f"{role} {len(data)}\n".encode())
        except OSError as error:
            raise self._failure(error) from None

    def _append(self, name: str, data: bytes) -> None:
        self._files[name].write(data)
        self._files[name].flush()

    def _failure(self, error: OSError) -> InputError:
        return InputError(f"--record {self._folder}: cannot write there: {error.strerror}")

    def close(self) -> None:
        for file in self._files.values():
            with suppress(OSError):  # only after a failed write, which was reported
                file.close()


class Replay:
    """The feed of a recording: the chosen streams, in their original chunks and order."""

    live = False

    def __init__(self, paths: Mapping[str, Path], date_ns: int | None) -> None:
        self._paths = paths
        self._index = next(iter(paths.values())).with_name(INDEX_NAME)
        self.names: Mapping[str, str] = {role: str(path) for role, path in paths.items()}
        self._done_bytes = 0
        self._stack = ExitStack()
        try:
            self._total_bytes = sum(path.stat().st_size for path in paths.values())
            recorded_ns, self.clock_ns = self._read_header()
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
        self.date_ns = recorded_ns if date_ns is None else date_ns

    @property
    def fraction_done(self) -> float:
        return self._done_bytes / max(self._total_bytes, 1)

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        try:
            files = {
                role: self._stack.enter_context(path.open("rb"))
                for role, path in self._paths.items()
            }
            for role, size in self._chunk_sizes():
                if role in files and (data := files[role].read(size)):
                    self._done_bytes += len(data)
                    yield role, data
            for role, file in reversed(files.items()):  # what an index cut by a power loss misses
                while data := file.read(_MAX_CHUNK_BYTES):
                    yield role, data
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None

    def _read_header(self) -> tuple[int | None, int]:
        with self._index.open("rb") as index:
            line = index.readline(_MAX_LINE_BYTES)
        try:
            header = json.loads(line)
            if header["format"] <= FORMAT:
                date_ns = None if header["date"] is None else from_iso(header["date"])
                return date_ns, from_iso(header["clock"])
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError, InputError):
            raise self._damaged(1) from None
        raise InputError(
            f"{self._index}: format {header['format']} is newer than this version reads "
            f"({FORMAT}); upgrade phasecal"
        )

    def _chunk_sizes(self) -> Iterator[tuple[str, int]]:
        index = self._stack.enter_context(self._index.open("rb"))
        lines = iter(lambda: index.readline(_MAX_LINE_BYTES), b"")
        next(lines)
        for number, line in enumerate(lines, start=2):
            if not line.endswith(b"\n"):
                return
            role, _, size = line.decode("ascii", "replace").strip().partition(" ")
            if role not in _ROLES or not size.isdigit() or len(size) > 7:
                raise self._damaged(number)
            yield role, int(size)

    def _damaged(self, line_number: int) -> InputError:
        return InputError(
            f"{self._index}: line {line_number} is damaged; move this file away to read the "
            "streams as plain logs"
        )

    def close(self) -> None:
        self._stack.close()
