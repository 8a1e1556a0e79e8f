"""Zip and tar archives of several files, unpacked into a temporary folder of their own.

The names in an archive are only ever shown. Its files are numbered on disk, and links and devices
are passed over, so nothing can be written outside that folder.
"""

import io
import logging
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from phasecal.errors import InputError
from phasecal.files import compression, limits
from phasecal.files.reading import ArchiveMember, InputPath, is_tar, open_input

_log = logging.getLogger(__name__)


class Unpacked:
    """The files that a path stands for: those of an archive, or else itself. Close it after use."""

    def __init__(self, path: InputPath) -> None:
        self._name = str(path)
        self._folder: Path | None = None
        self._removal: weakref.finalize[..., Unpacked] | None = None
        self._count = self._size_bytes = 0
        self._path = path
        try:
            self.files = self._files_of(path, depth=0)
        except BaseException:
            self.close()
            raise
        for file in self.files:
            if isinstance(file, ArchiveMember):  # layers within count against the same limit
                file.stored_share = min(self._stored_bytes / max(self._size_bytes, 1), 1.0)

    @property
    def is_archive(self) -> bool:
        return self.files != [self._path]

    @property
    def _stored_bytes(self) -> int:
        return Path(self._path).stat().st_size

    def close(self) -> None:
        if self._removal is not None:
            self._removal()

    def _files_of(self, path: InputPath, depth: int) -> list[InputPath]:
        entries = _zip_entries if _is_zip_of_several(path) else _tar_entries
        if entries is _tar_entries and not _holds_tar(path, is_member=depth > 0):
            return [path]
        if depth == limits.MAX_ARCHIVE_DEPTH:
            raise InputError(f"{self._name}: too many archives within archives; unpack it first")
        import tarfile
        import zipfile

        members: list[ArchiveMember] = []
        try:
            for name, content in entries(path):
                if not compression.is_clutter(name):
                    members.append(self._new_member(f"{path}/{_printable(name)}"))
                    self._copy(content, members[-1])
        except (tarfile.ReadError, EOFError):
            _log.warning("%s: the archive is cut off or damaged; using all before that", path)
        except (
            tarfile.TarError, zipfile.BadZipFile, zlib.error, compression.DamagedDataError,
            RuntimeError, ValueError, OverflowError, OSError,
        ) as error:  # fmt: skip
            raise InputError(
                f"{path}: cannot unpack it: {getattr(error, 'strerror', None) or error}; "
                "unpack it yourself, or fetch it again"
            ) from None
        return [file for member in members for file in self._files_of(member, depth + 1)]

    def _new_member(self, name: str) -> ArchiveMember:
        self._count += 1
        if self._count > limits.MAX_ARCHIVE_FILES:
            raise InputError(
                f"{self._name}: it holds more than {limits.MAX_ARCHIVE_FILES} files; "
                "unpack it first, and name those of one receiver by a glob"
            )
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="phasecal-"))
            self._removal = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        return ArchiveMember(name, self._folder / str(self._count))

    def _copy(self, content: IO[bytes], member: ArchiveMember) -> None:
        with Path(member).open("wb") as file:
            # Small reads, because the one that meets a cut is lost.
            while block := content.read(io.DEFAULT_BUFFER_SIZE):
                self._size_bytes += len(block)
                limits.check_expansion(self._name, self._size_bytes, self._stored_bytes)
                file.write(block)


def _is_zip_of_several(path: InputPath) -> bool:
    """An archive of one file is read as a stream, like any compressed file."""
    try:
        with Path(path).open("rb") as file:
            if not file.seekable() or file.read(2) != b"PK":
                return False
            return len(compression.zip_members(file)) > 1
    except (OSError, ValueError, compression.DamagedDataError):
        return False  # reading it says why


def _holds_tar(path: InputPath, is_member: bool) -> bool:
    try:
        with open_input(path, may_be_tar=True) as file:
            return is_tar(file.read(512))
    except InputError:
        if is_member:  # such as a spreadsheet among the recordings
            return False
        raise


def _zip_entries(path: InputPath) -> Iterator[tuple[str, IO[bytes]]]:
    import zipfile

    with Path(path).open("rb") as file:
        members = compression.zip_members(file)
        with zipfile.ZipFile(file) as archive:
            for member in members:
                with compression.open_zip_member(archive, member) as content:
                    yield member.filename, content


def _tar_entries(path: InputPath) -> Iterator[tuple[str, IO[bytes]]]:
    import tarfile

    class BoundedInfo(tarfile.TarInfo):
        """tarfile reads long names and attributes whole, whatever size they claim."""

        @classmethod
        def frombuf(cls, *arguments: object) -> "BoundedInfo":
            info = super().frombuf(*arguments)  # type: ignore[arg-type]
            if info.size < 0 or (not info.isreg() and info.size > limits.MAX_TAR_HEADER_BYTES):
                raise ValueError("a header is too long")
            return info

    with (
        open_input(path, may_be_tar=True) as file,
        tarfile.open(fileobj=file, mode="r|", tarinfo=BoundedInfo) as archive,
    ):
        for count, entry in enumerate(archive):
            if count > 10 * limits.MAX_ARCHIVE_FILES:
                raise ValueError("it has too many entries")
            if entry.isreg() and (content := archive.extractfile(entry)):
                yield entry.name, content


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name[-200:])
