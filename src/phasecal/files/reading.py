"""How every input file is read: decompressed by its content, within limits, with clear errors."""

import codecs
import io
import logging
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO, TypeAlias

from phasecal.errors import InputError
from phasecal.files import compression, limits
from phasecal.files.compression import Blocks

_log = logging.getLogger(__name__)

InputPath: TypeAlias = str | os.PathLike[str]
Progress: TypeAlias = Callable[[float], None]  # is told the fraction of the file that has been read

OUT_OF_FORM = "the numbers break the format's layout, and are read by their plain meaning"

_HEAD_BYTES = 512
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")


@dataclass(slots=True, eq=False)
class ArchiveMember:
    """A file out of an archive. It is read where it was unpacked, and named as it was packed."""

    name: str
    place: Path
    stored_share: float = 1.0  # bytes of the archive for each of its own

    def __fspath__(self) -> str:
        return str(self.place)

    def __str__(self) -> str:
        return self.name


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar" and head[262:263] in b"\0 "


@contextmanager
def open_input(
    path: InputPath, progress: Progress | None = None, *, may_be_tar: bool = False
) -> Iterator[BinaryIO]:
    """Open a file for reading its plain bytes. The result cannot seek."""
    with closing(read_blocks(path, progress, may_be_tar)) as blocks:
        primed = chain([next(blocks, b"")], blocks)  # so that a missing file is refused here
        yield io.BufferedReader(compression.BlockReader(primed), compression.BLOCK_BYTES)


def read_blocks(
    path: InputPath, progress: Progress | None = None, may_be_tar: bool = False
) -> Blocks:
    """Yield the plain bytes of a file. Text loses its byte-order mark, and UTF-16 becomes UTF-8."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(Path(path).open("rb"))
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            for block in _Unwrapper(path, file, stack).plain_blocks(may_be_tar):
                if progress and size:
                    progress(min(file.tell() / size, 1.0))
                yield block
        except (OSError, ValueError) as error:
            raise _unreadable(str(path), error) from None


def read_line_blocks(path: InputPath, progress: Progress | None = None) -> Blocks:
    """Yield text in blocks of whole lines that end in LF. Only the file's last line may not."""
    with closing(read_blocks(path, progress)) as blocks:
        yield from _whole_lines(blocks, str(path))


def read_lines(path: InputPath) -> Generator[str, None, None]:
    """Yield lines without their ends, one character for each byte, so that columns hold."""
    with closing(read_line_blocks(path)) as blocks:
        for block in blocks:
            yield from block.decode("latin-1").removesuffix("\n").split("\n")


class DamageLog:
    """Warns of what a reader skips or has to interpret, without flooding the terminal."""

    _SHOWN = 3

    def __init__(self, name: str) -> None:
        self.name = name
        self.count = 0
        self._has_interpreted = False

    def interpret(self, line_number: int, what: str) -> None:
        """Say, once for a file, that it breaks its format and is read all the same."""
        if not self._has_interpreted:
            self._has_interpreted = True
            _log.warning("%s, line %d: %s (said once for the file)", self.name, line_number, what)

    def skip(self, line_number: int, what: str) -> None:
        self.count += 1
        if self.count <= self._SHOWN:
            _log.warning("%s, line %d: skipped %s", self.name, line_number, what)

    def summarise(self) -> None:
        if self.count > self._SHOWN:
            _log.warning("%s: skipped %d damaged records in all", self.name, self.count)


def _whole_lines(blocks: Iterator[bytes], name: str) -> Blocks:
    rest = b""
    for block in blocks:
        text = rest + block
        whole = text.rstrip(b"\r")  # the LF of a CR LF may be in the next block
        held = text[len(whole) :][-2:]
        if b"\r" in whole:
            whole = whole.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = whole.rfind(b"\n") + 1
        if (whole.find(b"\n") if end else len(whole)) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{name}: a line is longer than {limits.MAX_LINE_BYTES >> 20} MiB, "
                "so this is not the text file that was expected; check the path"
            )
        rest = whole[end:] + held
        if end:
            yield whole[:end]
    # DOS ends a file with Ctrl-Z, and a power cut can leave zeros.
    if rest := rest.rstrip(b"\x1a\0"):
        yield rest.rstrip(b"\r") + b"\n" if rest.endswith(b"\r") else rest


class _Unwrapper:
    """Takes off one layer of compression or encoding after another."""

    def __init__(self, path: InputPath, file: io.BufferedReader, stack: ExitStack) -> None:
        self._name = str(path)
        self._stored_share = path.stored_share if isinstance(path, ArchiveMember) else 1.0
        self._file = file
        self._stack = stack
        self._stored_bytes = 0
        self._cut_off = False

    def plain_blocks(self, may_be_tar: bool) -> Iterator[bytes]:
        blocks: Iterator[bytes] = self._stored_blocks()
        for depth in range(limits.MAX_COMPRESSION_LAYERS + 1):
            head = _take_head(blocks)
            blocks = chain([head] if head else [], blocks)
            if is_tar(head):
                if may_be_tar:
                    return blocks
                raise InputError(f"{self._name}: a tar archive is not read here; unpack it first")
            if depth == 0 and head.startswith(_ZIP_SIGNATURES) and self._file.seekable():
                self._stored_bytes = self._file.seek(0, io.SEEK_END)
                label, layer = "zip", compression.expand_zip(self._file)
            elif found := self._recognise(head):
                label, layer = found[0], found[1](blocks)
            else:
                return blocks
            blocks = self._guarded(label, self._stack.enter_context(closing(layer)))
        raise InputError(f"{self._name}: too many layers of compression; unpack it first")

    def _recognise(self, head: bytes) -> tuple[str, Callable[[Iterator[bytes]], Blocks]] | None:
        if head.startswith(b"\x1f\x8b\x08"):
            return "gzip", compression.expand_gzip
        if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
            return "bzip2", compression.expand_bzip2
        if head.startswith(b"\x1f\x9d") and head[2:3] and 9 <= head[2] & 0x7F <= 16:
            return ".Z", compression.expand_lzw
        if head.startswith(b"\xfd7zXZ\0"):
            return "xz", compression.expand_xz
        if head.startswith((*_ZIP_SIGNATURES, b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!\x1a")):
            raise InputError(f"{self._name}: this kind of archive is not read; unpack it first")
        if encoding := _marked_encoding(head):
            return encoding, lambda blocks: _as_utf8(blocks, encoding)
        if head[20:40] == b"COMPACT RINEX FORMAT":
            return "Hatanaka", self._expand_hatanaka
        return None

    def _expand_hatanaka(self, blocks: Iterator[bytes]) -> Blocks:
        def trimmed() -> Iterator[bytes]:
            # The decoder takes a trailing blank for a field, and a cut number for a whole one.
            for text in _whole_lines(blocks, self._name):
                if not text.endswith(b"\n"):
                    self._warn_of_cut("Hatanaka")
                elif b" \n" in text or b"\t\n" in text:
                    yield b"\n".join([line.rstrip() for line in text.split(b"\n")])
                else:
                    yield text

        return compression.expand_hatanaka(trimmed())

    def _stored_blocks(self) -> Blocks:
        try:
            for block in compression.file_blocks(self._file):
                self._stored_bytes += len(block)
                yield block
        except OSError as error:
            raise _unreadable(self._name, error) from None

    def _guarded(self, label: str, layer: Blocks) -> Blocks:
        size = 0
        try:
            for block in layer:
                size += len(block)
                limits.check_expansion(self._name, size, self._stored_bytes * self._stored_share)
                if block:
                    yield block
        except EOFError:
            self._warn_of_cut(label)
        except compression.DamagedDataError as error:
            raise InputError(
                f"{self._name}: cannot unpack its {label} data: {error}; "
                "unpack it yourself, or fetch it again"
            ) from None

    def _warn_of_cut(self, label: str) -> None:
        if not self._cut_off:
            _log.warning("%s: the %s data is cut off; using all before the cut", self._name, label)
        self._cut_off = True


def _take_head(blocks: Iterator[bytes]) -> bytes:
    head = b""
    while len(head) < _HEAD_BYTES and (block := next(blocks, b"")):
        head += block
    return head


def _marked_encoding(head: bytes) -> str | None:
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    # A binary log can begin with the bytes of a mark, so the text itself must show the encoding.
    for encoding, mark in (("utf-16-le", codecs.BOM_UTF16_LE), ("utf-16-be", codecs.BOM_UTF16_BE)):
        text = head[: min(len(head), _HEAD_BYTES) // 2 * 2].decode(encoding, "replace")
        plain = sum(" " <= character <= "~" or character in "\t\r\n" for character in text)
        if head.startswith(mark) and 2 * plain + 1 >= len(text):
            return "utf-16"
        if plain >= max(4, 0.9 * len(text)):
            return encoding
    return None


def _as_utf8(blocks: Iterator[bytes], encoding: str) -> Blocks:
    if encoding == "utf-8-sig":  # comments may hold other bytes, which must pass unchanged
        yield next(blocks).removeprefix(codecs.BOM_UTF8)
        yield from blocks
    else:
        yield from (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))


def _unreadable(name: str, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{name}: no such file; check the path")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{name}: this is a folder; name a file in it")
    return InputError(f"{name}: cannot read it: {getattr(error, 'strerror', None) or error}")
