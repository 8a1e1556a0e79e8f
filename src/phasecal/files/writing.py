"""How every output file is written: whole or not at all, and never over an input."""

import contextlib
import io
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, Literal, TextIO, overload

from phasecal.errors import InputError

_STANDARD_OUTPUTS = {"-": 1, "/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@overload
def atomic_output(
    path: Path | str, mode: Literal["w"] = "w", inputs: Iterable[Path | str] = ()
) -> AbstractContextManager[TextIO]: ...
@overload
def atomic_output(
    path: Path | str, mode: Literal["wb"], inputs: Iterable[Path | str] = ()
) -> AbstractContextManager[BinaryIO]: ...
def atomic_output(
    path: Path | str, mode: str = "w", inputs: Iterable[Path | str] = ()
) -> AbstractContextManager[IO[Any]]:
    """Open a file that takes the place of `path` only if the block ends without an error.

    Text is UTF-8 with line ends as written. Devices, pipes and `-` are written directly.
    """
    check_output(path, inputs)
    if is_stream(path):
        return _opened(_STANDARD_OUTPUTS.get(str(path), Path(path)), "w", mode, str(path))
    return _replacing(Path(path), mode)


def direct_output(
    path: Path | str, inputs: Iterable[Path | str] = ()
) -> AbstractContextManager[TextIO]:
    """Open a text file in place, for a live run whose rows others read as they come."""
    check_output(path, inputs)
    return _opened(_STANDARD_OUTPUTS.get(str(path), Path(path)), "w", "w", str(path))


def check_output(path: Path | str, inputs: Iterable[Path | str] = ()) -> None:
    """Refuse a path that cannot be written or is one of `inputs`. Call it before long work."""
    if is_stream(path):
        return
    try:
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise InputError(f"{path}: this is a folder; name a file to write")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {Path(path).parent} does not exist; create it")
        if any(_same_file(target, other) for other in inputs):
            raise InputError(
                f"{path}: this run already reads or writes that file; choose another output name"
            )
        if not all(
            os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()
        ):
            raise InputError(f"{path}: no permission to write it; choose another output")
    except (OSError, ValueError) as error:
        raise _unwritable(str(path), error) from None


def is_stream(path: Path | str) -> bool:
    """Tell whether a path is standard output, a device or a pipe, which must not be replaced."""
    if str(path) in _STANDARD_OUTPUTS:
        return True
    try:
        kind = Path(path).stat().st_mode
    except (OSError, ValueError):
        return False
    return not (stat.S_ISREG(kind) or stat.S_ISDIR(kind))


@contextmanager
def scratch_file(output: Path | str) -> Iterator[BinaryIO]:
    """Open a nameless file beside an output, because the temporary folder may be in memory."""
    import tempfile

    folder = None if is_stream(output) else Path(os.path.realpath(output)).parent
    with _reporting(str(output)):
        nameless = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    with nameless:
        file = io.BufferedRandom(_ReportingFile(nameless.fileno(), "r+", str(output)))
        try:
            yield file
        finally:
            with contextlib.suppress(InputError):  # what was not yet written is not needed
                file.close()


def spreadsheet_text(text: str) -> str:
    """Return text for a CSV cell such that a spreadsheet does not run it as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


@contextmanager
def _replacing(path: Path, mode: str) -> Iterator[IO[Any]]:
    target = Path(os.path.realpath(path))  # write through a link rather than replace it
    partial = target.with_name(f"{target.name[:48]}.{os.urandom(4).hex()}.partial")
    try:
        with _opened(partial, "x", mode, str(path)) as file:
            yield file
        with _reporting(str(path)):
            with contextlib.suppress(OSError):  # no earlier file, or a disk without modes
                partial.chmod(stat.S_IMODE(target.stat().st_mode))
            partial.replace(target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextmanager
def _opened(where: Path | int, access: str, mode: str, name: str) -> Iterator[Any]:
    with _reporting(name):
        raw = _ReportingFile(where, access, name)
    binary = io.BufferedWriter(raw, 1 << 16)
    file: IO[Any] = binary
    if mode == "w":
        file = io.TextIOWrapper(binary, "utf-8", "replace", newline="", line_buffering=raw.isatty())
    try:
        yield file
    except BaseException:
        with contextlib.suppress(InputError, OSError):  # the first error is the one to report
            file.close()
        raise
    with _reporting(name):
        file.close()


class _ReportingFile(io.FileIO):
    """Names itself in its write errors, which may surface inside another output's block."""

    def __init__(self, where: Path | int, access: str, name: str) -> None:
        super().__init__(where, access, closefd=isinstance(where, Path))
        self._shown_name = name

    def write(self, data: Any) -> int:
        with _reporting(self._shown_name):
            return super().write(data)


@contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader, such as `head`, has had enough: the command line ends quietly
    except OSError as error:
        raise _unwritable(name, error) from None


def _same_file(target: Path, other: Path | str) -> bool:
    try:
        return target == Path(os.path.realpath(other)) or target.samefile(other)
    except (OSError, ValueError):
        return False


def _unwritable(name: str, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    shown = "standard output" if name == "-" else name
    return InputError(
        f"{shown}: cannot write it: {cause}; free some space or choose another output"
    )
