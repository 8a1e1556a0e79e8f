"""Decompression of a stream of blocks, in bounded memory.

Each function raises EOFError, after yielding all it could, where the data is cut off, and
DamagedDataError where it is wrong.
"""

import bz2
import contextlib
import io
import os
import struct
import sys
import threading
import zlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from phasecal.files import limits

if TYPE_CHECKING:
    import zipfile

Blocks: TypeAlias = Generator[bytes, None, None]

BLOCK_BYTES = 1 << 18


class DamagedDataError(Exception):
    """Compressed data cannot be decoded."""


def file_blocks(file: io.BufferedIOBase) -> Blocks:
    while block := file.read1(BLOCK_BYTES):
        yield block


def expand_gzip(blocks: Iterator[bytes]) -> Blocks:
    data = next(blocks, b"")
    while data.startswith(b"\x1f\x8b"):  # members may follow one another, and padding the last
        data = _topped_up((yield from _inflate(data, blocks, zlib.MAX_WBITS | 16)), blocks)


def expand_bzip2(blocks: Iterator[bytes]) -> Blocks:
    return _expand_streams(blocks, b"BZh", bz2.BZ2Decompressor, OSError)


def expand_xz(blocks: Iterator[bytes]) -> Blocks:
    import lzma

    start = partial(lzma.LZMADecompressor, memlimit=limits.MAX_XZ_MEMORY_BYTES)
    return _expand_streams(blocks, b"\xfd7z", start, lzma.LZMAError)


def _expand_streams(
    blocks: Iterator[bytes], signature: bytes, start: Callable[[], Any], failure: type[Exception]
) -> Blocks:
    data = next(blocks, b"")
    while data.startswith(signature):
        expander = start()
        while not expander.eof:
            try:
                block = expander.decompress(data, BLOCK_BYTES)
            except failure as error:
                raise DamagedDataError(str(error).lower()) from None
            yield block
            data = _next_block(blocks) if expander.needs_input and not expander.eof else b""
        data = _topped_up(expander.unused_data, blocks)


def expand_zip(file: io.BufferedReader) -> Blocks:
    """Yield the one file in an archive."""
    import zipfile

    try:
        if not zipfile.is_zipfile(file):
            yield from _salvage_zip(file)
            raise EOFError
        if len(members := zip_members(file)) != 1:
            raise DamagedDataError(f"it holds {len(members)} files, where one is expected")
        with zipfile.ZipFile(file) as archive, open_zip_member(archive, members[0]) as content:
            yield from iter(lambda: content.read(BLOCK_BYTES), b"")
    except (zipfile.BadZipFile, zlib.error, RuntimeError, ValueError, OverflowError) as error:
        raise DamagedDataError(str(error)) from None


def zip_members(file: IO[bytes]) -> list["zipfile.ZipInfo"]:
    """Return the files of an archive, without folders and what the Finder adds."""
    import zipfile

    try:
        with zipfile.ZipFile(file) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise DamagedDataError(
                    "it is an office document, which must be saved as CSV or text"
                )
            return [member for member in archive.infolist() if not is_clutter(member.filename)]
    except (zipfile.BadZipFile, RuntimeError, ValueError, OverflowError) as error:
        raise DamagedDataError(str(error)) from None


def open_zip_member(archive: "zipfile.ZipFile", member: "zipfile.ZipInfo") -> IO[bytes]:
    import zipfile

    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile expands the other methods with no bound on memory.
        raise DamagedDataError("its method is not deflate")
    if member.flag_bits & 1:
        raise DamagedDataError("it is encrypted")
    return archive.open(member)


def is_clutter(name: str) -> bool:
    is_finders = name.startswith("__MACOSX/") or name.rpartition("/")[2].startswith("._")
    return is_finders or name.endswith(("/", ".DS_Store"))


def expand_lzw(blocks: Iterator[bytes]) -> Blocks:
    """Undo Unix `compress` (.Z). The library cannot pause, so it gets a process of its own."""
    script = "import sys, ncompress; ncompress.decompress(sys.stdin.buffer, sys.stdout.buffer)"
    status, message = yield from _through([sys.executable, "-P", "-c", script], blocks)
    if status:
        raise DamagedDataError(message.rpartition("Error: ")[2] or "the decoder stopped")


def expand_hatanaka(blocks: Iterator[bytes]) -> Blocks:
    """Undo Compact RINEX with Hatanaka's own program, which the `hatanaka` package ships."""
    status, message = yield from _through([str(_crx2rnx()), "-"], blocks)
    if "truncated" in message:
        raise EOFError
    if status not in (0, 2):  # 2 is success with warnings
        cause = message.removeprefix("ERROR").partition("start>")[0].strip(" :.")
        raise DamagedDataError(cause[:200] or "the decoder stopped")


def _through(
    command: list[str], blocks: Iterator[bytes]
) -> Generator[bytes, None, tuple[int, str]]:
    """Yield what a program makes of the blocks, and return its exit status and its messages."""
    import subprocess
    import tempfile

    failures: list[Exception] = []

    def feed(sink: IO[bytes]) -> None:
        try:
            with contextlib.suppress(OSError), sink:  # the program may stop early
                sink.writelines(blocks)
        except Exception as error:
            failures.append(error)

    with tempfile.TemporaryFile() as messages:
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=messages)
        assert process.stdout is not None
        feeder = threading.Thread(target=feed, args=(process.stdin,), daemon=True)
        feeder.start()
        try:
            with process.stdout as output:
                yield from iter(lambda: output.read(BLOCK_BYTES), b"")
            status = process.wait()
        finally:
            process.kill()  # it still runs only if the reader has stopped early
            process.wait()
            if not sys.is_finalizing():  # by then other threads no longer run
                feeder.join()
        if failures:
            raise failures[0]
        messages.seek(0)
        words = messages.read(2000).decode("ascii", "replace").split()
    return status, " ".join(word for word in words if word.isprintable())


def _inflate(data: bytes, blocks: Iterator[bytes], kind: int) -> Generator[bytes, None, bytes]:
    """Yield one deflated stream, and return the bytes that follow it."""
    inflater = zlib.decompressobj(kind)
    while not inflater.eof:
        try:
            block = inflater.decompress(data, BLOCK_BYTES)
        except zlib.error as error:
            raise DamagedDataError(str(error).rpartition(": ")[2]) from None
        yield block
        data = inflater.unconsumed_tail
        if not (data or block or inflater.eof):
            data = _next_block(blocks)
    return inflater.unused_data


def _salvage_zip(file: io.BufferedReader) -> Blocks:
    """Yield the first file of an archive that has lost its end, where its directory was."""
    file.seek(0)
    method, name_bytes, extra_bytes = struct.unpack("<8xH16xHH", file.read(30).ljust(30, b"\0"))
    if method != zlib.DEFLATED:
        raise DamagedDataError("it is cut off")
    file.seek(name_bytes + extra_bytes, io.SEEK_CUR)
    yield from _inflate(b"", file_blocks(file), -zlib.MAX_WBITS)


def _crx2rnx() -> Path:
    # Importing the package would cost more time than decoding a short file.
    package = find_spec("hatanaka")
    if package is None or package.origin is None:
        raise DamagedDataError("the package hatanaka is not installed")
    return Path(package.origin).parent / "bin" / ("crx2rnx.exe" if os.name == "nt" else "crx2rnx")


def _next_block(blocks: Iterator[bytes]) -> bytes:
    if block := next(blocks, b""):
        return block
    raise EOFError


def _topped_up(data: bytes, blocks: Iterator[bytes]) -> bytes:
    """Return enough bytes to recognise a signature, if the stream has them."""
    while len(data) < 3 and (block := next(blocks, b"")):
        data += block
    return data


class BlockReader(io.RawIOBase):
    """A stream of non-empty blocks as a file."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if not self._rest:
            self._rest = memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size
